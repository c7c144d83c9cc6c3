"""Plain densities of constrained parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.bijections import Constraint
from gmala_jax._adapters.numpyro.constraint import NumPyroConstraint, is_numpyros
from gmala_jax._adapters.periodic import Periodic, on_circles
from gmala_jax._density.layout import Layout, as_arrays
from gmala_jax._density.model import Model
from gmala_jax._density.tracing import as_pytree
from gmala_jax._density.types import PyTree, Scalar


def constrained(
    logdensity_fn: Callable[[PyTree], Scalar], initial_position: PyTree, constraints: PyTree
) -> Model:
    """Turn a density of constrained parameters into a target for `sample`, Jacobian added.

    Args:
        logdensity_fn: The log density of the parameters' own values.
        initial_position: A start in those values, strictly inside the constraints.
        constraints: A `Positive()`, `Bounded(lower, upper)`, `Simplex()` or `Periodic()`, or any
            of `numpyro.distributions.constraints`, for each constrained parameter. They are nested
            as the position is, and one that stands for a subtree applies to each of its leaves.

    Returns:
        A `Model`, whose results are in the parameters' own values.

    Examples:
        >>> model = gj.constrained(lambda p: -p["wait"], {"wait": 1.0}, {"wait": gj.Positive()})
        >>> round(float(gj.sample(model).mean["wait"]))
        1
    """
    logdensity_fn = as_pytree(logdensity_fn, "logdensity_fn")
    start = as_arrays(initial_position, "initial_position")
    layout = Layout.of(start)
    by_leaf = _assign(constraints, layout)
    angles = {
        i: Periodic()
        for i, c in by_leaf.items()
        if isinstance(c, NumPyroConstraint) and c.is_circular
    }
    names, with_angles = layout.leaf_names(), by_leaf | angles
    periods = {names[i]: c.period for i, c in with_angles.items() if isinstance(c, Periodic)}
    model = functools.partial(_model, logdensity_fn, start, layout)
    return on_circles(
        model(with_angles), periods, {name: [name] for name in periods}, lambda: model(by_leaf)
    )


def _model(
    logdensity_fn: Callable[[PyTree], Scalar],
    start: PyTree,
    layout: Layout,
    by_leaf: dict[int, Constraint],
) -> Model:
    leaves = [np.asarray(leaf, float) for leaf in layout.structure.leaves(start)]
    for i, name in enumerate(layout.leaf_names()):
        leaves[i] = by_leaf[i]._unconstrain(leaves[i], name) if i in by_leaf else leaves[i]

    def transform(position: PyTree) -> tuple[PyTree, Any]:
        values, log_volume = layout.structure.leaves(position), 0
        for i, constraint in by_leaf.items():
            values[i], log_jacobian = constraint._constrain(jnp.asarray(values[i]))
            log_volume += log_jacobian
        return layout.structure.unflatten(values), log_volume

    def unconstrained_logdensity(position: PyTree) -> Scalar:
        values, log_volume = transform(position)
        return logdensity_fn(values) + log_volume

    return Model(
        logdensity_fn=unconstrained_logdensity,
        initial_position=layout.structure.unflatten(np.asarray(z, layout.dtype) for z in leaves),
        constrain=lambda position: transform(position)[0],
    )


def _assign(constraints: PyTree, layout: Layout) -> dict[int, Constraint]:
    """Return the constraint of each leaf that has one, by the leaf's index."""
    paths = list(map(_keys, layout.structure.paths))
    by_leaf = {}
    for path, constraint in jax.tree.leaves_with_path(constraints, is_leaf=is_numpyros):
        constraint = NumPyroConstraint(constraint) if is_numpyros(constraint) else constraint
        if not isinstance(constraint, Constraint):
            raise TypeError(
                "`constraints` must hold Positive(), Bounded(lower, upper), Simplex(), Periodic() "
                f"or one of numpyro.distributions.constraints, not {constraint!r}."
            )
        matches = [i for i, keys in enumerate(paths) if keys[: len(path)] == _keys(path)]
        if not matches:
            raise ValueError(
                f"`constraints` names {'.'.join(_keys(path))!r}, but `initial_position` holds "
                f"{', '.join(layout.leaf_names())}. Nest the two alike; for some "
                "entries of one array, give Bounded arrays of bounds."
            )
        by_leaf.update(dict.fromkeys(matches, constraint))
    return by_leaf


def _keys(path: tuple[Any, ...]) -> tuple[str, ...]:
    """A path as text, so that a dict can name the fields of a tuple or a module."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)
