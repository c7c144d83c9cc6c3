"""Declared constraints give the right Jacobian, safe tails and plain refusals."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj

INF = np.inf
CASES = [
    (gj.Positive(), [0.3, 40.0]),
    (gj.Bounded(-2, 5), [-1.9, 1.5, 4.0]),
    (gj.Bounded(upper=3), [-7.0, 2.5]),
    (gj.Bounded([0, -INF, 1, -INF], [INF, 0, 1.5, INF]), [2.0, -3.0, 1.25, -8.0]),
    (gj.Simplex(), [[0.1, 0.2, 0.7], [0.5, 0.49, 0.01]]),
]


def flat(x):
    return 0.0


@pytest.mark.parametrize(("constraint", "start"), CASES, ids=repr)
def test_the_start_comes_back_and_the_jacobian_is_that_of_autodiff(constraint, start):
    model = gj.constrained(flat, start, constraint)
    z = model.initial_position
    free = slice(-1) if isinstance(constraint, gj.Simplex) else slice(None)

    def log_volume(z):
        jacobian = jax.jacfwd(lambda z: model.constrain(z)[..., free])(z)
        return jnp.linalg.slogdet(jacobian.reshape(z.size, z.size))[1]

    np.testing.assert_allclose(jax.jit(model.constrain)(z), start)
    ours, theirs = (jax.jit(jax.value_and_grad(f))(z) for f in (model.logdensity_fn, log_volume))
    np.testing.assert_allclose(ours[0], theirs[0])
    np.testing.assert_allclose(ours[1], theirs[1], atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_far_tails_stay_strictly_inside_and_slope_back(dtype):
    def logdensity(x):
        logs = jnp.log(x["unit"]), jnp.log1p(-x["unit"]), jnp.log(x["shifted"] - 1)
        return sum(logs) + 9 * jnp.log(x["p"]).sum() + jnp.log(x["scale"]) / (1 + x["scale"]) ** 0.5

    start = {"unit": 0.5, "shifted": 1.5, "p": np.array([0.5, 0.5]), "scale": 1.0}
    constraints = {
        "unit": gj.Bounded(0, 1),
        "shifted": gj.Bounded(1, 2),
        "p": gj.Simplex(),
        "scale": gj.Positive(),
    }
    model = gj.constrained(logdensity, jax.tree.map(dtype, start), constraints)
    evaluate = jax.jit(lambda z: (model.constrain(z), *jax.value_and_grad(model.logdensity_fn)(z)))
    for far in (-1e4, 1e4):
        with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
            x, value, gradient = evaluate({k: z + far for k, z in model.initial_position.items()})
        assert value.dtype == dtype and np.isfinite(value)
        assert 0 < x["unit"] < 1 < x["shifted"] < 2 and 0 < x["scale"] < INF
        assert np.all((x["p"] > 0) & (x["p"] < 1))
        assert all(np.all(np.isfinite(g) & (g * far < 0)) for g in gradient.values())


@pytest.mark.slow
def test_chains_find_the_means_of_gamma_beta_and_dirichlet_laws():
    counts = np.array([1.0, 2.0, 5.0])

    def logdensity(x):
        gamma = 2 * jnp.log(x["scale"]) - x["scale"]
        beta = jnp.log(x["share"]) + 2 * jnp.log1p(-x["share"])
        return gamma + beta + (counts - 1) @ jnp.log(x["p"]) - (x["free"] + 1) ** 2 / 2

    start = {"scale": 1, "share": 0.5, "p": [0.2, 0.3, 0.5], "free": 0}
    constraints = {"scale": gj.Positive(), "share": gj.Bounded(0, 1), "p": gj.Simplex()}
    model = gj.constrained(logdensity, start, constraints)
    positions = jax.tree.map(lambda z: np.stack([z] * 256), model.initial_position)
    sampler = gj.MALA(model.logdensity_fn, 0.2)
    result = gj.run(
        sampler, positions, key=0, num_steps=2000, burn_in=300, observable=model.constrain
    )
    for name, exact in {"scale": 3, "share": 0.4, "p": counts / 8, "free": -1}.items():
        assert np.all(abs(result.mean[name] - exact) < 4.5 * result.standard_error[name])


def test_constraints_name_subtrees_and_fields_and_nothing_that_only_looks_alike():
    class Pair(NamedTuple):
        low: float
        high: float

    start = {"a": {"u": 1.0, "v": 1.0}, "a.b": 1.0, "pair": Pair(1.0, 1.0)}
    model = gj.constrained(flat, start, {"a": gj.Positive(), "pair": {"high": gj.Positive()}})
    assert model.initial_position == {"a": {"u": 0, "v": 0}, "a.b": 1, "pair": Pair(1, 0)}


@pytest.mark.parametrize(
    ("start", "constraints", "message"),
    [
        ({"s": 0.0}, {"s": gj.Positive()}, "s = 0, outside"),
        ({"s": [1.0, np.nan]}, {"s": gj.Positive()}, r"s\[1\] = nan, outside"),
        ([0.5, 1.0], gj.Bounded(0, 1), r"x\[1\] = 1, .* between 0 and 1"),
        ([0.5, 0.6], gj.Simplex(), "sum to 1"),
        ([0.0, 1.0], gj.Simplex(), "positive entries"),
        (1.0, gj.Simplex(), "two or more"),
        ([0.5, 0.5], gj.Bounded([0, 0, 0], 1), r"shape \(3,\), but it has shape \(2,\)"),
        ({"sigma": 1.0}, {"sgima": gj.Positive()}, "'sgima', but .* holds sigma"),
    ],
)
def test_a_start_that_does_not_fit_its_constraint_is_refused(start, constraints, message):
    with pytest.raises(ValueError, match=message):
        gj.constrained(flat, start, constraints)


def test_empty_bounds_and_things_that_are_no_constraint_are_refused():
    for lower, upper in (1, 1), (np.nan, 1):
        with pytest.raises(ValueError, match="`lower` must be below `upper`"):
            gj.Bounded(lower, upper)
    with pytest.raises(TypeError, match=r"must hold Positive\(\)"):
        gj.constrained(flat, {"s": 1.0}, {"s": gj.Positive})


@pytest.mark.slow
def test_numpyros_constraints_give_the_known_means_beside_ours():
    dist = pytest.importorskip("numpyro.distributions")
    kinds = dist.constraints

    def density(p):
        normals = jnp.sum(p["sorted"] ** 2) + jnp.sum(p["centred"] ** 2)
        return dist.LKJCholesky(3, 2.0).log_prob(p["root"]) - normals / 2 - p["wait"]

    def observable(p):
        return jnp.array([p["sorted"][1], p["centred"][0] ** 2, p["root"][2, 0] ** 2, p["wait"]])

    start = {"sorted": [0, 1], "centred": [1, -1, 0], "root": np.eye(3), "wait": 1}
    constraints = {"sorted": kinds.ordered_vector, "centred": kinds.zero_sum(1)}
    constraints |= {"root": kinds.corr_cholesky, "wait": gj.Positive()}
    result = gj.sample(gj.constrained(density, start, constraints), observable=observable)
    assert np.all(abs(result.mean - [np.pi**-0.5, 2 / 3, 1 / 6, 1]) < 4.5 * result.standard_error)


def test_a_numpyro_constraint_has_its_jacobian_and_refuses_a_start_outside():
    kinds = pytest.importorskip("numpyro.distributions").constraints
    model = gj.constrained(lambda x: 0 * x[0], [1, 3], kinds.ordered_vector)
    np.testing.assert_allclose(model.constrain(model.initial_position), [1, 3])
    assert model.logdensity_fn(model.initial_position) == pytest.approx(np.log(2))
    with pytest.raises(ValueError, match=r"x = \[3. 1.\], outside"):
        gj.constrained(jnp.sum, [3, 1], kinds.ordered_vector)
    with pytest.raises(ValueError, match="no smooth map"):
        gj.constrained(jnp.sum, [3, 1], kinds.nonnegative_integer)
