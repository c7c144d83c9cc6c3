"""`sweep`: one family of samplers over a grid of settings."""

import contextlib
import dataclasses
import itertools
import math
import os
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from gmala_jax._density.types import PyTree
from gmala_jax._engine.progress import progress_bar
from gmala_jax._experiments import tables
from gmala_jax._experiments.checkpoint_folder import file_name, folder_of
from gmala_jax._experiments.documents import as_json
from gmala_jax._experiments.measurement import UNITS, Measurement, cost_of_step, measure, slowest
from gmala_jax._kernels.base import Sampler
from gmala_jax._results.text import encodable, printable, table
from gmala_jax._run import run, run_spelling
from gmala_jax._statistics.diagnostic import with_remedies

Grid = Mapping[str, Any] | Iterable[Mapping[str, Any]]


@dataclasses.dataclass(frozen=True, repr=False)
class Sweep:
    """The measured points of a grid. It prints as a table.

    Attributes:
        points: Each is a `Result` without `state` and `chain_means`, which also has `parameters`,
            `rejection_rate`, `hybrid_rejection_rate` and `estimates`. An estimate is of one
            coordinate of the observable, and has `name`, `label`, `mean`, `standard_error`,
            `standard_deviation`, `ess`, `rhat`, `asymptotic_variance`, `variance_low`,
            `variance_high`, `is_too_short` and `skewness`.
        is_partial: Whether the sweep was interrupted before its last point.

    Examples:
        >>> def logdensity(x):
        ...     return -x @ x / 2
        >>> points, starts = [{"h": 0.5}], jnp.zeros((64, 2))
        >>> found = gj.sweep(lambda h: gj.MALA(logdensity, h), points, starts, key=0, num_steps=500)
        >>> [estimate.name for estimate in found.points[0].estimates]
        ['x[0]', 'x[1]']
    """

    points: tuple[Measurement, ...]
    is_partial: bool = False

    def best(self, per: str = "step") -> Measurement:
        """Return the one of `points` whose slowest coordinate has the least variance.

        A run that is too short understates the variance, so it counts only if all are.

        Args:
            per: The unit of work: "step", "gradient" or "second".
        """
        points = self._require_points()
        if per not in UNITS:
            raise ValueError(f'`per` must be "step", "gradient" or "second", not {per!r}.')
        if any(math.isnan(cost_of_step(point, per)) for point in points):
            raise ValueError(
                'This kernel\'s gradients are unknown. Rank it with per="step" or per="second".'
            )
        spread = np.median([[e.standard_deviation for e in p.estimates] for p in points], axis=0)

        def rank(point: Measurement) -> tuple[bool, float]:
            pairs = [(e, s) for e, s in zip(point.estimates, spread, strict=True) if s > 0]
            times = [cost_of_step(point, per) * e.asymptotic_variance / s**2 for e, s in pairs]
            longest = float(np.nan_to_num(times, nan=math.inf).max(initial=0))
            return any(e.is_too_short for e, _ in pairs), longest

        return min(points, key=rank)

    def plot(self) -> Any:
        """Return a Matplotlib figure of the variance against the grid's first parameter."""
        from gmala_jax._experiments.figures import variance_figure

        points = self._require_points()
        return variance_figure("", {points[0].settings["sampler"]: points})

    def table(self) -> str:
        """Return text with one row a point, for the observable's slowest coordinate there."""
        if not self.points:
            return "No point was finished."
        names = list(self.points[0].parameters)
        rows = [[*names, "slowest", "mean", "variance", "95% interval", "rejected", "gradients"]]
        for point in self.points:
            estimate = point.estimates[slowest(point, 1)[0]]
            rows.append(
                [
                    *(tables.parameter(point.parameters[name]) for name in names),
                    estimate.label if len(point.estimates) > 1 else "",
                    tables.mean_and_error(estimate),
                    tables.variance(estimate),
                    tables.interval(estimate.variance_low, estimate.variance_high),
                    tables.percent(point.rejection_rate),
                    tables.gradients(point),
                ]
            )
        lines = [table(rows, len(names) + 1)]
        if any(estimate.is_too_short for point in self.points for estimate in point.estimates):
            lines += textwrap.wrap(tables.TOO_SHORT_NOTE, 80, subsequent_indent="  ")
        for point in self.points:
            if point.warnings:  # Only the kind of each; the point has the sentences.
                kinds = tables.warning_kinds(point)
                warning = f"Warning at {tables.place(point.parameters)}: {kinds}."
                lines += textwrap.wrap(warning, 80, subsequent_indent="  ")
        if self.is_partial:
            lines.append("This sweep is partial: it stopped before its last point.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return encodable(self.table(), sys.stdout)

    def _require_points(self) -> tuple[Measurement, ...]:
        if not self.points:
            raise ValueError("This sweep was interrupted before its first point. Run it again.")
        return self.points


def sweep(
    family: Callable[..., Sampler],
    grid: Grid,
    positions: PyTree,
    *,
    key: Any,
    num_steps: int,
    observable: Callable[[PyTree], PyTree] | None = None,
    burn_in: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Measure the asymptotic variance of `family(**point)` at every point of a grid.

    Each point is a `run` from the same positions with the same key. Points that differ only in
    numbers that a sampler traces, such as h and J, share one compilation. Ctrl-C returns the
    points that are finished. The arguments that are not listed are those of `run`.

    Args:
        family: Takes one point as keyword arguments, and returns a sampler.
        grid: A dict of lists, which stands for all their combinations, or a list of dicts.
        checkpoint: A folder for the checkpoints of the points. The same call goes on where it
            stopped, even with a larger grid or more steps. Other settings are refused.

    Returns:
        A `Sweep`, which prints as a table.

    Examples:
        >>> def logdensity(x):
        ...     return -jnp.sum((x - 3) ** 2) / 2
        >>> def family(step_size):
        ...     return gj.MALA(logdensity, step_size)
        >>> grid, starts = {"step_size": [0.05, 1.0]}, jnp.full((64, 2), 3.0)
        >>> gj.sweep(family, grid, starts, key=0, num_steps=1000).best().parameters
        {'step_size': 1.0}
    """
    points = _points_of(grid)
    samplers = [_build(family, point) for point in points]
    options = {"key": key, "num_steps": num_steps, "observable": observable, "burn_in": burn_in}
    folder = folder_of(checkpoint)
    done: list[Measurement] = []
    with contextlib.suppress(KeyboardInterrupt), progress_bar(progress) as show:
        for given, sampler in zip(points, samplers, strict=True):
            show(f"{type(sampler).__name__} sweep", len(done), len(points))
            point, path = as_json(given), folder and _checkpoint_of(given, points, folder)
            result = run(sampler, positions, checkpoint=path, progress=False, **options)
            if result.is_partial:
                break
            warnings = with_remedies(result.warnings, run_spelling(sampler, has_weight=False))
            done.append(measure(dataclasses.replace(result, warnings=warnings), point))
    return Sweep(tuple(done), is_partial=len(done) < len(points))


def _points_of(grid: Any) -> list[dict[str, Any]]:
    if isinstance(grid, Mapping):
        axes = [[v] if isinstance(v, str) or not np.iterable(v) else v for v in grid.values()]
        grid = [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]
    points = list(grid) if isinstance(grid, Iterable) else []
    is_table = all(isinstance(p, Mapping) and p and p.keys() == points[0].keys() for p in points)
    if not (points and is_table):
        raise ValueError(
            "`grid` must be a dict of lists, such as {'step_size': [0.1, 0.2]}, or a list of dicts "
            f"with the same names, and hold at least one point. It is {printable(str(grid))[:200]}."
        )
    return [dict(point) for point in points]


def _build(family: Callable[..., Sampler], point: dict[str, Any]) -> Sampler:
    sampler = family(**point) if callable(family) else family
    if not callable(family) or not isinstance(sampler, Sampler):
        raise TypeError(
            "`family` must be a function that returns a sampler, such as `lambda step_size: "
            f"MALA(logdensity_fn, step_size)`, but it is or returns a {type(sampler).__name__}."
        )
    return sampler


def _checkpoint_of(point: dict[str, Any], points: list[dict[str, Any]], folder: Path) -> Path:
    """The path of a point's checkpoint, or of its file from the first release if there is one.

    That release named a part of a sampler as Equinox prints it, without its numbers. So several
    points can have the same old name, and then none of them uses it.
    """

    def first_name(point: dict[str, Any]) -> str:
        parts = {k: v for k, v in point.items() if isinstance(v, eqx.Module)}
        texts = {name: " ".join(eqx.tree_pformat(part).split()) for name, part in parts.items()}
        return file_name("point", as_json(point | texts))

    old = folder / first_name(point)
    is_its_own = old.exists() and list(map(first_name, points)).count(old.name) == 1
    return old if is_its_own else folder / file_name("point", as_json(point))
