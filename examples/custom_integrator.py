"""An integrator of your own for GHMALA's hybrid move.

On a ring the level sets are circles, so following them needs no solver: turn about the centre. The
chain is exact for any map that the opposite direction undoes, if the move reports its Jacobian.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gmala_jax as gj

RADIUS = 5.0


def ring(x: jax.Array) -> jax.Array:
    return -(((x @ x - RADIUS**2) / 4) ** 2)


class Turn(gj.Integrator):
    """Rotate the plane. Fields are traced, so another speed compiles nothing."""

    angular_speed: float

    def integrate(
        self, dynamics: gj.Dynamics, start: gj.Point, step_size: jax.Array, direction: jax.Array
    ) -> gj.Move:
        angle = direction * step_size * self.angular_speed
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        x, y = start.position
        end = dynamics.evaluate(jnp.stack([cos * x - sin * y, sin * x + cos * y]))
        return gj.Move(end, log_correction=0.0)  # A rotation preserves volume.


def height_squared(x: jax.Array) -> jax.Array:
    return x[1] ** 2


angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 512)
positions = RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
samplers = {
    "MALA": gj.MALA(ring, 0.1),
    "GHMALA with Turn": gj.GHMALA(ring, 0.1, skew=[[0, 1], [-1, 0]], integrator=Turn(5.0)),
}

print(f"E[x[1]²] = {RADIUS**2 / 2}")
for name, sampler in samplers.items():
    result = gj.run(
        sampler, positions, key=0, num_steps=10_000, burn_in=1000, observable=height_squared
    )
    print(
        f"{name:16}  {result.mean:.4f} ± {result.standard_error:.4f}, "
        f"asymptotic variance {result.asymptotic_variance:.3g}",
        *result.warnings,
        sep="\n",
    )
