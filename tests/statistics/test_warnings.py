"""Runs that cannot be trusted say why, and sound ones with awkward series stay quiet."""

import re
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.mixing import separate_modes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def wells(curvature=1.0, gap=0.0, shift=0.0, dtype=float):
    """Wells at x₀ = ±gap. The numbers are arrays, so all these targets compile as one."""
    curvature, gap, shift = (np.asarray(v, dtype) for v in (curvature, gap, shift))
    return lambda x: shift - curvature * ((jnp.abs(x[0]) - gap) ** 2 + x[1] ** 2) / 2


def run(positions, step_size=0.5, *, curvature=1.0, gap=0.0, shift=0.0, steps=1000, **options):
    sampler = gj.MALA(wells(curvature, gap, shift, positions.dtype), step_size)
    return gj.run(sampler, positions, key=0, num_steps=steps, **options)


def says(result, pattern):
    assert all(warning.isascii() for warning in result.warnings)
    return any(re.search(pattern, warning) for warning in result.warnings)


chain_counts = pytest.mark.parametrize("chains", [1, 4, 256])


@pytest.mark.slow
@chain_counts
def test_a_healthy_run_has_no_warning(chains):
    assert run(normal(chains, 2), steps=4000).warnings == ()


@pytest.mark.fires("rounding")
def test_rounding_in_float32_asks_for_x64_and_float64_is_the_cure():
    assert says(run(normal(4, 2).astype(np.float32), shift=-1e8), "Rounding.*enable x64")
    assert run(normal(4, 2), shift=-1e8).warnings == ()


@chain_counts
@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.fires("stuck")
def test_chains_that_never_move_count_as_one_draw_each_at_most(chains, spread):
    result = run(0.1 + spread * normal(chains, 2), step_size=1e4)
    assert len(result.warnings) == 1 and says(result, "stuck.*Lower `step_size`")
    assert np.all(result.ess <= chains)
    assert not np.any(result.standard_error < 0.01)


@pytest.mark.fires("stuck_coordinate")
def test_steps_below_the_resolution_of_the_position_are_flagged():
    assert says(run(np.full((4, 2), [1e18, 0]), gap=1e18), r"stuck in x\[0\]")


@chain_counts
@pytest.mark.fires("drift")
def test_a_far_start_asks_for_burn_in_and_burn_in_is_the_cure(chains):
    starts = np.full((chains, 2), 30.0)
    assert says(run(starts, steps=4000), "drifting.*`burn_in`")
    assert run(starts, steps=4000, burn_in=200).warnings == ()


@pytest.mark.parametrize(("chains", "strays"), [(4, 2), (256, 128), (256, 1)])
@pytest.mark.fires("separate_modes")
def test_chains_in_separate_modes_are_flagged(chains, strays):
    starts = normal(chains, 2) + np.array([10, 0])
    starts[:strays, 0] *= -1
    result = run(starts, gap=10)
    assert len(result.warnings) == 1 and says(result, r"disagree on x\[0\].*separate modes")


def test_modes_are_flagged_when_the_observable_does_not_tell_them_apart():
    starts = normal(4, 2) + np.array([[10, 0], [-10, 0]] * 2)
    assert says(run(starts, gap=10, observable=lambda x: x[1]), "separate modes")


@pytest.mark.slow
@chain_counts
@pytest.mark.parametrize("curvature", [0, -1])
@pytest.mark.parametrize("step_size", [0.01, 0.5])
@pytest.mark.fires("runaway")
def test_a_flat_density_or_a_potential_is_flagged(chains, curvature, step_size):
    assert says(run(normal(chains, 2), step_size, curvature=curvature), "run away.*sign")


@chain_counts
@pytest.mark.parametrize("steps", [1, 7, 600])
@pytest.mark.fires("too_short")
def test_a_run_of_a_few_autocorrelation_times_is_too_short(chains, steps):
    result = run(normal(chains, 2), step_size=0.01, steps=steps)  # τ = 2 / h
    assert says(result, "too short.*understated")


@pytest.mark.fires("nonfinite_observable")
def test_a_nan_observable_is_named_with_its_frequency():
    result = run(normal(256, 2), observable=lambda x: {"fine": x[1], "log": jnp.log(x[0])})
    (warning,) = result.warnings
    assert "fine" not in warning
    assert float(re.search(r"log in ([\d.]+)% of the draws", warning)[1]) == pytest.approx(50, 0.02)
    assert np.isnan(result.mean["log"]) and np.isfinite(result.standard_error["fine"])


@pytest.mark.fires("stuck_chains")
def test_a_stuck_chain_is_named_and_harms_no_other():
    starts = normal(1000) / 2
    starts[417] = 1000
    # With d = 1 the hybrid step stays put and is always accepted, which must not count as moving.
    sampler = gj.GHMALA(lambda x: -(x**4), 0.05, [[0.0]])
    result = gj.run(sampler, starts, key=0, num_steps=500, burn_in=100, observable=lambda x: x**4)
    assert says(result, "Chain 417 is stuck")
    others = np.delete(result.chain_means, 417)
    assert abs(others.mean() - 0.25) < 4 * others.std() / 999**0.5


@pytest.mark.fires("solver_failures")
def test_a_failing_solver_is_still_exact_and_its_rate_is_given():
    target = gj.targets.warped
    midpoint = gj.Midpoint(gj.Picard(max_iterations=15))
    sampler = gj.GHMALA(target.logdensity_fn, 0.1, [[0, 10], [-10, 0]], midpoint)
    result = gj.run(
        sampler, target.draw(0, 2000), key=0, num_steps=50, observable=target.observable
    )
    assert says(result, rf"solver failed in {result.solver_failure_rate:.0%}.*Lower h \* alpha")
    assert abs(result.mean - target.exact_mean) < 4 * result.standard_error


@pytest.mark.parametrize("tilt", [6.0, np.nan])
@pytest.mark.fires("degenerate_weights")
def test_degenerate_weights_are_flagged(tilt):
    tilt = np.asarray(tilt)
    assert says(run(normal(256, 2), log_weight=lambda x: tilt * x[0]), "weights are degenerate")


@pytest.mark.fires("broken_identity")
def test_chains_that_miss_a_region_break_the_identities():
    """A wall that is finite looks like a smooth density which the chains fail to enter."""
    sampler = gj.MALA(lambda x: -(x**2) / 2 - jnp.where(x < -2, 1e3, 0), 0.5)
    result = gj.run(sampler, np.zeros(256), key=0, num_steps=1000, burn_in=100)
    assert len(result.warnings) == 1 and says(result, "break an identity")


def test_the_identities_are_not_asked_of_a_density_with_an_edge():
    sampler = gj.MALA(lambda x: jnp.where(x > 0, -(x**2) / 2, -jnp.inf), 0.3)
    assert gj.run(sampler, np.abs(normal(256)), key=0, num_steps=1000).warnings == ()


@pytest.mark.parametrize("step_size", [0.03, 0.3])
def test_a_funnel_whose_neck_is_missed_is_flagged(step_size):
    def funnel(x):
        return -(x[0] ** 2) / 18 - 4.5 * x[0] - jnp.sum(x[1:] ** 2) * jnp.exp(-x[0]) / 2

    result = gj.run(
        gj.MALA(funnel, step_size), normal(128, 10), key=0, num_steps=5000, burn_in=2000
    )
    assert result.warnings


def test_constants_and_rare_events_raise_no_alarm():
    result = run(normal(256, 2), observable=lambda x: (0.1, x[0] > 4, x[0] > 40, jnp.exp(2 * x[1])))
    assert result.warnings == ()
    assert (result.standard_error[0], result.ess[0], result.rhat[0]) == (0, 256_000, 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "target", "options"),
    [
        (r"disagree on x\[0\].*separate modes", {"gap": 10}, {}),
        ("run away", {"curvature": 0}, {}),
        ("run away", {"curvature": -1}, {}),
        ("too short", {}, {"num_steps": 3}),
        (r"observable\[0\] in", {}, {"observable": jnp.log}),
        ("enable x64", {"shift": -1e8, "dtype": np.float32}, {}),
    ],
)
def test_sample_gives_the_same_warnings_as_run(pattern, target, options):
    start = np.zeros(2, target.get("dtype", float))
    assert says(gj.sample(wells(**target), start, **{"num_steps": 1000} | options), pattern)


@pytest.mark.parametrize(("spread", "is_flagged"), [(30.0, False), (1.5, True)])
def test_a_rare_gap_between_chains_means_modes_only_if_it_is_wide(spread, is_flagged):
    """The chains' means vary 8 times more than their batches, as 1 in 20,000 do by chance."""
    within = np.array([-1.0, -1, 1, 1])[:, None, None] * np.sqrt(3) / 2
    means = within + np.sqrt(2 * 7 / 8) * np.array([-1.0, 1] * 4)
    batches = Batches(400 * means, np.full(4, 400), np.array([spread**2 * 4]))
    record = types.SimpleNamespace(watched=batches, level=3e-4, watched_names=["x"])
    assert bool(separate_modes(record)) == is_flagged


def narrow_for_its_place(x):
    return -jnp.sum(((x - 1.7e9) / 40) ** 2) / 2


def nearly_singular(x):
    t = np.linspace(0, 1, 30, dtype=np.float32)
    covariance = jnp.exp(-((t[:, None] - t) ** 2) * jnp.exp(x[0]) * 20) + 1e-6 * np.eye(
        30, dtype="f"
    )
    return jax.scipy.stats.multivariate_normal.logpdf(np.sin(6 * t), 0 * t, covariance) - x @ x


@pytest.mark.parametrize(
    ("logdensity", "start"), [(narrow_for_its_place, 1.7e9), (nearly_singular, 0)]
)
def test_float32_is_named_first_where_it_is_the_cause(logdensity, start):
    starts = np.full((16, 1), start, np.float32)
    first = gj.run(gj.MALA(logdensity, 0.01), starts, key=0, num_steps=30).warnings[0]
    assert first.code == "rounding" and first.startswith("float32 is too coarse")
    assert "jax_enable_x64" in first


def test_float32_is_not_blamed_for_a_short_run():
    result = run(normal(16, 2).astype(np.float32), 0.01, steps=30)
    assert [warning.code for warning in result.warnings] == ["too_short"]
