"""Nine posteriors with temporal, spatial, correlated or heavy-tailed effects, as NumPyro models.

Unless a docstring says "simulated", the priors and data are those of the posteriordb model that it
names. Run them in float64.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.nn import log_sigmoid
from numpyro import factor, sample
from scipy import ndimage, special, stats

from benchmarks.large_posteriors import Data, normals

_GRID_STEP = 0.008  # Of local_level's log rates. It is below the least σ of the quadrature.


def flat(name: str, shape: tuple[int, ...] = (), support: Any = dist.constraints.real) -> Any:
    return sample(name, dist.ImproperUniform(support, (), shape))


def uk_drivers(data: Data) -> None:
    """state_space_stochastic_level_stochastic_seasonal: centred, with ordered scales."""
    y, n = data["y"], data["n"]
    reach = 3 * y.std(ddof=1)
    level = sample("level", dist.Uniform(y.mean() - reach, y.mean() + reach).expand([n]))
    season, slopes = flat("season", (n,)), flat("slopes", (2,))
    sigma = flat("sigma", (3,), dist.constraints.positive_ordered_vector)
    factor("sigma_prior", dist.StudentT(4).log_prob(sigma).sum())
    factor(
        "year",
        dist.Normal(0, sigma[0]).log_prob(sum(season[k : n - 11 + k] for k in range(12))).sum(),
    )
    factor("walk", dist.Normal(0, sigma[1]).log_prob(jnp.diff(level)).sum())
    sample(
        "y",
        dist.Normal(level + season + slopes[0] * data["x"] + slopes[1] * data["w"], sigma[2]),
        obs=y,
    )


def local_level(_: Data) -> None:
    """Simulated: 1000 counts whose log rate is a random walk, written centred."""
    counts = _walking_counts()
    level = sample("level", dist.GaussianRandomWalk(sample("sigma", dist.HalfNormal(0.5)), 1000))
    sample("counts", dist.Poisson(jnp.exp(sample("start", dist.Normal(0, 5)) + level)), obs=counts)


def local_level_means() -> np.ndarray:
    """Of its levels, log σ and start, by quadrature over log σ and a smoother on a grid."""
    log_sigmas, log_rates = np.linspace(-4.6, -2.2, 25), np.arange(-3, 4, _GRID_STEP)
    likelihoods = stats.poisson.pmf(_walking_counts()[:, None], np.exp(log_rates))
    heights, means = [], []
    for sigma in np.exp(log_sigmas):
        first = stats.norm.pdf(log_rates, 0, np.hypot(5, sigma))
        forward, height = _predictions(first, likelihoods, sigma)
        backward, _ = _predictions(np.ones_like(first), likelihoods[::-1], sigma)
        smoothed = forward * likelihoods * backward[::-1]
        path = smoothed @ log_rates / smoothed.sum(axis=1)
        start = path[0] * 25 / (25 + sigma**2)
        heights.append(height + np.log(sigma) + stats.norm.logpdf(sigma, 0, 0.5))
        means.append(np.append(path - start, [np.log(sigma), start]))
    return special.softmax(heights) @ np.array(means)


def _predictions(
    first: np.ndarray, likelihoods: np.ndarray, sigma: float
) -> tuple[np.ndarray, float]:
    """The law of each log rate given the counts before it, and the counts' log likelihood."""
    laws, height = [first], 0.0
    for likelihood in likelihoods:
        joint = laws[-1] * likelihood
        height += np.log(joint.sum())
        laws.append(ndimage.gaussian_filter1d(joint / joint.sum(), sigma / _GRID_STEP, truncate=8))
    return np.array(laws[:-1]), height


def _walking_counts() -> np.ndarray:
    rng = np.random.default_rng(0)
    return rng.poisson(np.exp(1 + np.cumsum(0.04 * rng.normal(size=1000))))


def bym2(data: Data) -> None:
    """bym2_offset_only: 1921 districts, each with a spatial and an independent effect."""
    rho, n = sample("rho", dist.Beta(0.5, 0.5)), data["N"]
    phi = flat("phi", (n,))
    jumps = phi[data["node1"] - 1] - phi[data["node2"] - 1]
    factor("neighbours", -0.5 * jnp.sum(jumps**2) - 0.5 * (phi.sum() / (0.001 * n)) ** 2)
    effect = jnp.sqrt(1 - rho) * normals("theta", n) + jnp.sqrt(rho / data["scaling_factor"]) * phi
    log_rate = (
        np.log(data["E"])
        + sample("beta0", dist.Normal())
        + effect * sample("sigma", dist.HalfNormal())
    )
    factor("y", (data["y"] * log_rate - jnp.exp(log_rate)).sum())


def correlated_slopes(_: Data) -> None:
    """Simulated: 60 subjects with three correlated effects each, written centred."""
    rng = np.random.default_rng(0)
    x = np.concatenate([np.ones((60, 8, 1)), rng.normal(size=(60, 8, 2))], axis=-1)
    truth = rng.normal(size=(60, 3)) @ np.array([[1, 0.3, 0], [0, 0.4, 0.1], [0, 0, 0.15]]) + [
        2,
        1,
        -1,
    ]
    y = np.einsum("snk,sk->sn", x, truth) + rng.normal(size=(60, 8))
    root = sample("tau", dist.HalfNormal().expand([3]))[:, None] * sample(
        "L", dist.LKJCholesky(3, 2)
    )
    beta = sample(
        "beta", dist.MultivariateNormal(normals("mu", 3, scale=5), scale_tril=root).expand([60])
    )
    sample(
        "y",
        dist.Normal(jnp.einsum("snk,sk->sn", x, beta), sample("sigma", dist.HalfNormal(2))),
        obs=y,
    )


def butterfly(data: Data) -> None:
    """multi_occupancy: two correlated effects for each of 50 species, 22 of them never seen."""
    counts = np.vstack([data["X"], np.zeros((data["S"] - data["n"], data["J"]))])
    scale, rho = (
        sample("scale", dist.HalfCauchy(2.5).expand([2])),
        2 * sample("rho", dist.Beta(2, 2)) - 1,
    )
    root = scale[:, None] * jnp.array([[1, 0], [rho, jnp.sqrt(1 - rho**2)]])
    effects = sample("effects", dist.MultivariateNormal(scale_tril=root).expand([data["S"]]))
    present, seen = (sample("mean", dist.Cauchy(0, 2.5).expand([2])) + effects).T[:, :, None]
    site = (
        log_sigmoid(present)
        + counts * log_sigmoid(seen)
        + (data["K"] - counts) * log_sigmoid(-seen)
    )
    site = jnp.where(counts > 0, site, jnp.logaddexp(site, log_sigmoid(-present)))
    omega = sample("omega", dist.Beta(2, 2))
    species = jnp.log(omega) + site.sum(axis=1)
    factor(
        "X", jnp.where(counts.any(axis=1), species, jnp.logaddexp(species, jnp.log1p(-omega))).sum()
    )


def robust_groups(_: Data) -> None:
    """Simulated: 100 groups of 1 to 6 readings; centred Student-t effects of softplus scale."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(100), rng.integers(1, 7, 100))
    y = 0.3 * rng.standard_t(3, 100)[group] + rng.normal(size=len(group))
    scale = jax.nn.softplus(sample("raw_scale", dist.Normal(0, 2)))
    effects = sample(
        "effects", dist.StudentT(3, sample("mu", dist.Normal(0, 5)), scale).expand([100])
    )
    sample("y", dist.Normal(effects[group], sample("sigma", dist.HalfNormal(2))), obs=y)


def latent_gp(_: Data) -> None:
    """Simulated: 50 counts under a centred Gaussian process of unknown amplitude and length."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 10, 50))
    counts, gaps = rng.poisson(np.exp(1 + np.sin(t))), np.abs(t[:, None] - t)
    r = np.sqrt(3) * gaps / sample("length", dist.LogNormal(0.5, 0.7))
    covariance = sample("amplitude", dist.HalfNormal(2)) ** 2 * (
        (1 + r) * jnp.exp(-r) + 1e-6 * np.eye(50)
    )
    f = sample("f", dist.MultivariateNormal(sample("mu", dist.Normal(0, 3)), covariance))
    sample("counts", dist.Poisson(jnp.exp(f)), obs=counts)


def small_horseshoe(_: Data) -> None:
    """Simulated: 100 rows and 30 regressors, 4 of which matter, under the plain horseshoe."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 30))
    y = x[:, :4] @ [2, -1, 0.5, 0.3] + rng.normal(size=100)
    scales = sample("tau", dist.HalfCauchy(0.1)) * sample("lambda", dist.HalfCauchy().expand([30]))
    sample(
        "y",
        dist.Normal(x @ (scales * normals("z", 30)), sample("sigma", dist.HalfNormal(2))),
        obs=y,
    )


def prophet(data: Data) -> None:
    """prophet: a trend with 25 change points under a Laplace prior, which has a kink."""
    t, changes, x = data["t"], data["t_change"], data["X"]
    delta = sample("delta", dist.Laplace(0, data["tau"]).expand([data["S"]]))
    trend = sample("m", dist.Normal(0, 5)) + sample("k", dist.Normal(0, 5)) * t
    trend += np.maximum(t[:, None] - changes, 0) @ delta
    beta = sample("beta", dist.Normal(0, data["sigmas"]))
    mean = trend * (1 + x @ (beta * data["s_m"])) + x @ (beta * data["s_a"])
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(0.5))), obs=data["y"])


MODELS = {
    "uk_drivers": (uk_drivers, "uk_drivers"),
    "local_level": (local_level, None),
    "bym2": (bym2, "traffic_accident_nyc"),
    "correlated_slopes": (correlated_slopes, None),
    "butterfly": (butterfly, "butterfly"),
    "robust_groups": (robust_groups, None),
    "latent_gp": (latent_gp, None),
    "small_horseshoe": (small_horseshoe, None),
    "prophet": (prophet, "rstan_downloads"),
}
