"""Started from exact draws, every sampler keeps the joint law of position and direction."""

import numpy as np
import pytest

import gmala_jax as gj
from tests import laws
from tests.kernel_cases import CASES, STRAIGHTENING

# Each case takes seconds to compile, so only these, one for each kind of move, are quick.
QUICK = {
    "mala-clipped-jittered",
    "euler",
    "linearized",
    "exponential-covariance",
    "q2-field",
    "q2-tight-picard",
    "hybrid-tight-anderson",
    "leapfrog-substeps",
    "rotation-own-map",
    "hmc",
    "variables-wrongly-quadratic",
}


def check_invariance(case):
    sampler, law = case.build()
    state, info = laws.evolve(sampler, law, case.dtype)
    assert state.position.dtype == case.dtype
    assert laws.joint_discrepancy(law, state) < 1
    # A kernel that never moves, or whose solver is never stretched, would pass for nothing.
    assert info.is_accepted.mean() > 0.05
    assert info.is_hybrid_accepted is None or info.is_hybrid_accepted.mean() > 0.05
    assert info.solver_failed.mean() >= case.least_failure_rate


@pytest.mark.parametrize("name", [name if name in QUICK else laws.slow(name) for name in CASES])
def test_sampler_keeps_its_target(name):
    check_invariance(CASES[name])


@pytest.mark.slow
# A tight cap suits one dtype's tolerance alone, so each dtype has its own such cases.
@pytest.mark.parametrize("name", sorted(name for name in QUICK if "tight" not in name))
def test_sampler_keeps_its_target_in_the_other_dtype_and_another_dimension(name):
    case = CASES[name]
    dtype = np.float32 if case.dtype == np.float64 else np.float64
    dimension = 3 if case.dimension != 3 else 4
    check_invariance(case._replace(dtype=dtype, dimension=dimension))


@pytest.mark.slow
def test_leapfrog_refuses_each_move_where_a_traced_start_hid_that_the_target_is_not_separable():
    sampler, law = CASES["hybrid"].build(integrator=gj.Leapfrog(), skew=gj.PlaneRotations(4, 2))
    state, info = laws.evolve(sampler, law)
    assert laws.joint_discrepancy(law, state) < 1
    assert info.solver_failed.mean() > 0.99


@pytest.mark.slow
def test_hybrid_move_is_always_accepted_where_the_new_variables_are_gaussian():
    sampler, law = CASES["hybrid"].build(integrator=STRAIGHTENING, skew=laws.dense_skew(4, 100))
    _, info = laws.evolve(sampler, law, num_chains=100)
    np.testing.assert_allclose(info.hybrid_acceptance_rate, 1, atol=1e-9)


@pytest.mark.slow
def test_default_solver_serves_a_thousand_dimensions():
    d, num_chains = 1000, 50
    pairs = laws.banana(2).draw(np.random.default_rng(0), num_chains * d // 2)
    neighbours = np.roll(np.arange(d), 1).reshape(-1, 2)  # Each plane joins two bananas.
    skew = gj.PlaneRotations(d, 5.0, neighbours)
    sampler = gj.GHMALA(lambda x: laws.banana_logdensity(x.reshape(-1, 2)), 0.01, skew)
    state, info = laws.advance(sampler, pairs.reshape(num_chains, d), laws.NUM_STEPS)
    assert not info.solver_failed.any()
    assert info.num_gradients.max() < d / 10  # So no Hessian was formed.
    assert info.is_hybrid_accepted.mean() > 0.5
    assert laws.discrepancy(laws.banana(2).to_uniforms(state.position.reshape(-1, 2))) < 1
