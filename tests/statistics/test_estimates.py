"""Error bars on series whose asymptotic variance is known."""

import itertools

import numpy as np
import pytest
from scipy import signal

from gmala_jax._statistics.arrays import asymptotic_variance, ess
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.estimates import batches_of, estimate
from gmala_jax._statistics.running_sums import Counts, RunningSums, Window

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SPIRAL = 0.95 * np.exp(0.3j)


def autoregression(coefficient, *shape):
    """The real part of a stationary AR(1) process of unit variance, along the second axis."""
    rng = np.random.default_rng(0)
    noise = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    noise[:, 1:] *= np.sqrt(1 - abs(coefficient) ** 2)
    return signal.lfilter([1], [1, -coefficient], noise, axis=1).real


def exact(coefficient):
    return ((1 + coefficient) / (1 - coefficient)).real


def rhat(values):
    batches = Batches(values.T[:, None], np.ones(values.shape[1], int), values.var()[None])
    return estimate(batches).rhat[0]


@pytest.mark.parametrize("coefficient", [SPIRAL, 0.9, -0.8])
@pytest.mark.parametrize("chains", [1, 4, 50, 1000])
def test_the_asymptotic_variance_is_right_reversible_or_not(coefficient, chains):
    values = autoregression(coefficient, chains, 1_000_000 // chains)
    # At least 256 batches, each over 25 times the process's memory.
    assert asymptotic_variance(values) == pytest.approx(exact(coefficient), 3.5 * np.sqrt(2 / 256))
    assert ess(values) == pytest.approx(values.size * values.var() / asymptotic_variance(values))


def test_the_spiral_has_no_bias_where_geyers_rule_says_six():
    estimates = asymptotic_variance(autoregression(SPIRAL, 1000, 1000, 8))
    assert exact(SPIRAL) == pytest.approx(1.12, abs=0.005)
    assert estimates.mean() == pytest.approx(1.12, 4 * np.sqrt(2 / 8000))


@pytest.mark.parametrize("shape", [(1, 3000), (3, 1000), (20, 300), (200, 20)])
def test_intervals_from_short_series_cover_the_truth(shape):
    values = autoregression(0.8, *shape, 1000)
    errors = np.sqrt(asymptotic_variance(values) / np.prod(shape))
    assert 0.92 < np.mean(np.abs(values.mean(axis=(0, 1))) < 1.96 * errors) < 0.98


@pytest.mark.parametrize("chains", [2, 16, 100])
def test_chains_that_stay_apart_count_as_one_draw_each(chains):
    values = autoregression(0, chains, 1000) + 100 * np.arange(chains)[:, None]
    assert ess(values) == pytest.approx(chains - 1, 0.01)


def test_one_step_counts_each_chain_once_and_one_draw_has_no_error_bar():
    assert ess(autoregression(0, 100, 1)) == pytest.approx(99)
    assert np.isnan(asymptotic_variance([[1.0]]))


def test_a_constant_has_no_variance_and_no_ess():
    values = np.full((3, 1001), 0.1)
    assert asymptotic_variance(values) == 0
    assert np.isnan(ess(values))


def test_each_series_is_estimated_alone_in_its_own_shape_and_units():
    x = autoregression(0.5, 4, 500, 2, 3)
    x[0, 0, 0, 0] = np.nan
    found = asymptotic_variance({"x": 1e8 + 10 * x, "sign": x > 0})
    assert found["x"].shape == found["sign"].shape == (2, 3)
    assert np.isnan(found["x"]).sum() == 1
    assert found["x"][1, 2] == pytest.approx(100 * asymptotic_variance(x[:, :, 1, 2]))


@pytest.mark.parametrize("shape", [(), (10,), (0, 5), (5, 0)])
def test_values_without_chains_and_steps_are_refused(shape):
    with pytest.raises(ValueError, match="`values`"):
        ess(np.zeros(shape))


def test_nested_rhat_follows_its_definition():
    values = autoregression(0.9, 64, 10)
    superchains = values.reshape(16, -1)
    between, within = superchains.mean(axis=1).var(ddof=1), superchains.var(axis=1).mean()
    assert rhat(values) == pytest.approx(np.sqrt(1 + between / within))


def test_nested_rhat_forgives_short_chains_but_not_remembered_starts():
    values = autoregression(0.9, 4096, 5)
    assert rhat(values) < 1.01 < rhat(values + np.repeat(np.arange(16) % 2, 256)[:, None])


def test_one_chain_compares_its_halves():
    values = autoregression(0, 1, 2000)
    assert rhat(values) < 1.01 < rhat(values + np.linspace(0, 1, 2000))


@pytest.mark.parametrize("chains", [1, 200])
def test_a_ledger_keeps_the_sums_and_variance_of_what_streamed_through_it(chains):
    values = 1e6 + autoregression(0.5, chains, 1237)
    totals = RunningSums.empty(1, 0, chains)
    while totals.num_steps < values.shape[1]:
        part = values[None, :, totals.num_steps :][..., : totals.window_length]
        offsets, counts = part - part[..., :1], Counts(*np.zeros((len(Counts._fields), chains)))
        sums = offsets.sum(axis=2), (offsets**2).sum(axis=2)
        window = Window(part[..., 0], *sums, np.zeros((0, chains)), counts, None)
        totals = totals.add(window, part.shape[2])
    batches = batches_of(totals, slice(None))
    edges = itertools.pairwise([0, *np.cumsum(batches.lengths)])
    expected = [values[:, a:b].sum(axis=1) for a, b in edges]
    np.testing.assert_allclose(batches.sums[:, 0], expected, rtol=1e-13)
    assert batches.variance[0] == pytest.approx(values.var(), 1e-8)
