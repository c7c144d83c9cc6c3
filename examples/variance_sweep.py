"""Find GHMALA's best h and α on the quartic target, by measuring the asymptotic variance."""

import gmala_jax as gj
from gmala_jax.targets import quartic


def family(step_size: float, alpha: float) -> gj.GHMALA:
    skew = gj.PlaneRotations(2, alpha)
    return gj.GHMALA(quartic.logdensity_fn, step_size, skew, gj.Leapfrog())


found = gj.sweep(
    family,
    {"step_size": [0.05, 0.1, 0.2, 0.3], "alpha": [4, 14]},
    quartic.draw(0, 256),
    key=0,
    num_steps=5000,
    observable=quartic.observable,
)
print(found)
print("The least variance is at", found.best().parameters)
found.plot().savefig("variance_sweep.png")
