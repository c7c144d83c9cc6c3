"""Each move's terms of the acceptance ratio, against finite differences of the move itself."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize

import gmala_jax as gj
from gmala_jax._density.density import Density
from gmala_jax._density.layout import Layout
from tests import laws
from tests.kernel_cases import STRAIGHTENING, SWIRL, TRUNCATION, squashing

D = 3
SKEW = laws.dense_skew(D, 2.0)
# Central differences err by about SPACING², and by the solver's 1e-9 over SPACING.
SPACING, TOLERANCE = 1e-4, 1e-4

vectors = arrays(float, D, elements=st.floats(-1.5, 1.5))
directions = st.sampled_from([-1.0, 1.0])
step_sizes = st.floats(0.01, 0.1)
examples = settings(max_examples=25, deadline=None, derandomize=True, database=None)

INTEGRATORS = {
    "midpoint": {"integrator": gj.Midpoint(gj.Anderson())},
    "leapfrog": {"integrator": gj.Leapfrog(), "skew": [[0, 2, 0], [-2, 0, 1], [0, -1, 0]]},
    "rotation": {"integrator": gj.Rotation(), "num_substeps": 3},
    "straightened": {"integrator": STRAIGHTENING},
    "squashed": {"integrator": squashing(quadratic=True)},
    "field": {"integrator": gj.Midpoint(), "skew": SWIRL},
}
PRESERVE_VOLUME = {"midpoint", "leapfrog", "rotation", "straightened"}
PROPOSALS = {
    "euler": {"proposal": gj.Euler(), "truncation": TRUNCATION},
    "midpoint": {"proposal": gj.Midpoint(gj.Picard())},
    "field": {"proposal": gj.Midpoint(gj.Picard()), "skew": SWIRL},
    "linearized": {"proposal": gj.Linearized()},
    "exponential": {"proposal": gj.Exponential(0.7), "skew": gj.PlaneRotations(D, 2.0)},
}


def compile_move(kind, law, options, method):
    """Return the move as a function of (x, h, ξ), and of the noise if it is a proposal."""
    sampler = kind(law.logdensity_fn, 1.0, **{"skew": SKEW} | options)
    kernel = sampler._bind(Density.of(sampler.logdensity_fn, Layout.of(np.zeros(D))))
    move, dynamics = getattr(kernel.mover, method), kernel.dynamics
    compiled = jax.jit(lambda x, *rest: move(dynamics, dynamics.evaluate(x), *rest))
    return lambda *arguments: jax.tree.map(np.asarray, compiled(*arguments))


@functools.cache
def integrator(name):
    law = laws.two_bananas(D) if name == "leapfrog" else laws.banana(D)
    return compile_move(gj.GHMALA, law, INTEGRATORS[name], "integrate")


@functools.cache
def proposal(name):
    return compile_move(gj.GMALA, laws.banana(D), PROPOSALS[name], "propose")


def log_volume(move_from, v):
    """log|det| of the Jacobian of the move's end in v."""
    ends = [[move_from(v + s * e).point.position for e in np.eye(D)] for s in (SPACING, -SPACING)]
    return np.linalg.slogdet(np.subtract(*ends) / (2 * SPACING))[1]


@pytest.mark.parametrize("name", INTEGRATORS)
@examples
@given(x=vectors, h=step_sizes, xi=directions)
def test_the_opposite_direction_undoes_an_integrator(name, x, h, xi):
    forth = integrator(name)(x, h, xi)
    assume(forth.is_reversible)
    back = integrator(name)(forth.point.position, h, -xi)
    np.testing.assert_allclose(back.point.position, x, atol=1e-7)
    assert back.log_correction == pytest.approx(-forth.log_correction, abs=1e-7)


@pytest.mark.parametrize("name", INTEGRATORS)
@examples
@given(x=vectors, h=step_sizes, xi=directions)
def test_an_integrator_preserves_volume_or_reports_the_change(name, x, h, xi):
    move = integrator(name)(x, h, xi)
    assume(move.is_reversible)
    change = log_volume(lambda x: integrator(name)(x, h, xi), x)
    assert move.log_correction == pytest.approx(change, abs=TOLERANCE)
    assert name not in PRESERVE_VOLUME or abs(change) < TOLERANCE


@pytest.mark.parametrize("name", PROPOSALS)
@examples
@given(x=vectors, noise=vectors, h=step_sizes, xi=directions)
def test_a_proposal_reports_the_ratio_of_its_own_densities(name, x, noise, h, xi):
    forth = functools.partial(proposal(name), x, h, xi)
    move = forth(noise)
    assume(move.is_reversible)
    back = functools.partial(proposal(name), move.point.position, h, -xi)
    noise_back = optimize.root(lambda chi: back(chi).point.position - x, np.ones(D)).x
    np.testing.assert_allclose(back(noise_back).point.position, x, atol=1e-7)

    def log_density(move_from, chi):  # q = φ(χ)/|det ∂y/∂χ|
        return -chi @ chi / 2 - log_volume(move_from, chi)

    ratio = log_density(back, noise_back) - log_density(forth, noise)
    assert move.log_correction == pytest.approx(ratio, abs=TOLERANCE)


@examples
@given(strengths=arrays(float, 2, elements=st.floats(-9, 9)), order=st.permutations(range(5)))
def test_plane_rotations_equal_the_matrix_that_they_describe(strengths, order):
    pairs = np.reshape(order[:4], (2, 2))
    matrix = np.zeros((5, 5))
    matrix[pairs[:, 0], pairs[:, 1]] = strengths
    matrix -= matrix.T
    skew, v = gj.PlaneRotations(5, strengths, pairs), np.arange(1.0, 6)
    np.testing.assert_allclose(skew(v), matrix @ v, atol=1e-12)
    expected = np.linalg.solve(np.eye(5) + 0.15 * matrix, matrix @ v)
    np.testing.assert_allclose(skew._resolvent(v, 0.3), expected, atol=1e-12)
