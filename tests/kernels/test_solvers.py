"""What a midpoint solve costs, and that no saving touches the chain's law."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._kernels.linear_flow import LinearFlow, fitted_precision
from gmala_jax._kernels.skews import as_skew
from tests import laws
from tests.long_runs import assert_same


def correlated(d):
    factor = np.random.default_rng(0).normal(size=(d, 2 * d))
    return factor @ factor.T / (2 * d)


@pytest.mark.parametrize("solver", [gj.Picard, laws.slow(gj.Newton), laws.slow(gj.Anderson)])
def test_a_looser_tolerance_takes_fewer_gradients_to_nearly_the_same_point(solver):
    law = laws.banana(2)
    starts = law.draw(np.random.default_rng(0), 64)

    def step(tolerance):
        sampler = gj.GMALA(
            law.logdensity_fn, 0.1, gj.PlaneRotations(2), gj.Midpoint(solver(tolerance=tolerance))
        )
        return laws.advance(sampler, starts, 1)

    (loose, loose_info), (tight, tight_info) = step(1e-3), step(1e-12)
    assert loose_info.num_gradients.mean() < 0.8 * tight_info.num_gradients.mean()
    assert 0 < np.median(np.abs(loose.position - tight.position)) < 1e-3


@pytest.mark.parametrize("tolerance", [0, -1, np.nan, 0.5, [1e-3, 1e-3]])
def test_a_senseless_tolerance_is_refused(tolerance):
    with pytest.raises(ValueError, match="`tolerance`"):
        gj.Anderson(tolerance=tolerance)


def test_a_tolerance_below_the_dtypes_rounding_is_refused():
    proposal = gj.Midpoint(gj.Newton(tolerance=1e-9))
    sampler = gj.GMALA(lambda x: -x @ x / 2, 0.1, gj.PlaneRotations(2), proposal)
    with pytest.raises(ValueError, match=r"No solve can reach .* in float32"):
        gj.run(sampler, np.zeros((4, 2), np.float32), key=0, num_steps=1)


@pytest.mark.parametrize(
    "skew", [laws.dense_skew(5, 2.0), gj.PlaneRotations(5, 3.0), np.zeros((5, 5))]
)
def test_the_fitted_flow_of_a_gaussian_solves_its_midpoint_equation(skew):
    rng, precision, skew = np.random.default_rng(0), correlated(5), as_skew(skew)
    x, v = rng.normal(size=(5, 20)), rng.normal(size=5)
    flow = LinearFlow.of(skew, fitted_precision(x, -precision @ (x - 1)))
    u = flow.solve(jnp.asarray(v), 0.7)
    np.testing.assert_allclose(u + 0.7 / 2 * skew(precision @ u), v, atol=1e-10)


def test_few_chains_give_a_diagonal_flow_that_is_exact_for_independent_coordinates():
    rng, precision, skew = (
        np.random.default_rng(0),
        np.geomspace(1, 50, 101),
        gj.PlaneRotations(101),
    )
    x, v = rng.normal(size=(101, 16)), rng.normal(size=101)
    flow = LinearFlow.of(skew, fitted_precision(x, -precision[:, None] * x))
    u = flow.solve(jnp.asarray(v), 0.7)
    np.testing.assert_allclose(u + 0.7 / 2 * skew(precision * u), v, atol=1e-10)


def test_copies_of_one_start_leave_the_flow_to_find_its_own_strength():
    sampler = gj.GMALA(lambda x: -x @ x / 2e4, 1e3, gj.PlaneRotations(6, 5.0))
    assert gj.run(sampler, np.zeros((16, 6)), key=0, num_steps=10).num_gradients == 5 * 16 * 10


def test_a_step_on_any_gaussian_takes_five_gradients_and_resumes_bit_for_bit(tmp_path):
    precision = correlated(6)
    sampler = gj.GMALA(lambda x: -x @ precision @ x / 2, 0.1, gj.PlaneRotations(6, 5.0))

    def run(**options):
        return gj.run(sampler, np.zeros((16, 6)), key=0, burn_in=20, **options)

    whole = run(num_steps=40)
    assert whole.num_gradients == 5 * 16 * 40 and whole.solver_failure_rate == 0
    run(num_steps=15, checkpoint=tmp_path / "run.npz")
    assert_same(run(num_steps=40, checkpoint=tmp_path / "run.npz"), whole)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [gj.GMALA, gj.GHMALA])
def test_a_flow_that_fits_badly_keeps_the_target(kind):
    law, integrator = laws.banana(6), gj.Midpoint(gj.Anderson(5))
    sampler = kind(law.logdensity_fn, 0.3, laws.dense_skew(6, 3.0), integrator)
    result = gj.run(sampler, law.draw(np.random.default_rng(0), 20_000), key=0, num_steps=20)
    assert result.solver_failure_rate > 0.1 and result.acceptance_rate > 0.05
    assert laws.joint_discrepancy(law, result.state) < 1
