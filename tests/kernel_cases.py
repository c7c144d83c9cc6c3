"""Every kind of sampler, with steps so long that an error in its acceptance ratio would show."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import gmala_jax as gj
from tests import laws


class Case(NamedTuple):
    """`options(d)` gives the sampler's keywords, over a step size of 0.3 and a dense skew."""

    kind: type
    options: Callable = lambda d: {}
    law: Callable = laws.banana
    dimension: int = 2
    dtype: type = np.float64
    least_failure_rate: float = 0.0

    def build(self, **changes):
        d = self.dimension
        law = self.law(d)
        defaults = {} if self.kind in (gj.MALA, gj.HMC) else {"skew": laws.dense_skew(d, 2.0)}
        options = {"step_size": 0.3} | defaults | self.options(d) | changes
        return self.kind(law.logdensity_fn, **options), law


def fixed(**options):
    return lambda d: options


class Squash(gj.Map):
    """A user's own preconditioner, whose Jacobian varies."""

    def forward(self, x):
        return 2 * jnp.arcsinh(x / 2)

    def inverse(self, z):
        return 2 * jnp.sinh(z / 2), jnp.sum(jnp.log(jnp.cosh(z / 2)))


def squashing(**options):
    """A change of variables whose Jacobian varies, and in which the banana is not Gaussian."""
    return gj.ChangeOfVariables(
        lambda x: jnp.arcsinh((laws.straighten(x) + 1) / 2),
        lambda z: laws.curve(2 * jnp.sinh(z) - 1),
        **options,
    )


def covariance(d):
    return 0.7 * np.eye(d) + 0.5


def planes(d):
    return gj.PlaneRotations(d, np.linspace(2, 3, d // 2))


STRAIGHTENING = gj.ChangeOfVariables(laws.straighten, laws.curve, quadratic=True)
FOLDING = gj.ChangeOfVariables(lambda x: jnp.where(x > 1, x - 1, x), lambda z: z, quadratic=True)
SWIRL = gj.Field(laws.swirl)
TRUNCATION = gj.Truncation(max_gradient=1.0, max_potential=0.5)
SINGLE = np.float32

CASES = {
    "mala": Case(gj.MALA, dtype=SINGLE),
    "mala-clipped-jittered": Case(gj.MALA, fixed(truncation=TRUNCATION, jitter=0.5), dimension=3),
    "mala-own-map": Case(gj.MALA, fixed(preconditioner=Squash())),
    "euler": Case(gj.GMALA, fixed(proposal=gj.Euler()), dtype=SINGLE),
    "euler-field-variances": Case(
        gj.GMALA,
        lambda d: {"proposal": gj.Euler(), "skew": SWIRL, "preconditioner": np.linspace(1, 2, d)},
    ),
    "linearized": Case(gj.GMALA, fixed(proposal=gj.Linearized(), step_size=0.5)),
    "linearized-truncated": Case(
        gj.GMALA, fixed(proposal=gj.Linearized(), truncation=TRUNCATION), dimension=4, dtype=SINGLE
    ),
    "exponential-covariance": Case(
        gj.GMALA,
        lambda d: {"proposal": gj.Exponential(0.8), "preconditioner": covariance(d)},
        dimension=3,
    ),
    "q2": Case(gj.GMALA, dtype=SINGLE),
    "q2-planes-jittered": Case(gj.GMALA, lambda d: {"skew": planes(d), "jitter": 0.3}, dimension=5),
    "q2-truncated": Case(gj.GMALA, fixed(truncation=TRUNCATION)),
    "q2-field": Case(gj.GMALA, fixed(skew=SWIRL)),
    "q2-bounded-support": Case(gj.GMALA, law=laws.gammas),
    "q2-tight-picard": Case(
        gj.GMALA, fixed(proposal=gj.Midpoint(gj.Picard(10))), dtype=SINGLE, least_failure_rate=0.1
    ),
    "q2-tight-anderson": Case(
        gj.GMALA, fixed(proposal=gj.Midpoint(gj.Anderson(6))), dimension=3, least_failure_rate=0.1
    ),
    "hybrid": Case(gj.GHMALA, dimension=4, dtype=SINGLE),
    "hybrid-field-substeps": Case(gj.GHMALA, fixed(skew=SWIRL, num_substeps=2), dtype=SINGLE),
    "hybrid-tight-picard": Case(
        gj.GHMALA, fixed(integrator=gj.Midpoint(gj.Picard(18))), least_failure_rate=0.1
    ),
    "hybrid-tight-newton": Case(
        gj.GHMALA,
        lambda d: {"integrator": gj.Midpoint(gj.Newton(4)), "skew": laws.dense_skew(d, 4.0)},
        least_failure_rate=0.1,
    ),
    "hybrid-tight-anderson": Case(
        gj.GHMALA,
        lambda d: {"integrator": gj.Midpoint(gj.Anderson(6)), "skew": laws.dense_skew(d, 4.0)},
        dtype=SINGLE,
        least_failure_rate=0.1,
    ),
    "leapfrog-substeps": Case(
        gj.GHMALA,
        lambda d: {"integrator": gj.Leapfrog(), "skew": gj.PlaneRotations(d, 6), "num_substeps": 2},
        laws.two_bananas,
        dimension=4,
        dtype=SINGLE,
    ),
    "rotation-own-map": Case(
        gj.GHMALA,
        lambda d: {"integrator": gj.Rotation(), "skew": planes(d), "preconditioner": Squash()},
        dimension=3,
    ),
    "hmc": Case(gj.HMC, fixed(step_size=0.8, num_substeps=2.5), dimension=4),
    "hmc-leapfrog-clipped-own-map": Case(
        gj.HMC,
        fixed(num_substeps=4, precision=0, truncation=TRUNCATION, preconditioner=Squash()),
        dtype=SINGLE,
    ),
    "hmc-bounded-support-jittered": Case(
        gj.HMC, fixed(step_size=0.6, num_substeps=3, precision=0.5, jitter=0.3), laws.gammas
    ),
    "variables-squashed": Case(gj.GHMALA, fixed(integrator=squashing(solver=gj.Anderson()))),
    "variables-quadratic": Case(gj.GHMALA, fixed(integrator=STRAIGHTENING), dtype=SINGLE),
    "variables-wrongly-quadratic": Case(
        gj.GHMALA,
        lambda d: {
            "integrator": squashing(quadratic=True),
            "preconditioner": covariance(d),
        },
    ),
    "variables-not-one-to-one": Case(gj.GHMALA, fixed(integrator=FOLDING), least_failure_rate=0.1),
}
