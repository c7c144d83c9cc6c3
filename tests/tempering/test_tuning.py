"""The parts that tune a ladder, each alone and on the host."""

import numpy as np
import pytest
from scipy import special, stats

from gmala_jax._density.density import Point
from gmala_jax._maps.linear.fit import unit_map
from gmala_jax._maps.map import History
from gmala_jax._warmup.ascent import ascend
from gmala_jax._warmup.tempering import mode_search, spacing
from gmala_jax._warmup.tempering.modes import Mode, mixture, shares


def history_of(centres, widths, weights):
    """That of a mixture of round Gaussians."""

    def evaluate(x):
        offsets = (x[:, None] - centres) / widths[:, None]
        parts = np.log(weights) + stats.norm.logpdf(offsets).sum(-1) - x.shape[1] * np.log(widths)
        slopes = special.softmax(parts, axis=1)[..., None] * -offsets / widths[:, None]
        return Point(x, special.logsumexp(parts, axis=1), slopes.sum(axis=1))

    nothing = np.zeros((0, centres.shape[1]))
    return History(nothing, nothing, np.dtype(float), False, evaluate, np.random.default_rng(0))


@np.errstate(all="ignore")
def test_climbs_reach_the_top_of_a_badly_scaled_density_and_skip_starts_outside_it():
    scales = np.array([1e-2, 1, 30])

    def evaluate(x):
        heights = np.where(x[:, 1] > -4, -np.sum(((x - 1) / scales) ** 2, axis=1) / 2, np.nan)
        return x, heights, -(x - 1) / scales**2

    starts = np.random.default_rng(0).normal(0, 4, (50, 3))
    summits = ascend(evaluate, starts)
    assert len(summits.heights) == np.sum(starts[:, 1] > -4)
    assert summits.has_converged.all() and summits.heights.min() > -0.5


@np.errstate(all="ignore")
def test_a_search_finds_each_mode_once_with_its_mass_and_a_second_finds_no_news():
    centres, weights = 5 * np.eye(3, 6), np.array([0.6, 0.3, 0.1])
    history = history_of(centres, np.array([0.3, 0.4, 0.5]), weights)
    starts = history.rng.normal(0, 4, (600, 6))
    modes, has_new_modes, is_crowded = mode_search.search((), starts[:300], history)
    assert has_new_modes and not is_crowded
    np.testing.assert_allclose([mode.map.centre for mode in modes], centres, atol=1e-3)
    np.testing.assert_allclose(shares(modes), weights, atol=1e-3)
    assert mode_search.search(modes, starts[300:], history) == (modes, False, False)


@np.errstate(all="ignore")
def test_a_narrow_mode_inside_a_wide_one_is_kept_apart():
    history = history_of(np.array([[0.0], [1.0]]), np.array([2, 0.05]), np.array([0.5, 0.5]))
    modes = mode_search.search((), np.linspace(-4, 4, 200)[:, None], history).modes
    np.testing.assert_allclose(sorted(abs(mode.map.basis.item()) for mode in modes), [0.05, 2], 0.3)


@np.errstate(all="ignore")
def test_a_spike_and_the_slab_under_it_share_one_summit_and_are_both_found():
    history = history_of(np.zeros((2, 10)), np.array([0.02, 1]), np.array([0.5, 0.5]))
    modes = mode_search.search((), history.rng.normal(0, 4, (64, 10)), history).modes
    np.testing.assert_allclose(shares(modes), [0.5, 0.5], atol=0.02)


@np.errstate(all="ignore")
def test_a_mode_of_doubtful_mass_is_reported_if_it_gets_no_draws():
    sure = Mode(unit_map(np.zeros(2)), 0.0, 0.0, np.zeros(2), 0.0)
    draws = np.random.default_rng(0).normal(size=(2000, 2))
    for most, is_reported in (-1.0, True), (-9.0, False):
        doubtful = Mode(unit_map(np.full(2, 20.0)), -12.0, most, np.full(2, 20.0), 0.0)
        assert len(mode_search.unvisited([sure, doubtful], draws)) == is_reported


@np.errstate(all="ignore")
def test_more_modes_than_fit_are_reported():
    history = history_of(10 * np.arange(100.0)[:, None], np.full(100, 0.3), np.full(100, 0.01))
    assert mode_search.search((), 10 * np.arange(100.0)[:, None] + 1, history).is_crowded


def test_rungs_settle_at_equal_steps_of_a_barrier_that_spans_many_orders_of_magnitude():
    def barrier(betas):
        return np.log1p(1e8 * betas) / 2

    modes = [Mode(unit_map(np.zeros(1)), 0.0, 0.0, np.zeros(1), 0.0)]
    legs = [np.append(0, np.geomspace(1e-5, 1, 20)), np.array([0.0, 1])]
    for _ in range(6):
        count = len(spacing.joined(legs))
        scales = spacing.Scales(np.zeros((count, 1)), np.ones((count, 1)), np.zeros(count))
        ladder = spacing.build_ladder(legs, scales, mixture(modes))
        rejection = np.append(special.erf(np.diff(barrier(legs[0])) * np.pi**0.5 / 2), 0)
        legs = spacing.respaced(ladder, rejection, count)
    assert np.diff(barrier(legs[0])) == pytest.approx(barrier(1) / 20, rel=0.05)
    assert spacing.num_rungs(ladder, rejection) == count
