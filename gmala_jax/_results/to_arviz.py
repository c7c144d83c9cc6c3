"""`Result.to_arviz`: its refusals, the groups that need the model, and its warnings."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from gmala_jax._density.observations import Observations
from gmala_jax._density.over_draws import over_draws
from gmala_jax._density.same_values import are_the_same, lines_through
from gmala_jax._density.structure import map_sampled, sampled_leaves
from gmala_jax._density.types import PyTree
from gmala_jax._results.fields import ResultFields
from gmala_jax._results.pymc_labels import own_labels
from gmala_jax._system.hardware import require_memory
from gmala_jax._system.installation import import_extra

_UNWEIGHTED_DRAWS = (
    "The draws carry no weights: this run had a `log_weight`, and ArviZ will describe the "
    "sampler's density, not the weighted one. Take weighted estimates from `result.mean`."
)
_UNWEIGHTED_ROWS = (
    "The model scales the log density of {}, and `log_likelihood` leaves those weights out, as "
    "NumPyro's own does. So `az.loo` and `az.compare` count each row once. If the weights count "
    "repeated rows, write those rows out."
)
_LOST_LABELS = (
    "This result was saved or copied, and lacks the model's own labels of {}. If they differ from "
    "those given here, `pymc.sample_posterior_predictive` draws from the prior. Call `to_arviz` on "
    "what `sample` returns, or give the model labels that are text."
)
_UNMATCHED = (
    "PyMC will not recognise {} in these data, so `pymc.sample_posterior_predictive` may draw from "
    "the prior. Use `to_arviz(posterior_predictive=True)`, or change the model: avoid the names "
    "'chain' and 'draw', a slash in a name, a name that is used twice, and missing labels."
)


class Source(NamedTuple):
    """A model's observations, and the draws in the form that its functions take."""

    observations: Observations
    unconstrained: PyTree
    logdensity_fn: Callable[[PyTree], Any]


def to_arviz(
    result: ResultFields, source: Source | None, log_likelihood: bool, posterior_predictive: bool
) -> Any:
    """Return the groups as the installed ArviZ wants them."""
    if not result._has_draws:
        raise ValueError(
            "`to_arviz` needs draws, and this result has none. Pass `run` a `keep_every` that is "
            "at most `num_steps`, or use `sample`, which keeps draws."
        )
    import_extra("arviz")
    from gmala_jax._results.arviz_data import arviz_data  # It needs the extra.

    groups, cautions = {}, [_UNWEIGHTED_DRAWS] if result.settings.get("is_weighted") else []
    if log_likelihood or posterior_predictive:
        option = "log_likelihood" if log_likelihood else "posterior_predictive"
        observations, draws, _ = _checked(result, source, option)
        if log_likelihood:
            groups["log_likelihood"] = observations.log_likelihood(draws)
            if observations.weighted:
                cautions.append(_UNWEIGHTED_ROWS.format(_listed(observations.weighted)))
        if posterior_predictive:
            seed = result.settings["seed"] % 2**32
            groups["posterior_predictive"] = observations.replicates(draws, seed)
    own, lost = own_labels(result.settings, source.observations.pymc_coords if source else None)
    data, unmatched = arviz_data(result, groups, own)
    if lost:
        cautions.append(_LOST_LABELS.format(_listed(lost)))
    if unmatched:
        cautions.append(_UNMATCHED.format(_listed(unmatched)))
    for caution in cautions:
        warnings.warn(caution, stacklevel=3)
    return data


def pointwise_bytes(result: ResultFields) -> int:
    """The size of a group with a float for each draw and each observed number."""
    num_draws = np.prod(sampled_leaves(result.draws)[0].shape[:2])
    return int(8 * num_draws * sum(map(np.size, (result._observed_data or {}).values())))


def _checked(result: ResultFields, source: Source | None, option: str) -> Source:
    if not result._observed_data:
        raise ValueError(
            f"`{option}` needs observations, and this result knows of none. Sample a model from "
            "`from_numpyro` with an `obs` site, or from `from_pymc` with an `observed` variable."
        )
    if source is None:
        raise ValueError(
            f"`{option}` needs the model, which a result that was saved or copied no longer has. "
            "Call `to_arviz` on what `sample` returns, and keep that with `.to_netcdf(path)`."
        )
    if _has_changed(source, result):
        raise ValueError(
            f"`{option}` runs the model again, and it no longer has the density that was sampled. "
            "Its data, or a variable that it reads, changed. Call `to_arviz` before changing them."
        )
    remedy = "Sample with a lower `min_ess` or `num_steps`, which keeps fewer draws."
    require_memory(2 * pointwise_bytes(result), f"The `{option}` of every draw", remedy)
    return source


def _has_changed(source: Source, result: ResultFields) -> bool:
    assert result.draw_stats is not None
    lines = map_sampled(lambda draws: lines_through(draws[:8, 0]), source.unconstrained)
    then = result.draw_stats["logdensity"][:8, 0]
    return not are_the_same(then, over_draws(source.logdensity_fn, lines).astype(then.dtype))


def _listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))
