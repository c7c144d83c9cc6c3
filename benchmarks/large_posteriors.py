"""Ten posteriors of the size and shape that users bring, as NumPyro models.

The priors and data are those of the posteriordb model named in each docstring. Run them in float64.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, sample

from benchmarks.posteriors import read_data

Data = dict[str, Any]


def normals(name: str, size: int, loc: Any = 0.0, scale: Any = 1.0) -> Any:
    return sample(name, dist.Normal(loc, scale).expand([size]))


def half_student_t(name: str, df: float, scale: float, shape: tuple[int, ...] = ()) -> Any:
    return sample(name, dist.FoldedDistribution(dist.StudentT(df, 0.0, scale)).expand(shape))


def radon_hierarchical(data: Data) -> None:
    """radon_hierarchical_intercept_centered: centred, with few observations a group."""
    sigma_alpha, sigma_y = (
        sample("sigma_alpha", dist.HalfNormal()),
        sample("sigma_y", dist.HalfNormal()),
    )
    alpha = normals("alpha", data["J"], sample("mu_alpha", dist.Normal(0, 10)), sigma_alpha)
    beta = normals("beta", 2, scale=10)
    mean = (
        alpha[data["county_idx"] - 1] + beta[0] * data["log_uppm"] + beta[1] * data["floor_measure"]
    )
    sample("log_radon", dist.Normal(mean, sigma_y), obs=data["log_radon"])


def radon_intercept_slope(data: Data) -> None:
    """radon_variable_intercept_slope_noncentered."""
    effects = []
    for name in ("alpha", "beta"):
        mu, sigma = (
            sample(f"mu_{name}", dist.Normal(0, 10)),
            sample(f"sigma_{name}", dist.HalfNormal()),
        )
        effects.append((mu + sigma * normals(f"{name}_raw", data["J"]))[data["county_idx"] - 1])
    mean = effects[0] + effects[1] * data["floor_measure"]
    sample(
        "log_radon", dist.Normal(mean, sample("sigma_y", dist.HalfNormal())), obs=data["log_radon"]
    )


def irt_2pl(data: Data) -> None:
    """irt_2pl: three hierarchies, and a product of parameters."""
    theta = normals("theta", data["J"], scale=sample("sigma_theta", dist.HalfCauchy(2)))
    a = sample("a", dist.LogNormal(0, sample("sigma_a", dist.HalfCauchy(2))).expand([data["I"]]))
    b = normals(
        "b", data["I"], sample("mu_b", dist.Normal(0, 5)), sample("sigma_b", dist.HalfCauchy(2))
    )
    sample("y", dist.Bernoulli(logits=a[:, None] * (theta - b[:, None])), obs=data["y"])


def election88(data: Data) -> None:
    """election88_full: five crossed hierarchies, some of four groups, and a costly gradient."""
    beta = normals("beta", 5, scale=100)
    black, female = data["black"], data["female"]
    logits = (
        beta[0]
        + beta[1] * black
        + beta[2] * female
        + beta[3] * data["v_prev_full"]
        + beta[4] * black * female
    )
    for name in ("age", "edu", "age_edu", "state", "region_full"):
        effect = normals(
            name, data[f"n_{name}"], scale=sample(f"sigma_{name}", dist.Uniform(0, 100))
        )
        logits += effect[data[name] - 1]
    sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


def seeds(data: Data) -> None:
    """seeds_centered_model: a small funnel."""
    alpha = normals("alpha", 4)
    c = normals("c", data["I"], scale=sample("sigma", dist.HalfCauchy()))
    x1, x2 = data["x1"], data["x2"]
    logits = alpha[0] + alpha[1] * x1 + alpha[2] * x2 + alpha[3] * x1 * x2 + c - c.mean()
    sample("n", dist.Binomial(data["N"], logits=logits), obs=data["n"])


def accel_gp(data: Data) -> None:
    """accel_gp: two Gaussian processes in a spectral basis. NUTS diverges on it."""

    def process(name: str, basis: Any, frequencies: Any) -> Any:
        amplitude = half_student_t(f"sd_{name}", 3, 36)
        length = sample(f"length_{name}", dist.InverseGamma(1.124909, 0.0177))
        scales = (
            amplitude
            * jnp.sqrt(jnp.sqrt(2 * jnp.pi) * length)
            * jnp.exp(-((length * frequencies[:, 0]) ** 2) / 4)
        )
        return basis @ (scales * normals(f"z_{name}", len(frequencies)))

    mean = sample("intercept", dist.StudentT(3, -13, 36)) + process(
        "mean", data["Xgp_1"], data["slambda_1"]
    )
    log_sigma = sample("intercept_sigma", dist.StudentT(3, 0, 10))
    log_sigma += process("sigma", data["Xgp_sigma_1"], data["slambda_sigma_1"])
    sample("Y", dist.Normal(mean, jnp.exp(log_sigma)), obs=data["Y"])


def hmm_example(data: Data) -> None:
    """hmm_example: four parameters and a sequential gradient."""
    log_transition = jnp.log(sample("theta", dist.Dirichlet(jnp.ones(2)).expand([2])))
    mu = sample("mu", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
    factor("mu_prior", dist.Normal(jnp.array([3.0, 10.0])).log_prob(mu).sum())
    emissions = dist.Normal(mu).log_prob(data["y"][:, None])

    def forward(joint: Any, emission: Any) -> Any:
        return jax.nn.logsumexp(joint[:, None] + log_transition, axis=0) + emission, None

    factor("y", jax.nn.logsumexp(jax.lax.scan(forward, emissions[0], emissions[1:])[0]))


def horseshoe(data: Data) -> None:
    """logistic_regression_rhs on the ovarian data: a scale for each of 1536 coefficients."""
    tau = half_student_t("tau", data["nu_global"], 2 * data["scale_global"])
    local = half_student_t("lambda", data["nu_local"], 1.0, (data["d"],))
    slab = data["slab_scale"] ** 2 * sample(
        "caux", dist.InverseGamma(data["slab_df"] / 2, data["slab_df"] / 2)
    )
    beta = normals("z", data["d"]) * tau * local * jnp.sqrt(slab / (slab + (tau * local) ** 2))
    logits = sample("beta0", dist.Normal(0, data["scale_icept"])) + data["x"] @ beta
    sample("y", dist.Bernoulli(logits=logits), obs=data["y"])


def stochastic_volatility(_: Data) -> None:
    """Not from posteriordb: 1000 simulated returns with a non-centred AR(1) log variance."""

    def latent(mu: Any, phi: Any, sigma: Any, noise: Any) -> Any:
        first = noise[0] / jnp.sqrt(1 - phi**2)
        rest = jax.lax.scan(lambda h, e: (phi * h + e,) * 2, first, noise[1:])[1]
        return mu + sigma * jnp.append(first, rest)

    with jax.ensure_compile_time_eval():
        noise = np.random.default_rng(0).normal(size=(2, 1000))
        returns = jnp.exp(latent(-1.0, 0.95, 0.25, jnp.asarray(noise[0])) / 2) * noise[1]
    phi = 2 * sample("persistence", dist.Beta(20, 1.5)) - 1
    h = latent(
        sample("mu", dist.Normal(0, 5)),
        phi,
        sample("sigma", dist.HalfCauchy(2)),
        normals("noise", 1000),
    )
    sample("returns", dist.Normal(0, jnp.exp(h / 2)), obs=returns)


MODELS = {
    "seeds": (seeds, "seeds_data"),
    "radon_hierarchical": (radon_hierarchical, "radon_mn"),
    "radon_intercept_slope": (radon_intercept_slope, "radon_mn"),
    "radon_all": (radon_hierarchical, "radon_all"),
    "irt_2pl": (irt_2pl, "irt_2pl"),
    "election88": (election88, "election88"),
    "hmm_example": (hmm_example, "hmm_example"),
    "stochastic_volatility": (stochastic_volatility, None),
    "accel_gp": (accel_gp, "mcycle_gp"),
    "horseshoe": (horseshoe, "ovarian"),
}


def with_data(model: Callable[[Data], None], source: str | None, clone: Path) -> Callable[[], None]:
    """Give a model of `MODELS` the data that it names, from a clone of posteriordb."""
    data = read_data(source, clone) if source else {}
    return partial(model, {k: np.array(v) if isinstance(v, list) else v for k, v in data.items()})
