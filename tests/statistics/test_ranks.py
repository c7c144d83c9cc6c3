"""The rank-normalised diagnostics against ArviZ's, in whichever version is installed."""

import tracemalloc
from unittest import mock

import numpy as np
import pytest
from scipy import signal
from scipy.stats import mstats

from gmala_jax._statistics.ranks import rank_diagnostics, split_rhat

az = pytest.importorskip("arviz")
IS_ARVIZ_0 = az.__version__.startswith("0.")


def autoregressive(rng, shape, correlation=0.5):
    return signal.lfilter([1.0], [1.0, -correlation], rng.normal(size=shape))


def with_rejections(rng, shape):
    steps = np.where(rng.random(shape) < 0.4, np.arange(shape[-1]), 0)
    return np.take_along_axis(autoregressive(rng, shape), np.maximum.accumulate(steps, -1), -1)


SERIES = {
    "independent": lambda rng, shape: rng.normal(size=shape),
    "correlated": autoregressive,
    "slow": lambda rng, shape: autoregressive(rng, shape, 0.99),
    "antithetic": lambda rng, shape: autoregressive(rng, shape, -0.8),
    "rejections": with_rejections,
    "heavy tails": lambda rng, shape: autoregressive(rng, shape) / rng.normal(size=shape),
    "indicator": lambda rng, shape: 1.0 * (autoregressive(rng, shape) > 0.5),
    "counts": lambda rng, shape: np.round(2 * autoregressive(rng, shape)),
    "shifted": lambda rng, shape: autoregressive(rng, shape) + np.arange(shape[1])[:, None],
    "scaled": lambda rng, shape: autoregressive(rng, shape) * 2 ** np.arange(shape[1])[:, None],
}


def tail_ess_of_both_versions(chains):
    """The other version's quantiles are taken here, as it takes them."""
    if IS_ARVIZ_0:
        own, bounds = az.ess(chains, method="tail"), np.quantile(chains, [1 - 0.89, 0.89])
    else:
        own = az.ess(chains, method="tail", prob=az.rcParams["stats.ci_prob"])
        bounds = mstats.mquantiles(chains, [0.05, 0.95], alphap=1, betap=1)
    return min(own, *(az.ess(1.0 * (chains <= bound), method="mean") for bound in bounds))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(4, 500), (3, 201), (8, 26), (16, 9), (16, 4)], ids=str)
@pytest.mark.parametrize("kind", SERIES)
def test_the_numbers_are_those_of_arviz(kind, shape, dtype):
    values = SERIES[kind](np.random.default_rng(0), (5, *shape)).astype(dtype)
    found = rank_diagnostics(values)
    np.testing.assert_allclose(found.bulk_ess, [az.ess(x, method="bulk") for x in values], 1e-4)
    np.testing.assert_allclose(found.tail_ess, [tail_ess_of_both_versions(x) for x in values], 1e-4)
    np.testing.assert_allclose(found.rhat, [az.rhat(x) for x in values], 1e-5)
    np.testing.assert_allclose(split_rhat(values), [az.rhat(x, method="split") for x in values])


def test_one_chain_is_judged_by_its_halves():
    steady = autoregressive(np.random.default_rng(1), (1, 2000))
    values = np.stack([steady, steady + np.linspace(0, 3, 2000)])
    found = rank_diagnostics(values)
    np.testing.assert_allclose(found.bulk_ess, [az.ess(x, method="bulk") for x in values], 1e-4)
    for rhat in found.rhat, split_rhat(values):
        assert rhat[0] < 1.01 and rhat[1] > 1.1


@pytest.mark.filterwarnings("error")
def test_constant_and_nonfinite_series_pass_and_leave_the_others_alone():
    values = autoregressive(np.random.default_rng(2), (5, 4, 100))
    values[0] = 0.1
    values[1:4, 2, 7] = np.nan, np.inf, -np.inf
    found = np.array(rank_diagnostics(values))
    np.testing.assert_array_equal(found[:, :4].T, [[np.inf, np.inf, 1]] * 4)
    np.testing.assert_allclose(found[:, 4:], rank_diagnostics(values[4:]))
    np.testing.assert_array_equal(split_rhat(values)[:4], 1)


@pytest.mark.filterwarnings("error")
def test_chains_stuck_apart_fail():
    values = np.broadcast_to(np.arange(4.0)[:, None], (1, 4, 100))
    found = rank_diagnostics(values)
    assert found.bulk_ess < 10 and found.rhat > 100 and split_rhat(values) > 100


@pytest.mark.parametrize("num_draws", [0, 3])
def test_too_few_draws_fail(num_draws):
    values = np.random.default_rng(3).normal(size=(1, 4, num_draws))
    np.testing.assert_array_equal(rank_diagnostics(values), [[0], [0], [np.inf]])
    assert split_rhat(values) == np.inf


def test_a_large_view_is_judged_series_by_series_and_never_copied_whole():
    draws = with_rejections(np.random.default_rng(4), (800, 8, 500)).transpose(1, 2, 0).copy()
    values = draws.transpose(2, 0, 1)
    tracemalloc.start()
    with mock.patch("gmala_jax._statistics.ranks.num_cores", return_value=1):  # Each holds a batch.
        found = np.array(rank_diagnostics(values))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < values.nbytes / 2
    np.testing.assert_allclose(found[:, ::57], rank_diagnostics(values[::57].copy()), 1e-5)
