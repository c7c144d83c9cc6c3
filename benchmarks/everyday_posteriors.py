"""Six ordinary posteriors that are awkward to tune for, as NumPyro models.

Unless a docstring says otherwise, the data and the priors are those of the posteriordb model that
it names. Run them in float64.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample

from benchmarks.large_posteriors import Data, normals


def arma11(data: Data) -> None:
    """arma11: its errors explode for |theta| > 1, where half of all starts in (−2, 2) lie."""
    mu, phi, theta = (
        sample(name, dist.Normal(0, sd)) for name, sd in (("mu", 10), ("phi", 2), ("theta", 2))
    )
    y = data["y"]
    residuals = y - mu - phi * jnp.append(mu, y[:-1])
    errors = jax.lax.scan(lambda error, r: (r - theta * error,) * 2, 0.0, residuals)[1]
    factor("y", dist.Normal(0, sample("sigma", dist.HalfCauchy(2.5))).log_prob(errors).sum())


def gp_counts(data: Data) -> None:
    """gp_pois_regr: a Gaussian process under 11 counts, non-centred."""
    x = data["x"]
    rho, alpha = sample("rho", dist.Gamma(25, 4)), sample("alpha", dist.HalfNormal(2))
    covariance = alpha**2 * jnp.exp(-(((x[:, None] - x) / rho) ** 2) / 2) + 1e-10 * np.eye(len(x))
    sample(
        "k",
        dist.Poisson(jnp.exp(jnp.linalg.cholesky(covariance) @ normals("z", len(x)))),
        obs=data["k"],
    )


def falcons(data: Data) -> None:
    """GLMM_Poisson_model: a cubic trend and 40 yearly effects. Its rates start out enormous."""
    beta = sample("beta", dist.Uniform(-10, 10).expand([3]))
    trend = (
        sample("alpha", dist.Uniform(-20, 20)) + (data["year"][:, None] ** np.arange(1, 4)) @ beta
    )
    log_rate = trend + normals("eps", data["n"], scale=sample("sigma", dist.Uniform(0, 5)))
    factor("C", (data["C"] * log_rate - jnp.exp(log_rate)).sum())


def reaction_times(_: Data) -> None:
    """Simulated: 18 subjects on 10 days, with correlated non-centred effects, in raw units."""
    rng, days = np.random.default_rng(0), np.arange(10)
    y = (
        rng.normal(250, 25, (18, 1))
        + rng.normal(10, 6, (18, 1)) * days
        + rng.normal(0, 26, (18, 10))
    )
    root = sample("tau", dist.HalfNormal(50).expand([2]))[:, None] * sample(
        "L", dist.LKJCholesky(2, 2)
    )
    b = (
        sample("b", dist.Normal(np.array([250, 0]), np.array([100, 50])))
        + sample("z", dist.Normal().expand([18, 2])) @ root.T
    )
    sample(
        "y", dist.Normal(b[:, :1] + b[:, 1:] * days, sample("sigma", dist.HalfNormal(50))), obs=y
    )


def level_and_season(data: Data) -> None:
    """uk_drivers' data with our own priors: a centred random walk, a season and two regressors."""
    y, x = data["y"], np.column_stack([data["x"] - data["x"].mean(), data["w"]])
    level = sample(
        "level", dist.GaussianRandomWalk(sample("sigma_level", dist.HalfNormal(0.1)), len(y))
    )
    season = sample("season", dist.ZeroSumNormal(0.3, (12,)))[np.arange(len(y)) % 12]
    mean = sample("start", dist.Normal(y.mean())) + level + season + x @ normals("b", 2)
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(0.2))), obs=y)


def media_mix(_: Data) -> None:
    """Simulated: 156 weeks of sales under four channels, each with a decay and a saturation."""
    rng, week = np.random.default_rng(0), np.arange(156)
    spend = rng.gamma(2, 1, (156, 4)) * (rng.random((156, 4)) < [0.9, 0.6, 0.4, 0.8])
    lagged = np.stack(
        [np.pad(spend / spend.max(axis=0), ((lag, 0), (0, 0)))[:156] for lag in range(8)]
    )
    controls = np.column_stack(
        [week / 156, np.sin(2 * np.pi * week / 52), np.cos(2 * np.pi * week / 52)]
    )

    def media(xp: Any, decay: Any, saturation: Any, beta: Any) -> Any:
        weights = decay ** np.arange(8)[:, None]
        return (
            xp.tanh(
                saturation * (lagged * (weights / weights.sum(axis=0))[:, None]).sum(axis=0) / 2
            )
            @ beta
        )

    truth = np.array([[0.4, 0.2, 0.6, 0.3], [4, 3, 2, 5], [0.3, 0.2, 0.15, 0.05]])
    y = 0.3 + media(np, *truth) + controls @ [0.1, 0.05, 0.03] + rng.normal(0, 0.04, 156)
    priors = {"decay": dist.Beta(1, 3), "saturation": dist.Gamma(3, 1), "beta": dist.HalfNormal(2)}
    mean = media(jnp, *(sample(name, prior.expand([4])) for name, prior in priors.items()))
    mean += sample("intercept", dist.Normal(0, 2)) + controls @ normals("gamma", 3, scale=2)
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(2))), obs=y)


MODELS = {
    "arma11": (arma11, "arma"),
    "gp_counts": (gp_counts, "gp_pois_regr"),
    "falcons": (falcons, "GLMM_Poisson_data"),
    "reaction_times": (reaction_times, None),
    "level_and_season": (level_and_season, "uk_drivers"),
    "media_mix": (media_mix, None),
}
