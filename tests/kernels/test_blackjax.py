"""The samplers run unchanged in BlackJAX's drivers."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax.targets import warped

blackjax = pytest.importorskip("blackjax")
SKEW = [[0, 3], [-3, 0]]


def logdensity(position):
    return warped.logdensity_fn(jax.numpy.stack([position["a"], position["b"]]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "sampler",
    [gj.MALA(logdensity, 0.2), gj.GMALA(logdensity, 0.2, SKEW), gj.GHMALA(logdensity, 0.2, SKEW)],
    ids=["MALA", "GMALA", "GHMALA"],
)
def test_run_inference_algorithm_moves_chains_and_keeps_their_law(sampler):
    def advance(key, position):
        return blackjax.util.run_inference_algorithm(key, sampler, 50, initial_position=position)

    a, b = warped.draw(0, 4000).T
    keys = jax.random.split(jax.random.key(0), len(a))
    last, (states, infos) = jax.jit(jax.vmap(advance))(keys, {"a": a, "b": b})
    assert states.position["a"].shape == infos.acceptance_rate.shape == (4000, 50)
    assert infos.is_accepted.mean() > 0.3 and np.std(last.position["a"] - a) > 1
    values = np.asarray(last.position["a"] ** 2 + last.position["b"] ** 2)
    assert abs(values.mean() - warped.exact_mean) < 4.5 * values.std() / len(values) ** 0.5


def test_run_inference_algorithm_takes_one_position_outside_jit():
    sampler, start = gj.MALA(warped.logdensity_fn, 0.2), np.array([0.0, 5.0])
    last, (states, _) = blackjax.util.run_inference_algorithm(
        jax.random.key(0), sampler, 20, initial_position=start
    )
    assert states.position.shape == (20, 2) and np.all(last.position != start)
    assert last.logdensity == pytest.approx(warped.logdensity_fn(last.position))


@pytest.mark.slow
def test_the_smc_example_agrees_with_quadrature():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "blackjax_smc.py"))
    answers = np.array([example["by_smc"](jax.random.key(seed)) for seed in range(16)])
    errors = answers.mean(axis=0) - example["by_quadrature"]()
    assert np.all(abs(errors) < 5 * answers.std(axis=0, ddof=1) / len(answers) ** 0.5)
