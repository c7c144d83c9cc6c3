"""`compare`: named samplers on one target, by their asymptotic variance."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self

from gmala_jax._density.types import PyTree
from gmala_jax._experiments import comparison_text
from gmala_jax._experiments.agreement import disagreement
from gmala_jax._experiments.checkpoint_folder import file_name, folder_of
from gmala_jax._experiments.measurement import Measurement, measure
from gmala_jax._kernels.base import Sampler
from gmala_jax._results.result import Result
from gmala_jax._results.text import encodable
from gmala_jax._run import run, run_spelling
from gmala_jax._statistics.diagnostic import with_remedies

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """The runs of several samplers. It prints as a table, with gains over the first sampler.

    Attributes:
        results: Each sampler's `Result` by name, with the extra attributes of a point of a `Sweep`.
        is_partial: Whether the comparison was interrupted.

    Examples:
        >>> def logdensity(x):
        ...     return -x @ x / 2
        >>> samplers = {"short": gj.MALA(logdensity, 0.1), "long": gj.MALA(logdensity, 1.0)}
        >>> found = gj.compare(samplers, jnp.zeros((64, 2)), key=0, num_steps=500)
        >>> list(found.results), found.means_agree
        (['short', 'long'], True)
    """

    results: dict[str, Measurement]
    is_partial: bool = False

    @classmethod
    def _of(cls, runs: Iterable[tuple[str, Result]], count: int) -> Self:
        """Take `count` runs one by one, and keep what there is if the user interrupts."""
        results: dict[str, Measurement] = {}
        with contextlib.suppress(KeyboardInterrupt):
            for name, result in runs:
                chains = {"chain_means": result.chain_means, "state": result.state}
                results[name] = dataclasses.replace(measure(result), **chains)
                if result.is_partial:
                    break
        return cls(results, sum(not result.is_partial for result in results.values()) < count)

    @property
    def means_agree(self) -> bool:
        """Whether every two samplers give the same means, within their error bars.

        Exact samplers in equilibrium fail this at most once in a thousand comparisons.
        """
        return disagreement(self.results) is None

    def table(self) -> str:
        """Return the text: settings, variances, means and gains, the check and any warnings."""
        return comparison_text.report(self.results, self.is_partial)

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of the variance a step, a gradient and a second."""
        from gmala_jax._experiments.comparison_figure import comparison_figure

        if not self.results:
            raise ValueError("This comparison was interrupted before any result. Run it again.")
        return comparison_figure("", self.results)

    def __repr__(self) -> str:
        return encodable(self.table(), sys.stdout)


def compare(
    samplers: Mapping[str, Sampler],
    positions: PyTree,
    *,
    key: Any,
    num_steps: int,
    observable: Callable[[PyTree], PyTree] | None = None,
    burn_in: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run each sampler from the same positions, and compare their variances and their means.

    Ctrl-C returns what is done. The arguments that are not listed are those of `run`.

    Args:
        samplers: Ours or `External` ones, by name. Gains are over the first.
        checkpoint: A folder, for one checkpoint of each sampler.

    Returns:
        A `Comparison`, which prints as a table.

    Examples:
        >>> def logdensity(x):
        ...     return -x @ x / 2
        >>> samplers = {"short": gj.MALA(logdensity, 0.1), "long": gj.MALA(logdensity, 1.0)}
        >>> print(gj.compare(samplers, jnp.zeros((64, 2)), key=0, num_steps=500))
        64 chains of 500 steps, ...
        The means agree within their error bars.
    """
    _require_named_samplers(samplers)
    options = {"key": key, "num_steps": num_steps, "observable": observable, "burn_in": burn_in}
    folder = folder_of(checkpoint)

    def run_one(name: str) -> tuple[str, Result]:
        sampler, path = samplers[name], folder and folder / file_name("sampler", name)
        result = run(sampler, positions, checkpoint=path, progress=progress, **options)
        warnings = with_remedies(result.warnings, run_spelling(sampler, has_weight=False))
        return name, dataclasses.replace(result, warnings=warnings)

    return Comparison._of(map(run_one, samplers), len(samplers))


def _require_named_samplers(samplers: object) -> None:
    is_named = isinstance(samplers, Mapping) and all(isinstance(name, str) for name in samplers)
    if not (is_named and samplers):
        raise TypeError(
            "`samplers` must be a dict from names to samplers, and hold at least one, such as "
            "{'MALA': MALA(logdensity_fn, 0.1)}."
        )
    assert isinstance(samplers, Mapping)
    for name, sampler in samplers.items():
        if not isinstance(sampler, Sampler):
            raise TypeError(
                f"`samplers[{name!r}]` is a {type(sampler).__name__}, not a sampler. Give another "
                "library's kernel as External(logdensity_fn, build)."
            )
