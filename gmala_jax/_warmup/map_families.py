"""The kinds of map that warm-up may learn where linear coordinates mix poorly."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gmala_jax._engine.costs import OPERATION, Costs
from gmala_jax._maps.curved.fit import fit_curved
from gmala_jax._maps.curved.map import MOST_CURVED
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


def _crossed_price(costs: Costs) -> float:
    d = costs.dimension
    return 0.015 + _probes(costs, 500 + 6 * d) + 75 * factorisation_work(d) * OPERATION


def _independent_price(costs: Costs) -> float:
    return 0.03 + _probes(costs, 1000) + 3e-4 * costs.dimension


def term_price(costs: Costs) -> float:
    """Of the search for one term of a curved map, or for none at one coordinate."""
    return 0.0015 * (2 + min(costs.dimension, MOST_CURVED))


def _curved_price(costs: Costs) -> float:
    return term_price(costs) * (2 + min(costs.dimension, MOST_CURVED)) + _probes(costs, 2500)


def _probes(costs: Costs, count: int) -> float:
    return costs.host_step(None, 8, count / 8)


CROSSED = MapFamily(
    "a map for crossed effects",
    fit_crossed,
    applies=lambda d: 2 < d <= LARGEST_DENSE,
    price=_crossed_price,
    work=factorisation_work,
    round_length=TELLING_ROUND,
    finds_necks=True,
)
INDEPENDENT = MapFamily(
    "a map for independent effects",
    fit_independent,
    applies=lambda d: d > 2,
    price=_independent_price,
    work=lambda d: 0,
    round_length=TELLING_ROUND,
    finds_necks=True,
)
CURVED = MapFamily(
    "a curved map",
    fit_curved,
    applies=lambda d: d <= LARGEST_DENSE,
    price=_curved_price,
    work=lambda d: 0,
    round_length=72,
    usual_cost=20,  # A ridge ends near 1, but most targets are only skewed, as garch is.
    largest=64,  # With more coordinates than a round has effective draws, a fit finds noise.
)
FAMILIES = CROSSED, INDEPENDENT, CURVED


def candidates(last: Tuned, costs: Costs) -> list[MapFamily]:
    """In the order in which to try them. The crossed form is the fuller, and leads if cheap."""
    is_cheap = factorisation_work(costs.dimension) * OPERATION < 2 * _probes(costs, 800) / 800
    families = FAMILIES if is_cheap else sorted(FAMILIES, key=lambda f: f is not INDEPENDENT)
    return [f for f in families if f.applies(costs.dimension) and f.name not in last.tried]


def named(name: str | None) -> MapFamily:
    return next(family for family in FAMILIES if family.name == name)
