"""The effect of coaching in eight schools (Rubin, 1981), in its non-centred form.

    gmala compare examples/eight_schools.py:logdensity --step-size 0.2 --alpha 1
    gmala sample examples/eight_schools.py:logdensity

Both give mu ≈ 4.4 and tau ≈ 3.6. The commands find `initial_position` and `observable` by name.
"""

import jax
import jax.numpy as jnp
from jax.scipy import stats

import gmala_jax as gj

Position = dict[str, jax.Array]

effects = jnp.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
errors = jnp.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])

initial_position = {"mu": 0.0, "log_tau": 0.0, "z": jnp.zeros(8)}


def logdensity(position: Position) -> jax.Array:
    """mu ~ N(0, 5²), tau ~ half-Cauchy(5), z ~ N(0, I), effects ~ N(mu + tau·z, errors²)."""
    mu, log_tau, z = position["mu"], position["log_tau"], position["z"]
    tau = jnp.exp(log_tau)
    prior = (
        stats.norm.logpdf(mu, 0, 5) + stats.cauchy.logpdf(tau, 0, 5) + stats.norm.logpdf(z).sum()
    )
    likelihood = stats.norm.logpdf(effects, mu + tau * z, errors).sum()
    return prior + likelihood + log_tau  # The last term is the Jacobian of the exponential.


def observable(position: Position) -> Position:
    return {"mu": position["mu"], "tau": jnp.exp(position["log_tau"])}


if __name__ == "__main__":
    print(gj.sample(logdensity, initial_position, observable=observable).summary())
