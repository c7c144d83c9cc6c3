"""Densities whose gradient fails, that have no Hessian, or that cannot be asked just anywhere."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.ode import odeint

import gmala_jax as gj
from tests import laws
from tests.long_runs import finish, start_script

LIMIT = 4.5
SKEW = [[0, 1], [-1, 0]]

pytestmark = pytest.mark.filterwarnings("ignore::gmala_jax.SamplingWarning")


def codes(result):
    return [warning.code for warning in result.warnings]


def assert_mean(result, mean):
    assert np.all(np.abs(result.mean - np.asarray(mean)) < LIMIT * result.standard_error)


def nan_below(edge, x):
    """Next to nothing, with a gradient that is NaN below `edge`."""
    return 1e-9 * jnp.where(x > edge, jnp.sqrt(x - edge), 0)


@pytest.mark.fires("nonfinite_gradient")
def test_sample_crosses_where_the_gradient_is_nan_and_says_where_that_is():
    def density(p):
        return -(p["a"] ** 2 + p["b"] ** 2) / 2 + nan_below(0, p["b"])

    result = gj.sample(density, {"a": 1.0, "b": 1.0})
    assert abs(result.mean["b"]) < LIMIT * result.standard_error["b"]
    assert codes(result) == ["nonfinite_gradient"]
    assert re.search(r"infinite in b where .* at b = -[\d.e-]+, a = .*jnp.where", *result.warnings)


def test_tune_warns_of_a_nan_gradient_and_returns_starts_that_run_accepts():
    with pytest.warns(RuntimeWarning, match="gradient is NaN"):
        sampler, positions = gj.tune(lambda x: -(x**2) / 2 + nan_below(0, x), 1.0)
    assert_mean(gj.run(sampler, positions, key=0, num_steps=300, burn_in=100), 0)


@pytest.mark.parametrize(
    "build",
    [
        lambda f: gj.MALA(f, 0.3),
        lambda f: gj.GMALA(f, 0.3, 2 * np.array(SKEW)),
        laws.slow(lambda f: gj.GMALA(f, 0.3, 2 * np.array(SKEW), gj.Linearized())),
        laws.slow(lambda f: gj.GHMALA(f, 0.3, 2 * np.array(SKEW), preconditioner=[1, 2])),
    ],
)
def test_every_sampler_stays_exact_across_a_nan_gradient(build):
    law = laws.banana(2)
    sampler = build(lambda x: law.logdensity_fn(x) + nan_below(0, x[0]))
    state, _ = laws.evolve(sampler, law, np.float64)
    assert laws.joint_discrepancy(law, state) < 1


def test_a_nan_gradient_that_chains_never_get_into_is_still_reported():
    def density(x):  # All of g fails at once, and a random walk is refused in 200 dimensions.
        return -jnp.sum(x**2) / 2 + nan_below(-1, x[0] + 0 * x.sum())

    starts = np.abs(np.random.default_rng(0).normal(size=(32, 200)))
    result = gj.run(
        gj.GMALA(density, 2.0, gj.PlaneRotations(200), gj.Exponential()),
        starts,
        key=0,
        num_steps=100,
        keep_every=1,
    )
    assert result.draws[..., 0].min() > -1
    assert "nonfinite_gradient" in codes(result)


@pytest.mark.parametrize(
    "density",
    [
        lambda x: jnp.where(x > 0, 1e-9 * jnp.sqrt(x) - x, -jnp.inf),
        lambda x: jnp.where(x > 0, -x, -1e4) - 1e-9 * jnp.where(x > 0, jnp.sqrt(x), 0),
    ],
)
def test_a_nan_gradient_where_there_is_no_mass_is_no_fault(density):
    starts = np.random.default_rng(0).gamma(1.3, size=64)
    result = gj.run(gj.MALA(density, 0.3), starts, key=0, num_steps=2000, burn_in=200)
    assert result.nonfinite_rate > 0.05 and result.warnings == ()


def first_derivatives_only(through_host):
    """A Gaussian with mean 1, as outside code gives it: a value and a gradient."""

    def gradient(x):
        if through_host:
            return jax.pure_callback(lambda x: 1 - x, x, x, vmap_method="expand_dims")
        return 1 - x

    fn = jax.custom_vjp(lambda x: -jnp.sum((x - 1) ** 2) / 2)
    fn.defvjp(lambda x: (fn(x), gradient(x)), lambda g, dy: (dy * g,))
    return fn


@pytest.mark.slow
@pytest.mark.parametrize("through_host", [False, True])
@pytest.mark.parametrize("kind", [gj.GMALA, gj.GHMALA])
def test_the_default_solver_needs_no_second_derivatives(kind, through_host):
    sampler = kind(first_derivatives_only(through_host), 0.4, SKEW)
    result = gj.run(sampler, np.ones((64, 2)), key=0, num_steps=200, burn_in=20)
    assert_mean(result, 1)
    assert result.solver_failure_rate < 0.01
    assert sampler.step(jax.random.key(0), sampler.init(np.ones(2)))[1].acceptance_rate > 0


@pytest.mark.slow
def test_sample_needs_no_second_derivatives():
    assert_mean(gj.sample(first_derivatives_only(False), np.zeros(2), precondition=False), 1)


@pytest.mark.parametrize(
    ("proposal", "remedy"), [(gj.Midpoint(gj.Newton()), "Anderson"), (gj.Linearized(), "Midpoint")]
)
def test_a_move_that_needs_second_derivatives_says_so(proposal, remedy):
    with pytest.raises(ValueError, match=f"needs second derivatives.*Use {remedy}"):
        gj.GMALA(first_derivatives_only(False), 0.4, SKEW, proposal).init(np.ones(2))


TIMES = np.linspace(0, 4, 12)
READINGS = 5 * np.exp(-0.7 * TIMES) + 0.1 * np.random.default_rng(0).normal(size=12)


def decay(solve):
    """x holds the log rate and the log amount."""
    return lambda x: -jnp.sum((solve(*jnp.exp(x)) - READINGS) ** 2) / 0.02 - jnp.sum(x**2) / 2


def by_formula(rate, amount):
    return amount * jnp.exp(-rate * TIMES)


def by_odeint(rate, amount):
    return odeint(lambda y, t, k: -k * y, amount, TIMES, rate)


def by_diffrax(rate, amount, **options):
    import diffrax

    term, saves = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)
    options |= {"saveat": saves, "stepsize_controller": diffrax.PIDController(1e-6, 1e-6)}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 4, 0.1, amount, rate, **options).ys


def decay_mean():
    grid = np.mgrid[-0.8:0.1:300j, 1.4:1.8:300j].reshape(2, -1).T
    return jax.nn.softmax(jax.vmap(decay(by_formula))(grid)) @ grid


@pytest.mark.parametrize(("key", "precondition"), [(0, True), (1, True), laws.slow(2, False)])
def test_warm_up_asks_for_no_point_far_beyond_the_prior(key, precondition):
    asked = []

    def density(x):
        y = jax.lax.stop_gradient(x)
        note = jax.pure_callback(
            lambda y: asked.append(y.max()) or 0 * y, y, y, vmap_method="expand_dims"
        )
        return decay(by_formula)(x + note)

    result = gj.sample(density, np.zeros(2), key=key, precondition=precondition, method="gmala")
    assert_mean(result, decay_mean())
    assert max(asked) < 8  # There an explicit solver takes about 4000 steps.


@pytest.mark.slow
@pytest.mark.parametrize("solve", [by_odeint, by_diffrax])
def test_an_ode_likelihood_is_sampled_from_zeros(solve):
    result = gj.sample(decay(solve), np.zeros(2))
    assert result.warnings == ()
    assert_mean(result, decay_mean())


@pytest.mark.slow
def test_a_solver_that_raises_gets_the_remedy():
    density = decay(lambda *x: by_diffrax(*x, max_steps=16))
    with pytest.raises(Exception, match=r"(?s)-jnp.inf.*throw=False.*maximum number of solver"):
        gj.sample(density, np.zeros(2))


GAUSSIAN_PROCESS = """
import jax, jax.numpy as jnp, numpy as np, gmala_jax as gj

t = np.linspace(0, 1, 60)

def density(x):
    covariance = jnp.exp(x[0] - (t[:, None] - t) ** 2 * jnp.exp(x[1])) + 0.1 * np.eye(60)
    return jax.scipy.stats.multivariate_normal.logpdf(np.sin(5 * t), 0 * t, covariance) - x @ x / 2

state = gj.run(gj.MALA(density, 0.1), np.zeros((64, 2)), key=0, num_steps=100).state
np.testing.assert_allclose(state.logdensity, jax.lax.map(density, state.position))
assert len(np.unique(state.logdensity)) == 64
dense = gj.GMALA(lambda x: -x @ x / 2, 2.0, np.zeros((100, 100)), gj.Exponential())
assert gj.run(dense, np.zeros((32, 100)), key=0, num_steps=50).acceptance_rate > 0.99

dense = gj.GMALA(lambda x: -x @ x / 2, 2.0, np.zeros((4, 4)), gj.Exponential())
step = jax.jit(jax.vmap(lambda key: dense.step(key, dense.init(np.zeros(4), key))[1]))
for seed in range(20):
    assert step(jax.random.split(jax.random.key(seed), 50_000)).acceptance_rate.mean() > 0.99
"""


@pytest.mark.slow
def test_a_factorisation_for_each_chain_does_not_deadlock():
    finish(start_script(GAUSSIAN_PROCESS))  # In a process that can be ended if it does.


DESIGN = np.arange(40, dtype=np.float32).reshape(10, 4)


def precisions(density):
    sampler = gj.MALA(density, 0.1)
    step = jax.jit(lambda key, x: sampler.step(key, sampler.init(x)))
    exported = jax.export.export(step, platforms=["cuda"])(jax.random.key(0), DESIGN[0])
    products = re.findall(r"stablehlo.dot_general.*", exported.mlir_module())
    assert products
    return {(re.findall(r"precision = \[(\w+)", line) or ["DEFAULT"])[0] for line in products}


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, jax.checkpoint])
def test_matrix_products_have_the_highest_precision(wrap):
    product = wrap(lambda b: DESIGN @ b)
    product(DESIGN[0])  # JAX may have traced it before.
    assert precisions(lambda b: -jnp.sum(product(b) ** 2)) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_is_kept():
    assert precisions(lambda b: -jnp.sum(jnp.dot(DESIGN, b, precision="high") ** 2)) == {"HIGH"}
    with jax.default_matmul_precision("bfloat16"):
        assert precisions(lambda b: -jnp.sum((DESIGN @ b) ** 2)) == {"DEFAULT"}


TABLE = pd.DataFrame({"y": [1.0, 2.0]})
GROUPS = np.array([0, 2, 1])


@pytest.mark.parametrize(
    ("density", "message"),
    [
        (lambda x: -jnp.sum((TABLE["y"] - x[0]) ** 2), "pandas column.*to_numpy"),
        (lambda x: -jnp.sum((x[0] - TABLE["y"]) ** 2), "pandas column.*to_numpy"),
        (lambda x: -jnp.dot(TABLE["y"], x[:2]), "pandas column.*to_numpy"),
        (lambda x: jax.scipy.stats.norm.logpdf(TABLE["y"], x[0]).sum(), "pandas column"),
        (lambda x: -x[: int(jnp.asarray(GROUPS).max())].sum(), r"int\(g.max\(\)\).*NumPy array"),
        (lambda x: -x[x > 0].sum(), "mask.*jnp.where"),
        (lambda x: -x.sum() if x[0] > 0 else x.sum(), "branches in Python"),
    ],
)
def test_a_density_that_cannot_be_traced_is_told_the_real_cause(density, message):
    with pytest.raises(TypeError, match=message):
        gj.sample(density, np.zeros(3))


def test_the_remedies_for_a_column_and_for_a_size_work():
    def density(x):
        return -jnp.sum((jnp.asarray(TABLE["y"].to_numpy()) - x[: int(GROUPS.max())]) ** 2)

    assert gj.MALA(density, 0.1).init(np.zeros(3)).logdensity == -5


@pytest.mark.parametrize("leaf", ["tanh", jnp.tanh, object()])
def test_a_leaf_that_is_not_a_number_is_named(leaf):
    with pytest.raises(TypeError, match=r"initial_position\['layer'\]\['activation'\]"):
        gj.sample(lambda p: 0.0, {"layer": {"weight": np.zeros(2), "activation": leaf}})


@pytest.mark.slow
@pytest.mark.parametrize("proposal", [gj.Midpoint(), gj.Linearized()], ids=["Newton", "Linearized"])
def test_a_place_where_only_the_hessian_is_nan_is_no_wall(proposal):
    def logdensity(x):
        return -x @ x / 2 + 1e-9 * jnp.maximum(x[0], 0) ** 1.5

    assert np.isnan(jax.hessian(logdensity)(-np.ones(2))).any()
    sampler = gj.GMALA(logdensity, 0.3, gj.PlaneRotations(2, 2), proposal)
    result = gj.run(sampler, np.ones((128, 2)), key=0, num_steps=500, burn_in=100)
    assert result.warnings == ()
    assert np.all(np.abs(result.mean) < 4.5 * result.standard_error)
