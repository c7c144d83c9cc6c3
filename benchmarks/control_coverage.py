"""Whether error bars hold under control variates, and what those gain against the exact moments.

    python -m benchmarks.control_coverage steps      # runs of 500 steps
    python -m benchmarks.control_coverage precision  # runs that stop at an ESS of 30,000
    python -m benchmarks.control_coverage edges      # densities on which the identity fails

A row of the first two is 200 keys. The exit status is 1 if a coverage is outside 92 to 98%, or if a
run on an edge or a jump is over four standard errors off with no warning.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from scipy import stats

import gmala_jax as gj

NUM_KEYS, NUM_EDGE_KEYS = 200, 20
GOALS = {"steps": {"num_steps": 500}, "precision": {"min_ess": 30_000}}


class Case(NamedTuple):
    """`moments` are shaped (order, coordinate), from the first order up."""

    name: str
    logdensity_fn: Callable[[jax.Array], jax.Array]
    moments: np.ndarray


def smooth_cases() -> Iterator[Case]:
    def moments(
        law: stats.rv_continuous, size: int, orders: tuple[int, ...] = (1, 2)
    ) -> np.ndarray:
        return np.array([np.broadcast_to(law.moment(order), size) for order in orders])

    shapes, slants = np.array([1.0, 2.0, 5.0]), np.array([2.0, 6.0])
    yield Case(
        "skew-normal, d = 2",
        lambda x: jnp.sum(log_ndtr(slants * x) - x**2 / 2),
        moments(stats.skewnorm(slants), 2),
    )
    yield Case(
        "log-gamma, d = 3",
        lambda x: jnp.sum(shapes * x - jnp.exp(x)),
        moments(stats.loggamma(shapes), 3),
    )
    yield Case(
        "logistic, d = 10",
        lambda x: -2 * jnp.sum(jnp.logaddexp(x / 2, -x / 2)),
        moments(stats.logistic(), 10),
    )
    yield Case(
        "independent t(5), d = 3",
        lambda x: -3 * jnp.sum(jnp.log1p(x**2 / 5)),
        moments(stats.t(5), 3, (1,)),
    )
    yield Case(
        "joint t(10), d = 5", lambda x: -7.5 * jnp.log1p(x @ x / 10), moments(stats.t(10), 5)
    )
    yield Case(
        "banana, d = 2",
        lambda x: -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2 / 2) ** 2 / 2,
        np.array([[0, 0.5], [1, 1.75]]),
    )


def edge_cases() -> Iterator[Case]:
    """A Gaussian in three dimensions, whose log density falls at x₀ = `place`, or has a cusp."""
    for place, fall in (0, np.inf), (2, np.inf), (4, np.inf), (0, 2), (0, 0.02), (3, 1):
        beyond, law = np.exp(-fall), stats.norm()
        mean = (beyond - 1) * law.pdf(place) / (law.cdf(place) + beyond * law.sf(place))
        name = f"{'an edge' if fall == np.inf else f'a jump of {fall}'} at {place} sd"

        def logdensity_fn(x: jax.Array, place: float = place, fall: float = fall) -> jax.Array:
            return -x @ x / 2 - jnp.where(x[0] > place, fall, 0)

        yield Case(name, logdensity_fn, np.array([[mean, 0, 0]]))

    def cusp(x: jax.Array) -> jax.Array:
        return -x @ x / 2 - jnp.abs(x[0]) ** 0.4 / 4

    yield Case("a cusp, whose gradient has infinite variance", cusp, np.zeros((1, 3)))


def fit(case: Case, key: int, **goal: float) -> tuple[gj.Result, np.ndarray]:
    """The result, and the plain estimates from its draws."""
    orders, start = range(1, len(case.moments) + 1), -np.ones(case.moments.shape[1])
    result = gj.sample(
        case.logdensity_fn,
        start,
        key=key,
        observable=lambda x: jnp.stack([x**order for order in orders]),
        control_variates=True,
        progress=False,
        **goal,
    )
    return result, np.array([np.mean(result.draws**order, axis=(0, 1)) for order in orders])


def coverage(goal: dict[str, float]) -> int:
    """Beside those of the plain estimates from the same runs. A gain is in mean squared error."""
    print("| target | moment | coverage | plain | least gain | warned |\n|---|---|" + "--:|" * 4)
    is_short = False
    for case in smooth_cases():
        errors, bars, num_warned = [], [], 0
        for key in range(NUM_KEYS):
            result, plain = fit(case, key, **goal)
            claimed = np.reshape(result.settings["control_variates"]["gains"], plain.shape)
            errors.append([result.mean - case.moments, plain - case.moments])
            bars.append([result.standard_error, result.standard_error * np.sqrt(claimed)])
            num_warned += bool(result.warnings)
        rates, plain_rates = np.mean(np.abs(errors) < 1.96 * np.array(bars), axis=(0, 3))
        squares, plain_squares = np.sum(np.square(errors), axis=0)
        gains = np.min(plain_squares / squares, axis=1)
        for i, moment in enumerate(("x", "x²")[: len(rates)]):
            figures = f"{rates[i]:.1%} | {plain_rates[i]:.1%} | {gains[i]:.2g} | {num_warned}"
            print(f"| {case.name} | {moment} | {figures} |", flush=True)
        is_short |= not np.all((rates >= 0.92) & (rates <= 0.98))
    return int(is_short)


def edges() -> int:
    print("| density | plain | with a warning | worst error |\n|---|--:|--:|--:|")
    is_wrong = False
    for case in edge_cases():
        results = [fit(case, key)[0] for key in range(NUM_EDGE_KEYS)]
        errors = [np.max(np.abs(r.mean - case.moments) / r.standard_error) for r in results]
        num_plain = sum(max(r.settings["control_variates"]["gains"]) == 1 for r in results)
        are_warned = np.array([bool(r.warnings) for r in results])
        print(f"| {case.name} | {num_plain} | {are_warned.sum()} | {max(errors):.1f} |", flush=True)
        is_wrong |= bool(np.any((np.array(errors) > 4) & ~are_warned))
    return int(is_wrong)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gj.SamplingWarning)
    sys.exit(edges() if sys.argv[1] == "edges" else coverage(GOALS[sys.argv[1]]))
