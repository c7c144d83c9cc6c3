"""The bias of two schemes that skip the Metropolis step, beside GMALA and GHMALA.

    python benchmarks/biased_schemes.py [--chains N] [--steps N]

One is the unadjusted Euler scheme. The other splits a step into MALA and an unadjusted
Runge-Kutta 4 step along the circulation (Duncan, Lelièvre and Pavliotis, 2016). Neither belongs in
the package. They run on its engine as moves whose acceptance ratio is forced to 1.
"""

import argparse

import jax
import jax.numpy as jnp

import gmala_jax as gj
from gmala_jax.targets import Target, quartic, warped

# The target, h and α: a cautious setting, then those at which the exact samplers do well.
CASES = (
    (warped, 0.02, 10),
    (warped, 0.05, 25),
    (warped, 0.1, 25),
    (quartic, 0.05, 5),
    (quartic, 0.15, 14),
)


def always_accepted(start: gj.Point, end: gj.Point, num_gradients: int) -> gj.Move:
    return gj.Move(end, start.logdensity - end.logdensity, num_gradients=num_gradients)


class UnadjustedEuler(gj.Proposal):
    def propose(
        self,
        dynamics: gj.Dynamics,
        start: gj.Point,
        step_size: jax.Array,
        direction: jax.Array,
        noise: jax.Array,
    ) -> gj.Move:
        drift = dynamics.drift(start) + direction * dynamics.field(start)
        end = start.position + step_size * drift + jnp.sqrt(2 * step_size) * noise
        return always_accepted(start, dynamics.evaluate(end), 1)


class RungeKutta4(gj.Integrator):
    def integrate(
        self, dynamics: gj.Dynamics, start: gj.Point, step_size: jax.Array, direction: jax.Array
    ) -> gj.Move:
        x, time = start.position, step_size * direction
        k1 = dynamics.field(start)
        k2 = dynamics.field(dynamics.evaluate(x + time / 2 * k1))
        k3 = dynamics.field(dynamics.evaluate(x + time / 2 * k2))
        k4 = dynamics.field(dynamics.evaluate(x + time * k3))
        end = x + time / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return always_accepted(start, dynamics.evaluate(end), 4)


def schemes(target: Target, step_size: float, alpha: float) -> dict[str, gj.Sampler]:
    arguments = target.logdensity_fn, step_size, gj.PlaneRotations(2, alpha)
    integrator = gj.Leapfrog()
    if target.forward and target.inverse:
        integrator = gj.ChangeOfVariables(target.forward, target.inverse, quadratic=True)
    return {
        "unadjusted Euler": gj.GMALA(*arguments, UnadjustedEuler()),
        "MALA + RK4": gj.GHMALA(*arguments, RungeKutta4()),
        "GMALA": gj.GMALA(*arguments),
        "GHMALA": gj.GHMALA(*arguments, integrator),
    }


def bias(sampler: gj.Sampler, target: Target, num_chains: int, num_steps: int) -> str:
    """The starts are exact, and a biased scheme needs burn-in to reach its own law."""
    result = gj.run(
        sampler,
        target.draw(0, num_chains),
        key=0,
        num_steps=num_steps,
        burn_in=num_steps // 5,
        observable=target.observable,
    )
    # An exact chain would not stray so far in any number of steps that can be run.
    num_lost = int((result.state.logdensity < -100).sum())
    if num_lost:
        return f"{num_lost:,} of {num_chains:,} chains diverge"
    return f"{result.mean - target.exact_mean:+.2f} ± {result.standard_error:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description="Mean minus exact mean, with its standard error.")
    parser.add_argument("--chains", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=10_000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| target | h | α |", " | ".join(schemes(*CASES[0])), "|")
    print("|---" * 7 + "|")
    for target, step_size, alpha in CASES:
        samplers = schemes(target, step_size, alpha).values()
        cells = [bias(sampler, target, arguments.chains, arguments.steps) for sampler in samplers]
        print(f"| {target.name} | {step_size} | {alpha} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
