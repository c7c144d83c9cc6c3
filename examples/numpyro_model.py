"""The eight schools as a NumPyro model. Needs the `numpyro` and `arviz` extras."""

import arviz as az
import numpy as np
import numpyro
import numpyro.distributions as dist

import gmala_jax as gj


def eight_schools(errors: np.ndarray, effects: np.ndarray) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", len(errors)):
        z = numpyro.sample("z", dist.Normal())
        theta = numpyro.deterministic("theta", mu + tau * z)
        numpyro.sample("effects", dist.Normal(theta, errors), obs=effects)


# Rubin (1981): the estimated effect of coaching at each school, and its standard error.
effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

result = gj.sample(gj.from_numpyro(eight_schools, errors, effects))
print(result.summary())

data = result.to_arviz()
print(az.summary(data, var_names=["mu", "tau"], kind="stats"))
is_best = data.posterior["theta"] == data.posterior["theta"].max("school")
print("The chance that each school is the best:", is_best.mean(["chain", "draw"]).values.round(2))
