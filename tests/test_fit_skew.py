"""`fit_skew`: its prediction, its search, the chains that it gives, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import gmala_jax as gj
from gmala_jax._density.types import PyTree
from gmala_jax._kernels.skew_fit import best_skew
from gmala_jax._kernels.skew_variance import Moments, predicted_variance


class Gaussian:
    """A rotated one, with exact draws and the diffusion's exact asymptotic variances."""

    def __init__(self, dimension, count=1000):
        rng = np.random.default_rng(0)
        axes = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
        sds = np.linspace(0.5, 3, dimension)
        self.covariance, self.precision = axes * sds**2 @ axes.T, axes / sds**2 @ axes.T
        self.draws = rng.normal(size=(count, dimension)) * sds @ axes.T
        self.gradients, self.identity = -self.draws @ self.precision, np.eye(dimension)

    def logdensity(self, x):
        return -x @ (self.precision.astype(x.dtype) @ x) / 2

    def linear_variance(self, skew, weights):
        b = self.covariance @ weights
        return 2 * np.sum(b * np.linalg.solve(self.identity + skew, b))

    def quadratic_variance(self, skew, form):
        drift = (self.identity + skew) @ self.precision
        solution = linalg.solve_continuous_lyapunov(drift.T, form)
        return 4 * np.trace(solution @ self.covariance @ form @ self.covariance)


def planes(dimension, strength=2.0):
    return np.array(jax.vmap(gj.PlaneRotations(dimension, strength))(jnp.eye(dimension))).T


def size(skew, gradients):
    fisher = gradients.T @ gradients / len(gradients)
    return np.trace(skew @ fisher @ skew.T @ fisher)


def square(x):
    return x @ x


def predict(z, g, values, skew):
    moments = Moments.of(z - z.mean(axis=0), g, (values - values.mean())[:, None])
    white = moments.whitening
    return predicted_variance(white.T @ (np.eye(len(skew)) + skew) @ white, moments)[0]


FIVE = Gaussian(5)


def fit(
    positions: PyTree = FIVE.draws, observable=jnp.sum, strength=2.0, logdensity=FIVE.logdensity
):
    return gj.fit_skew(logdensity, positions, observable, strength=strength)


def test_a_linear_observable_on_a_gaussian_is_predicted_exactly_from_few_draws():
    z, g = FIVE.draws[:20], FIVE.gradients[:20]
    exact = FIVE.linear_variance(planes(5), np.ones(5))
    assert predict(z, g, z.sum(axis=1), planes(5)) == pytest.approx(exact)


def test_a_quadratic_observable_is_predicted_within_its_standard_error():
    target = Gaussian(5, 400_000)
    parts = zip(np.split(target.draws, 20), np.split(target.gradients, 20), strict=True)
    predictions = [predict(z, g, np.sum(z**2, axis=1), planes(5)) for z, g in parts]
    error = np.std(predictions, ddof=1) / np.sqrt(20)
    assert abs(np.mean(predictions) - target.quadratic_variance(planes(5), np.eye(5))) < 4 * error
    assert abs(np.mean(predictions) - target.quadratic_variance(0, np.eye(5))) > 8 * error


def test_the_gradient_of_the_prediction_matches_differences():
    rng = np.random.default_rng(0)
    halves, turn, change = rng.normal(size=(2, 4, 4)), *rng.normal(size=(2, 4, 4))
    moments = Moments(np.eye(4), rng.normal(size=(4, 3)), halves + halves.mT)
    drift = np.diag([0.1, 1, 2, 30]) + turn - turn.T
    above, below = (predicted_variance(drift + e * change, moments)[0] for e in (1e-5, -1e-5))
    slope = np.sum(predicted_variance(drift, moments)[1] * change)
    assert slope == pytest.approx((above - below) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("dimension", [3, 5, 10])
def test_the_skew_is_as_large_as_the_planes_and_has_a_smaller_variance(dimension):
    target, rival = Gaussian(dimension), planes(dimension)
    for observable, variance, argument in (
        (jnp.sum, target.linear_variance, np.ones(dimension)),
        (square, target.quadratic_variance, target.identity),
        (lambda x: x, target.linear_variance, np.diag(np.diag(target.covariance) ** -0.5)),
    ):
        skew = fit(target.draws, observable, logdensity=target.logdensity)
        assert isinstance(skew, np.ndarray) and np.array_equal(skew, -skew.T)
        assert size(skew, target.gradients) == pytest.approx(size(rival, target.gradients))
        assert variance(skew, argument) < variance(rival, argument)


def test_the_search_finds_the_known_best_skew_of_a_round_gaussian():
    """All of the strength goes to one plane through the observable's direction."""
    z = np.random.default_rng(0).normal(size=(500, 6))
    z = (z - z.mean(axis=0)) @ linalg.inv(linalg.sqrtm(np.cov(z.T, bias=True)))
    skew = best_skew(z, -z, z[:, 0], 2.0)
    assert 2 * np.linalg.inv(np.eye(6) + skew)[0, 0] == pytest.approx(2 / (1 + 3 * 4), rel=1e-3)


def test_many_quadratic_outputs_gain_through_their_sketch():
    target = Gaussian(10, 4000)
    skew = best_skew(target.draws, target.gradients, target.draws**2, 2.0)
    forms = [np.diag(row) for row in target.identity / np.diag(target.covariance)]
    fitted, rival = (
        sum(target.quadratic_variance(j, form) for form in forms) for j in (skew, planes(10))
    )
    assert fitted < rival


@pytest.mark.parametrize(
    "kind", [gj.GMALA, pytest.param(gj.GHMALA, marks=pytest.mark.slow)], ids=["GMALA", "GHMALA"]
)
def test_real_chains_gain_five_times_for_a_linear_observable_and_stay_exact(kind):
    target, num_chains = Gaussian(10), 128
    options = {"key": 0, "num_steps": 2000, "observable": jnp.sum}
    fitted, rival = (
        gj.run(kind(target.logdensity, 0.04, skew), target.draws[:num_chains], **options)
        for skew in (fit(target.draws, logdensity=target.logdensity), planes(10))
    )
    error = np.sqrt(4 / num_chains)  # That of the logarithm of a ratio of two variances.
    assert np.log(rival.asymptotic_variance / fitted.asymptotic_variance) > np.log(5) + 3 * error
    assert abs(fitted.mean) < 4 * fitted.standard_error


def test_a_second_fit_gives_the_same_bits_and_compiles_nothing(compilations):
    first = fit(observable=square)
    compilations.clear()
    assert np.array_equal(fit(observable=square), first) and not compilations


@pytest.mark.parametrize(("dimension", "strength"), [(1, 2.0), (2, 2.0), (5, 0.0)])
def test_where_there_is_no_choice_the_skew_is_that_of_the_planes(dimension, strength):
    target = Gaussian(dimension)
    skew = fit(target.draws, strength=strength, logdensity=target.logdensity)
    assert np.array_equal(skew, planes(dimension, strength))


def test_pytrees_give_the_skew_of_their_flat_vectors():
    def flat(tree):
        return jnp.concatenate([tree["a"][None], tree["b"].ravel()])

    def observable(tree):
        return {"sum": flat(tree).sum(), "others": (tree["a"] > 0, 3.0)}

    trees = {"b": FIVE.draws[:, 1:].reshape(-1, 2, 2), "a": FIVE.draws[:, 0]}
    skew = fit(trees, observable, logdensity=lambda tree: FIVE.logdensity(flat(tree)))
    values = np.column_stack([FIVE.draws[:, 0] > 0, FIVE.draws.sum(axis=1)])
    np.testing.assert_allclose(skew, best_skew(FIVE.draws, FIVE.gradients, values, 2.0), atol=1e-3)


def test_a_models_observable_takes_its_constrained_values():
    model = gj.Model(FIVE.logdensity, np.zeros(5), lambda z: {"rates": jnp.exp(z)})
    skew = fit(observable=lambda values: jnp.log(values["rates"]).sum(), logdensity=model)
    np.testing.assert_allclose(skew, fit(), atol=1e-3)


@pytest.mark.parametrize("has_x64", [False, True])
def test_float32_under_strict_rules_is_as_good_as_float64(has_x64):
    with (
        jax.enable_x64(has_x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        skew = fit(FIVE.draws.astype(np.float32), lambda x: x.sum() + 1e4)
    single, double = (FIVE.linear_variance(j, np.ones(5)) for j in (skew, fit()))
    assert single == pytest.approx(double, rel=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("exponent", [3, 9])
def test_scales_far_apart_keep_the_size(exponent):
    scales = np.logspace(-exponent, exponent, 5)
    z, g = FIVE.draws * scales, FIVE.gradients / scales
    skew = best_skew(z, g, 1e200 * np.sum(z**2, axis=1), 2.0)
    assert size(skew, g) == pytest.approx(size(planes(5), g))


def spoiled(rows, value):
    rows = rows.copy()
    rows[7, 2] = value
    return rows


@pytest.mark.filterwarnings("error")
def test_rows_that_tell_nothing_leave_the_planes():
    z, g = FIVE.draws, FIVE.gradients
    for rows in (
        (z[:9], g[:9], z[:9]),
        (np.ones_like(z), g, z),
        (np.resize(z[:3], z.shape), g, z),
        (z, np.zeros_like(g), z),
        (z, spoiled(g, np.nan), z),
        (z, g, spoiled(z, np.inf)),
        (z, g, np.ones(len(z), bool)),
    ):
        assert np.array_equal(best_skew(*rows, 2.0), planes(5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"strength": s}, "`strength` must be one") for s in (-1, np.nan, np.inf, [1, 2])),
        ({"positions": FIVE.draws[:8]}, "too few draws: 8, .* at least 10.*keep_every"),
        ({"positions": FIVE.draws.reshape(4, -1, 5)}, "merge their axes"),
        ({"positions": (FIVE.draws, FIVE.draws[:9])}, "one position for each draw"),
        ({"positions": np.ones((50, 5))}, r"x\[0\] is the same in all"),
        ({"positions": np.resize(FIVE.draws[:4], (50, 5))}, "span fewer than its 5"),
        ({"positions": spoiled(FIVE.draws, np.nan)}, r"1 of 1000 draws: at draw 7, x\[2\] is nan"),
        ({"logdensity": lambda x: jnp.log(x).sum()}, "log density is not finite.*support"),
        (
            {"positions": spoiled(FIVE.draws, 0), "logdensity": lambda x: -jnp.sqrt(x**2).sum()},
            r"gradient .* at draw 7, x\[2\]",
        ),
        ({"logdensity": lambda x: -square(x[1:])}, "flat"),
        ({"logdensity": lambda x: -(x**2)}, "must return a scalar"),
        ({"observable": lambda x: {"root": jnp.sqrt(x[0])}}, "`observable` is not finite.*root"),
        ({"observable": lambda x: x[0] > 100}, "constant.*rare event"),
        ({"observable": lambda x: jax.nn.softmax(x).sum()}, "constant"),
    ],
)
def test_bad_values_are_refused_with_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit(**arguments)


def test_a_missing_observable_and_a_traced_call_are_refused():
    with pytest.raises(TypeError, match="`observable` must be a function"):
        fit(observable=None)
    for call in (
        jax.jit(fit),
        lambda: jax.vmap(fit)(FIVE.draws[None]),
        lambda: jax.grad(lambda strength: fit(strength=strength).sum())(1.0),
    ):
        with pytest.raises(TypeError, match="`fit_skew` cannot be traced"):
            call()
