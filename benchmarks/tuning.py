"""What tuning finds, in float64.

python -m benchmarks.tuning grid    # without preconditioning, against the best grid point
python -m benchmarks.tuning wide    # a Gaussian in 1000 dimensions, scales 0.01 to 100
python -m benchmarks.tuning warped  # the learned map against MALA's best
python -m benchmarks.tuning parts   # what whitening, the map and the circulation each bring
"""

import functools
import itertools
import resource
import sys
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import gmala_jax as gj
from benchmarks import contestants
from gmala_jax.targets import Target, anisotropic, quartic, warped


def cost(sampler: gj.Sampler, target: Target, num_chains: int, num_steps: int) -> float:
    """The asymptotic variance × the gradients of a step, from exact draws."""
    positions = target.draw(0, num_chains)
    result = gj.run(sampler, positions, key=1, num_steps=num_steps, observable=target.observable)
    return result.asymptotic_variance * result.num_gradients / (num_chains * num_steps)


def grid() -> None:
    print("| target | tuned | h | α | variance × gradients | best h | best α | its cost | ratio |")
    print("|---|---|" + "--:|" * 7)
    for target, method in itertools.product((anisotropic, warped, quartic), ("gmala", "ghmala")):
        options = {"observable": target.observable, "method": method, "precondition": False}
        tuned, _ = gj.tune(target.logdensity_fn, np.zeros(2), **options)

        def at(point: tuple[float, float], tuned: Any = tuned) -> gj.Sampler:
            values = np.asarray(point[0]), gj.PlaneRotations(2, point[1] / point[0])
            return eqx.tree_at(lambda s: (s.step_size, s.skew), tuned, values)

        points = itertools.product(
            (0.0125, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8), (0.25, 0.5, 1, 2, 4, 8)
        )
        screened = sorted(points, key=lambda point: cost(at(point), target, 256, 3000))
        # The best of a noisy screen looks too good, so the leaders are measured again.
        least, (h, turn) = min((cost(at(p), target, 1024, 8000), p) for p in screened[:3])
        found = cost(tuned, target, 1024, 8000)
        mover = tuned.proposal if method == "gmala" else tuned.integrator
        alpha = np.abs(tuned.skew.weights).max()
        print(
            f"| {target.name} | {type(tuned).__name__}, {type(mover).__name__} | "
            f"{tuned.step_size:.2g} | {alpha:.3g} | {found:.2g} | {h} | {turn / h:g} | "
            f"{least:.2g} | {found / least:.2f} |",
            flush=True,
        )


def wide() -> None:
    scales = np.geomspace(0.01, 100, 1000)
    began = time.perf_counter()
    result = gj.sample(lambda x: -jnp.sum(((x - 1) / scales) ** 2) / 2, np.zeros(1000))
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )
    errors = np.abs(result.mean - 1) / result.standard_error
    spread = np.abs(result.standard_deviation / scales - 1).max()
    print(f"{seconds:.0f} s, {peak:.2f} GB, least ESS {result.ess.min():,.0f}, {result.warnings}")
    print(f"worst mean {errors.max():.1f} standard errors off, worst scale {spread:.1%} off")


def learned_warp() -> None:
    mala = cost(gj.MALA(warped.logdensity_fn, 0.2), warped, 2000, 100_000)
    for seed in range(3):
        jax.clear_caches()
        began = time.perf_counter()
        result = gj.sample(
            warped.logdensity_fn, np.zeros(2), key=seed, observable=warped.observable
        )
        warm_up = time.perf_counter() - began - result.seconds
        steps = result.num_chains * result.num_steps
        found = result.asymptotic_variance * result.num_gradients / steps
        error = (result.mean - warped.exact_mean) / result.standard_error
        print(
            f"seed {seed}: variance × gradients {found:.2g}, {mala / found:.0f} times below MALA's "
            f"{mala:.2g}; warm-up {warm_up:.0f} s; error {error:+.1f}; {result.warnings}",
            flush=True,
        )


def parts() -> None:
    """HMC under the map is the call with no option, which `against_nuts` measures."""
    whitened, mapped = ("mala", "gmala", "hmc"), ("mala", "gmala")
    headings = [f"whitening, {m.upper()}" for m in whitened] + [f"map, {m.upper()}" for m in mapped]
    print(f"| target | {' | '.join(headings)} |\n|---|" + "--:|" * len(headings))
    for name in "banana_2", "wavy_ridge":
        target = contestants.load(name)
        sampler, _ = gj.tune(target.logdensity_fn, np.zeros(target.size), learn_map=True)
        choices = [{"method": m, "learn_map": False} for m in whitened]
        choices += [{"method": m, "precondition": sampler.preconditioner} for m in mapped]
        samplers = (functools.partial(contestants.ours, **options) for options in choices)
        outcomes = [contestants.measure(target, ours, seed=0) for ours in samplers]
        cells = (f"{o.ess_per_gradient:.2g}" + "*" * ("warns" in o.remark) for o in outcomes)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {"grid": grid, "wide": wide, "warped": learned_warp, "parts": parts}[sys.argv[1]]()
