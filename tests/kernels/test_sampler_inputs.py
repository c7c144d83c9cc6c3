"""What users pass to a sampler's constructor, `init` and `step`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import special

import gmala_jax as gj
from tests import laws
from tests.kernel_cases import CASES
from tests.laws import slow

J = [[0, 1], [-1, 0]]
KEY = jax.random.PRNGKey(0)
banana = laws.banana_logdensity


def normal(position):
    return -jnp.sum(ravel_pytree(position)[0] ** 2) / 2


def first_step(sampler, position):
    return jax.jit(sampler.step)(KEY, sampler.init(position))


@pytest.mark.parametrize("kind", [gj.MALA, slow(gj.GMALA), slow(gj.GHMALA)])
def test_a_scalar_normal_keeps_its_variance_at_step_size_one(kind):
    sampler = kind(normal, 1, *([] if kind is gj.MALA else [0]))
    state, info = laws.advance(sampler, np.random.default_rng(0).standard_normal(10_007), 10)
    assert info.is_accepted.mean() > 0.5
    assert laws.discrepancy(special.ndtr(state.position)[:, None], state.direction) < 1


@pytest.mark.parametrize("position", [[1, 2, 0], np.array([1, 2, 0]), np.array([1.0, 2, 0])])
def test_lists_and_integers_become_float_arrays(position):
    state = gj.MALA(normal, 0.1).init(position)
    np.testing.assert_array_equal(state.position, [1.0, 2, 0], strict=True)


def test_a_nested_position_of_mixed_types_moves_as_its_flat_array_does():
    position = {"b": (2, {"c": np.zeros((1, 1), np.float32)}), "a": [1.0]}
    sampler = gj.GMALA(lambda p: banana(ravel_pytree(p)[0]), 0.01, laws.dense_skew(3), gj.Euler())
    expected, info = first_step(sampler, np.array([1.0, 2, 0]))
    state, _ = first_step(sampler, position)
    assert info.is_accepted
    np.testing.assert_allclose(ravel_pytree(state.position)[0], expected.position)
    np.testing.assert_allclose(ravel_pytree(state.logdensity_grad)[0], expected.logdensity_grad)


def test_a_state_has_the_users_structure_and_coordinates():
    position = {"scale": 0.5, "weights": np.ones((2, 1))}
    sampler = gj.MALA(normal, 0.01, preconditioner=[1, 2, 3])
    state, info = first_step(sampler, position)
    assert info.is_accepted
    assert jax.tree.map(np.shape, state.position) == {"scale": (), "weights": (2, 1)}
    np.testing.assert_allclose(state.logdensity, normal(state.position))
    np.testing.assert_allclose(state.logdensity_grad["weights"], -state.position["weights"])


def test_the_first_direction_is_a_fair_sign_with_a_key_and_forward_without():
    sampler, count = gj.GMALA(normal, 0.1, J), 10_000
    keys = jax.random.split(KEY, count)
    signs = np.asarray(jax.jit(jax.vmap(lambda key: sampler.init([0, 0], key)))(keys).direction)
    assert set(signs) == {-1, 1}
    assert abs(signs.sum()) < laws.z_limit(1) * np.sqrt(count)
    assert sampler.init([0, 0]).direction == 1


def test_a_proposal_outside_the_support_never_enters_the_state():
    def logdensity_fn(x):
        return jnp.select([x > 0, x > -0.5, x > -1], [jnp.log(x) - x, -np.inf, np.inf], np.nan)

    state, info = laws.advance(gj.MALA(logdensity_fn, 2.0), np.full(1000, 2.0), 10)
    assert info.is_nonfinite.any()
    assert (state.position > 0).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((state, info)))


@pytest.mark.slow
def test_a_chain_started_far_out_fails_its_solves_alone():
    sampler = gj.GHMALA(lambda x: -jnp.sum(x**4), 0.1, J, gj.Midpoint(gj.Picard()))
    state, info = laws.advance(sampler, np.array([[1000.0, 1000], [0.5, 0.5]]), 5)
    np.testing.assert_array_equal(info.solver_failed.mean(axis=1), [1, 0])
    np.testing.assert_array_equal(state.position[0], 1000)


class Shifted(eqx.Module):
    centre: jax.Array

    def __call__(self, x):
        return normal(x - self.centre)


@pytest.mark.parametrize(
    "wrap",
    [
        Shifted,
        slow(lambda c: functools.partial(lambda c, x: normal(x - c), c)),
        slow(lambda c: jax.jit(lambda x: normal(x - c))),
    ],
    ids=["module", "partial", "jitted"],
)
def test_float64_data_in_any_callable_leaves_a_float32_chain_in_float32(wrap):
    sampler = gj.GMALA(wrap(jnp.array([3.0, 4.0])), 0.1, J, gj.Euler())
    state, info = first_step(sampler, np.zeros(2, np.float32))
    assert {leaf.dtype for leaf in (*state, info.acceptance_rate)} == {np.dtype(np.float32)}
    np.testing.assert_allclose(state.logdensity_grad, np.array([3, 4]) - state.position, rtol=1e-5)


def test_new_numbers_in_a_sampler_compile_nothing():
    traces = []

    @jax.jit
    def step(sampler, state):
        traces.append(None)
        return sampler.step(KEY, state)[0].position

    state = gj.MALA(normal, 1).init([1, 2])
    samplers = [gj.GMALA(normal, h, h * np.array(J), gj.Euler()) for h in (0.01, 0.02)]
    first, second = (step(sampler, state) for sampler in samplers)
    assert len(traces) == 1
    assert (first != second).all()


@pytest.mark.parametrize("name", CASES)
def test_strict_settings_raise_no_complaint(name):
    case = CASES[name]
    sampler, _ = case.build()

    def two_steps(key, position):
        keys = jax.random.split(key, 3)
        start = sampler.init(position, keys[0])
        return jax.lax.scan(lambda state, key: sampler.step(key, state), start, keys[1:])

    # Promotions are refused while tracing, so nothing needs to be compiled.
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        position = np.ones(case.dimension, np.float32)
        state, info = jax.eval_shape(two_steps, jax.random.key(0), position)
    assert {leaf.dtype for leaf in (*state, info.acceptance_rate)} == {position.dtype}


@pytest.mark.parametrize(
    "integrator", [gj.Leapfrog(), slow(gj.ChangeOfVariables(jnp.sinh, jnp.arcsinh, quadratic=True))]
)
def test_checked_starts_and_steps_reuse_no_key_and_promote_nothing(integrator):
    sampler = gj.GHMALA(normal, 0.01, J, integrator, jitter=0.1)
    with (
        jax.debug_key_reuse(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        state = sampler.init(np.ones(2, np.float32), jax.random.key(0))
        _, info = jax.jit(sampler.step)(jax.random.key(1), state)
    assert info.is_accepted


@pytest.mark.slow
def test_blackjax_drives_a_sampler():
    util = pytest.importorskip("blackjax.util")
    last, (states, info) = util.run_inference_algorithm(
        KEY, gj.GHMALA(banana, 0.1, J), num_steps=20, initial_position=jnp.zeros(2)
    )
    np.testing.assert_array_equal(states.position[-1], last.position)
    assert info.is_accepted.mean() > 0.5


def hybrid(*arguments, **options):
    return gj.GHMALA(normal, 0.1, *arguments, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gj.MALA(normal, 0), "`step_size`.* 0"),
        (lambda: gj.MALA(normal, -0.1), "`step_size`.* -0.1"),
        (lambda: gj.MALA(normal, np.nan), "`step_size`.* nan"),
        (lambda: gj.MALA(normal, [0.1, 0.2]), "`step_size` must be one"),
        (lambda: gj.MALA(normal, "0.1"), "`step_size` must be a real number"),
        (lambda: gj.MALA(1.0, 0.1), "`logdensity_fn` must be a function"),
        (lambda: gj.MALA(normal, 0.1, jitter=2), "`jitter`.* 2"),
        (lambda: gj.MALA(normal, 0.1, jitter="0.1"), "`jitter`"),
        (lambda: gj.MALA(normal, 0.1, jitter=[0.1, 0.2]), "`jitter`"),
        (lambda: gj.MALA(normal, 0.1, truncation=5), "`truncation` must be a Truncation"),
        (lambda: gj.MALA(normal, 0.1, preconditioner=[1, -1]), "`preconditioner`.*positive"),
        (lambda: gj.MALA(normal, 0.1, preconditioner=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: gj.MALA(normal, 0.1, preconditioner=np.ones((2, 3))), r"shape \(2, 3\)"),
        (lambda: gj.GMALA(normal, 0.1, J, gj.Leapfrog()), "`proposal` must be a Proposal"),
        (lambda: hybrid([[0, 1], [1, 0]]), "skew-symmetric.*asymmetry.* 2"),
        (lambda: hybrid([[0, np.nan], [np.nan, 0]]), "`skew` must be finite"),
        (lambda: hybrid([[0, np.inf], [1, 0]]), "`skew` must be finite"),
        (lambda: hybrid(np.zeros((2, 3))), r"square.*\(2, 3\)"),
        (lambda: hybrid(laws.swirl), r"Field\(fn\)"),
        (lambda: hybrid(J, gj.Euler()), "`integrator` must be an Integrator"),
        (lambda: hybrid(J, num_substeps=0), "`num_substeps`.* 0"),
        (lambda: gj.Midpoint(gj.Picard), "`solver` must be a solver"),
        (lambda: gj.Picard(max_iterations=0), "`max_iterations`.* 0"),
        (lambda: gj.Exponential(-1), "`precision`.* -1"),
        (lambda: gj.Truncation(max_gradient=0), "`max_gradient`.* 0"),
        (lambda: gj.Truncation(max_potential=np.nan), "`max_potential`.* nan"),
        (lambda: gj.Truncation(max_potential=-np.inf), "`max_potential`.* -inf"),
        (lambda: gj.PlaneRotations(3, pairs=[(0, 1), (1, 2)]), "no index used twice"),
        (lambda: gj.PlaneRotations(4, [1, 2, 3]), "`strength`.* 2 planes"),
    ],
)
def test_a_bad_setting_is_refused_by_the_constructor(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


@pytest.mark.parametrize(
    ("logdensity_fn", "position", "message"),
    [
        (lambda x: -jnp.linalg.norm(x), [0, 0], r"gradient.*not finite.*chain 0.*x\[0\] = 0"),
        (lambda x: jnp.log(x).sum(), [1, -1], r"The log density is not finite \(nan\)"),
        (normal, {"a": 0, "b": [0, np.nan]}, r"position is not finite.*b\[1\]"),
        (lambda x: -(x**2), [0, 0], r"scalar.*\(2,\)"),
        (lambda x: -np.sum(np.square(x)), [0, 0], "traceable by JAX"),
        (lambda x: -x if x > 0 else x, 1, "traceable by JAX"),
        (lambda x: None, 1, "must return real numbers"),
        (normal, [1j, 0], "`position` must hold real numbers"),
        (normal, [[1, 2], [3]], "unequal length"),
        (normal, {}, "holds no numbers"),
        (normal, np.zeros(0), "holds no numbers"),
    ],
)
def test_a_bad_density_or_start_is_refused(logdensity_fn, position, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gj.MALA(logdensity_fn, 0.1).init(position)


@pytest.mark.parametrize(
    ("sampler", "message"),
    [
        (hybrid(np.zeros((3, 3))), "`skew` has size 3.* 2 coordinates"),
        (hybrid(gj.PlaneRotations(4)), "`skew` has size 4.* 2 coordinates"),
        (hybrid(gj.Field(jnp.sum)), "`skew` has size 1.* 2 coordinates"),
        (hybrid(J, preconditioner=[1, 1, 1]), "`preconditioner` has size 3.* 2 coordinates"),
        (gj.GHMALA(banana, 0.1, J, gj.Leapfrog()), "not separable.*Midpoint"),
        (hybrid(J, gj.Leapfrog(), truncation=gj.Truncation(max_potential=5)), "not separable"),
        (hybrid(J, gj.Leapfrog([[0], [2]])), "`blocks`.*indices 0 to 1"),
        (hybrid(J, gj.Leapfrog([[0, 1], []])), "within a block.*Midpoint"),
        (hybrid(gj.Field(laws.swirl), gj.Rotation()), "Rotation needs `skew` to be a matrix"),
        (hybrid(J, gj.ChangeOfVariables(jnp.sinh, jnp.tanh)), r"round-trip error.*reaches \d"),
        (hybrid(J, gj.ChangeOfVariables(jnp.sum, jnp.sinh)), "bijection.* 2 numbers to 1"),
    ],
)
def test_a_sampler_that_does_not_suit_its_target_is_refused_at_the_start(sampler, message):
    with pytest.raises(ValueError, match=message):
        sampler.init([0, 0])
