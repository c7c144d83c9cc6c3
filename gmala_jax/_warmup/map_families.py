"""The kinds of map that warm-up may learn where linear coordinates mix poorly."""

import math
from collections.abc import Callable
from typing import NamedTuple

from gmala_jax._engine.costs import Costs
from gmala_jax._maps.curved.fit import fit_curved
from gmala_jax._maps.latent.fit import LatentFitter
from gmala_jax._maps.linear.fit import LARGEST_DENSE
from gmala_jax._maps.map import Fitter
from gmala_jax._warmup.thresholds import GOOD_COST, INFORMATIVE_ROUND
from gmala_jax._warmup.tuned import Tuned


class MapFamily(NamedTuple):
    """A kind of map, with what the schedule needs to know of it.

    Attributes:
        name: What the summary and a checkpoint call it.
        new_fitter: Makes the fitter for one attempt, which may keep what it learns between fits.
        applies: Whether it can be fitted in a given dimension.
        price: Of one fit with its probes, in the unit of `Costs`.
        round_length: The steps of a round whose points make a fit.
        usual_cost: The gradients for an effective draw that its map is expected to leave.
        largest: The dimension beyond which it is tried only if `learn_map` asks.
        explores: Whether its fit explores the target by itself. It then needs no chains that have
            settled, and is the check for a neck that they have not entered.
    """

    name: str
    new_fitter: Callable[[], Fitter]
    applies: Callable[[int], bool]
    price: Callable[[Costs], float]
    round_length: int
    usual_cost: float = GOOD_COST
    largest: float = math.inf
    explores: bool = False


LATENT = MapFamily(
    "a latent Gaussian map",
    LatentFitter,
    applies=lambda d: d > 2,
    price=Costs.latent_fit,
    round_length=INFORMATIVE_ROUND,
    explores=True,
)
CURVED = MapFamily(
    "a curved map",
    lambda: fit_curved,
    applies=lambda d: d <= LARGEST_DENSE,
    price=Costs.curved_fit,
    round_length=72,
    usual_cost=20,  # On a ridge it gets near 1, but most targets are only skewed, as garch is.
    largest=64,  # With more coordinates than a round has effective draws, a fit finds noise.
)
FAMILIES = LATENT, CURVED


def candidates(last: Tuned, costs: Costs) -> list[MapFamily]:
    """The untried families that apply in this dimension, in the order in which to try them."""
    return [f for f in FAMILIES if f.applies(costs.dimension) and f.name not in last.tried]


def named(name: str | None) -> MapFamily:
    return next(family for family in FAMILIES if family.name == name)
