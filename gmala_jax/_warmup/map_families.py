"""The kinds of map that warm-up may learn where linear coordinates mix poorly."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gmala_jax._engine.costs import OPERATION, Costs
from gmala_jax._maps.curved.fit import fit_curved
from gmala_jax._maps.hierarchical.fit import fit_crossed, fit_independent
from gmala_jax._maps.hierarchical.map import factorisation_work
from gmala_jax._maps.linear.fit import LARGEST_DENSE
from gmala_jax._maps.map import Fitter
from gmala_jax._warmup.thresholds import GOOD_COST, TELLING_ROUND
from gmala_jax._warmup.tuned import Tuned


class MapFamily(NamedTuple):
    """A kind of map, with what the schedule needs to know of it.

    Attributes:
        name: What the summary and a checkpoint call it.
        applies: Whether it serves a dimension.
        price: Of one fit with its probes, in the unit of `Costs`.
        work: What its map adds to a gradient in that dimension, at the least.
        round_length: The steps of a round whose points make a fit.
        usual_cost: The gradients for an effective draw that its map is expected to leave.
        largest: The dimension beyond which it is tried only if `learn_map` asks.
        finds_necks: Whether its first fit is also the check for a funnel's neck.
    """

    name: str
    fit: Fitter
    applies: Callable[[int], bool]
    price: Callable[[Costs], float]
    work: Callable[[int], int]
    round_length: int
    usual_cost: float = GOOD_COST
    largest: float = math.inf
    finds_necks: bool = False


CROSSED = MapFamily(
    "a map for crossed effects",
    fit_crossed,
    applies=lambda d: 2 < d <= LARGEST_DENSE,
    price=Costs.crossed_fit,
    work=factorisation_work,
    round_length=TELLING_ROUND,
    finds_necks=True,
)
INDEPENDENT = MapFamily(
    "a map for independent effects",
    fit_independent,
    applies=lambda d: d > 2,
    price=Costs.independent_fit,
    work=lambda d: 0,
    round_length=TELLING_ROUND,
    finds_necks=True,
)
CURVED = MapFamily(
    "a curved map",
    fit_curved,
    applies=lambda d: d <= LARGEST_DENSE,
    price=Costs.curved_fit,
    work=lambda d: 0,
    round_length=72,
    usual_cost=20,  # A ridge ends near 1, but most targets are only skewed, as garch is.
    largest=64,  # With more coordinates than a round has effective draws, a fit finds noise.
)
FAMILIES = CROSSED, INDEPENDENT, CURVED


def candidates(last: Tuned, costs: Costs) -> list[MapFamily]:
    """In the order in which to try them. The crossed form is the fuller, and leads if cheap."""
    is_cheap = factorisation_work(costs.dimension) * OPERATION < 2 * costs.probes(800) / 800
    families = FAMILIES if is_cheap else sorted(FAMILIES, key=lambda f: f is not INDEPENDENT)
    return [f for f in families if f.applies(costs.dimension) and f.name not in last.tried]


def named(name: str | None) -> MapFamily:
    return next(family for family in FAMILIES if family.name == name)
