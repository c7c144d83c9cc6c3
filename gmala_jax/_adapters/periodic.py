"""The `Periodic` constraint, and the rewriting of a model so that each angle is a 2-D point."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gmala_jax._adapters.bijections import Constraint
from gmala_jax._arguments import checks
from gmala_jax._density.circles import Circle, WithAngles
from gmala_jax._density.density import SumOfSites
from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model
from gmala_jax._density.namespace import as_jax
from gmala_jax._density.observations import Observations
from gmala_jax._density.prior_terms import PriorTerms
from gmala_jax._density.reference import Law
from gmala_jax._density.types import PyTree, Scalar
from gmala_jax._statistics.angles import wrapped


class Periodic(Constraint):
    """Every entry is an angle, on which the density repeats with this period.

    Results lie within half a period of 0, and their means, deviations and quantiles are circular.
    A normalizer counts one period. In the `Model`, each angle is a point of the plane.

    Examples:
        >>> model = gj.constrained(lambda angle: 9 * jnp.cos(angle - 3), 0.0, gj.Periodic())
        >>> round(float(gj.sample(model).mean))
        3
    """

    def __init__(self, period: float = math.tau) -> None:
        self.period = float(checks.positive(period, "period"))

    def __repr__(self) -> str:
        return "Periodic()" if self.period == math.tau else f"Periodic({self.period:g})"

    def _constrain(self, z: Array) -> tuple[Array, Scalar]:
        return wrapped(z, self.period), jnp.zeros((), z.dtype)

    def _unconstrain(self, x: np.ndarray, name: str) -> np.ndarray:
        if not np.isfinite(x).all():
            raise ValueError(f"`initial_position` has {name} = {x}. Start an angle at a number.")
        return wrapped(x, self.period)


def on_circles(
    model: Model,
    periods: dict[str, float],
    values: dict[str, list[str]],
    on_line: Callable[[], Model] | None = None,
) -> Model:
    """Return `model` with each angle in its position replaced by a point of the plane.

    Args:
        periods: The period of each leaf of the position that holds angles, by the leaf's name.
        values: For each such leaf, the names of the model's values that are the same angle.
        on_line: The model for a position with one number for each angle, which programs and
            checkpoints of earlier releases hold. By default `model` itself.
    """
    if not periods:
        return model
    planes = _Planes(Layout.of(model.initial_position), periods)
    on_line, start = (
        functools.cache(on_line or (lambda: model)),
        planes.lift(model.initial_position),
    )

    def logdensity_fn(position: PyTree) -> Scalar:
        if planes.is_on_line(position):
            return on_line().logdensity_fn(position)
        return model.logdensity_fn(planes.angles(position)) + planes.log_weight(position)

    def constrain(position: PyTree) -> PyTree:
        if planes.is_on_line(position):
            return on_line().constrain(position)
        return model.constrain(planes.angles(position))

    def terms(position: PyTree) -> dict[str, Array]:
        assert isinstance(model.logdensity_fn, SumOfSites)
        return model.logdensity_fn.terms(planes.angles(position))

    has_sites = isinstance(model.logdensity_fn, SumOfSites)
    by_value = {name: periods[leaf] for leaf, names in values.items() for name in names}
    prior, prior_terms, observations = model._prior, model._prior_terms, model._observations
    return dataclasses.replace(
        model,
        logdensity_fn=SumOfSites(logdensity_fn, terms) if has_sites else logdensity_fn,
        initial_position=start,
        constrain=WithAngles(constrain, by_value, Layout.of(start)),
        _prior=prior and (lambda: planes.law(prior())),
        _prior_terms=prior_terms and (lambda: planes.prior_terms(prior_terms())),
        _observations=observations and (lambda: planes.observations(observations())),
        _on_line=on_line,
        _as_start=lambda given: planes.lift(given) if planes.is_on_line(given) else given,
    )


class _Planes:
    """Converts positions, and functions of them, between angles ("on the line") and points."""

    def __init__(self, layout: Layout, periods: dict[str, float]) -> None:
        self._layout, self._names = layout, layout.leaf_names()
        self._circles = {name: Circle(period) for name, period in periods.items()}

    def is_on_line(self, position: PyTree) -> bool:
        return tuple(map(np.shape, self._layout.structure.leaves(position))) == self._layout.shapes

    def angles(self, position: PyTree) -> PyTree:
        return self._map(Circle.angle, position)

    def lift(self, position: PyTree) -> PyTree:
        dtype = Layout.of(position).dtype
        return self._map(lambda circle, x: circle.point(as_jax(np.asarray(x, dtype))), position)

    def log_weight(self, position: PyTree) -> Scalar:
        leaves = dict(zip(self._names, self._layout.structure.leaves(position), strict=True))
        weights = (circle.log_weight(leaves[name]).sum() for name, circle in self._circles.items())
        return jnp.asarray(sum(weights))

    def law(self, of_angles: Law) -> Law:
        def sample(key: Array) -> PyTree:
            first, *others = jax.random.split(key, 1 + len(self._circles))
            position = of_angles.sample(first)
            return self._map(lambda circle, angles: circle.draw(angles, others.pop()), position)

        return Law(lambda p: of_angles.log_prob(self.angles(p)) + self.log_weight(p), sample)

    def prior_terms(self, of_angles: PriorTerms) -> PriorTerms:
        def evaluate(position: PyTree) -> dict[str, Array]:
            terms = of_angles.evaluate(self.angles(position))
            for name in terms.keys() & self._circles.keys():
                weights = self._circles[name].log_weight(position[name])
                terms[name] += weights.sum(tuple(range(terms[name].ndim, weights.ndim)))
            return terms

        def draw(name: str, position: PyTree, count: int, seed: int) -> np.ndarray | None:
            draws = of_angles.draw(name, self.angles(position), count, seed)
            if draws is None or name not in self._circles:
                return draws
            return np.asarray(self._circles[name].draw(jnp.asarray(draws), jax.random.key(~seed)))

        return PriorTerms(of_angles.variables, evaluate, draw)

    def observations(self, seen: Observations) -> Observations:
        return dataclasses.replace(
            seen,
            log_likelihood=lambda draws: seen.log_likelihood(self.angles(draws)),
            replicates=lambda draws, seed: seen.replicates(self.angles(draws), seed),
        )

    def _map(self, fn: Callable[[Circle, Any], Array], position: PyTree) -> PyTree:
        pairs = zip(self._names, self._layout.structure.leaves(position), strict=True)
        return self._layout.structure.unflatten(
            fn(self._circles[name], leaf) if name in self._circles else leaf for name, leaf in pairs
        )
