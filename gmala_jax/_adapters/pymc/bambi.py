"""A Bambi model's own parameters, as expressions in the PyMC model that it builds.

Bambi samples the intercept of centred predictors, and corrects it after `fit`. It also drops the
offsets of non-centred effects and the fitted values. The same is done here, inside the graph.
"""

import sys
import warnings
from typing import Any

from gmala_jax._adapters.pymc.graphs import Variables
from gmala_jax._adapters.unpromised import Library

# The attributes of a built Bambi model are undocumented, so they are all read through `_BAMBI`.
_BAMBI = Library("bambi", tested_version="0.17")
_ROWS = "__obs__"  # Bambi's name for the axis of the observations.
_GROUPS = "__factor_dim"  # Bambi's suffix for an axis of groups.


def is_bambi_model(value: Any) -> bool:
    bambi = sys.modules.get("bambi")
    return bambi is not None and isinstance(value, bambi.Model)


def inner_model(model: Any) -> Any:
    """The PyMC model. It is built, as `fit` would build it, if it is missing or out of date."""
    if not _BAMBI.attribute(model, "built"):
        model.build()
    return _BAMBI.attribute(_BAMBI.attribute(model, "backend"), "model")


def warn_if_inner(model: Any) -> None:
    if "bambi" in sys.modules and _ROWS in model.coords:
        warnings.warn(
            "This seems to be the PyMC model inside a Bambi model. Its intercept is that of "
            "centred predictors, so Bambi would predict wrongly from the result. Pass the Bambi "
            "model itself to `from_pymc`.",
            stacklevel=3,
        )


def bambi_variables(model: Any, inner: Variables) -> Variables:
    """The variables that `model.fit()` would return, from those of its inner model."""
    expressions = dict(inner.expressions)
    for predictor in _BAMBI.attribute(model.backend, "distributional_components").values():
        component = _BAMBI.attribute(predictor, "component")
        expressions.pop(_name(component), None)  # The fitted values.
        design = _BAMBI.attribute(predictor, "design_matrix_without_intercept")
        if design is not None:  # Bambi keeps this matrix only if it centred the predictors.
            intercept = _name(_BAMBI.attribute(component, "intercept_term"))
            slopes = [expressions[_name(t)] for t in _terms(component, "common_terms")]
            expressions[intercept] = _uncentred(expressions[intercept], slopes, design.mean(0))
        for term in _terms(component, "group_specific_terms"):
            for name in inner.expressions:  # A hyperprior can have an offset too.
                if name.startswith(_name(term)) and name.endswith("_offset"):
                    expressions.pop(name, None)
    return _in_bambis_order(Variables(expressions, inner.dims), list(inner_model(model).coords))


def _uncentred(intercept: Any, slopes: list[Any], predictor_means: Any) -> Any:
    """Return intercept − predictor_means · slopes.

    With several responses, the intercept has one axis, which is the last of each slope.
    """
    from pytensor.tensor.basic import concatenate
    from pytensor.tensor.math import dot

    rows = [slope if slope.ndim > intercept.ndim else slope[None] for slope in slopes]
    return intercept - dot(predictor_means.astype(intercept.dtype), concatenate(rows))


def _in_bambis_order(variables: Variables, model_dims: list[str]) -> Variables:
    """Axes come in the order in which the model defines them, but those of groups come last."""
    order = sorted(model_dims, key=lambda dim: dim.endswith(_GROUPS))
    expressions, dims = dict(variables.expressions), {}
    for name in expressions.keys() & variables.dims.keys():
        own = list(variables.dims[name])
        dims[name] = sorted(own, key=order.index)
        expressions[name] = expressions[name].dimshuffle(list(map(own.index, dims[name])))
    return Variables(expressions, dict(sorted(dims.items())))


def _terms(component: Any, kind: str) -> list[Any]:
    return list(_BAMBI.attribute(component, kind).values())


def _name(term: Any) -> str:
    return _BAMBI.attribute(term, "alias") or _BAMBI.attribute(term, "name")
