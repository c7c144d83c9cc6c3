"""What the latent Gaussian map does on targets with known answers.

    python -m benchmarks.hierarchies forms    # centred against non-centred, on three seeds
    python -m benchmarks.hierarchies funnels  # Neal's funnel, on three seeds
    python -m benchmarks.hierarchies groups   # 1000 and 10,000 groups
    python -m benchmarks.hierarchies levels   # a local level of 2000 and of 20,000 steps
    python -m benchmarks.hierarchies priors   # priors with no data, on five seeds
    python -m benchmarks.hierarchies parts    # what whitening, HMC and the map each bring

`forms` and `parts` need POSTERIORDB.
"""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import contestants
from benchmarks.contestants import WANTED_ESS, Outcome, in_fresh_process, load, measure, ours
from benchmarks.latent_targets import PRIORS
from benchmarks.repeats import Runner, gradients, median, pooled, warned_of


def forms() -> None:
    print("| model | centred | non-centred | worst distance | warnings |\n|---|--:|--:|--:|---|")
    for name in "centred_eight_schools", "radon_hierarchical", "crossed":
        pair = Runner().runs(name, "ours"), Runner().runs(f"{name}_noncentred", "ours")
        costs = " | ".join(f"{median(_total, each):,.0f}" for each in pair)
        distance = max(o.distances(*pooled(pair[1]) or ()).max() for o in pair[0])
        print(f"| {name} | {costs} | {distance:.1f} | {warned_of(pair[0] + pair[1])} |", flush=True)


def funnels() -> None:
    """With the default observable, and with the summaries of v in its place."""
    print("| d | observable | gradients | worst error | warnings |\n|--:|---|--:|--:|---|")
    for target in map(load, ("funnel_10", "funnel_100")):
        of_v = {"x": None, "v's summaries": lambda x, t=target: jnp.hstack(t.summarise(x))}
        for label, observable in of_v.items():
            sampler = functools.partial(ours, min_ess=WANTED_ESS, observable=observable)
            outcomes = [measure(target, sampler, seed) for seed in range(3)]
            error = max(o.distances(*target.truth or ()).max() for o in outcomes)
            cells = f"{median(_total, outcomes):,.0f} | {error:.1f} | {warned_of(outcomes)}"
            print(f"| {target.size} | {label} | {cells} |", flush=True)


def priors() -> None:
    """The observable is each hyperparameter's square, and whether it is in either 2% tail."""
    print("| prior | d | gradients | worst error | warnings |\n|---|--:|--:|--:|---|")
    for name in PRIORS:
        target = load(name)
        sampler = functools.partial(ours, min_ess=3 * WANTED_ESS, observable=target.summarise)
        outcomes = [measure(target, sampler, seed) for seed in range(5)]
        error = max(o.distances(*target.truth or ()).max() for o in outcomes)
        counts = [o.warmup_gradients + o.sampling_gradients for o in outcomes]
        cells = f"{np.median(counts):,.0f} | {error:.1f} | {warned_of(outcomes)}"
        print(f"| {name} | {target.size} | {cells} |", flush=True)


def scaling(kind: str, counts: tuple[int, int], sampler: str) -> None:
    print("| size | gradients | seconds | GB | worst error | their root mean square | warnings |")
    print("|--:|--:|--:|--:|--:|--:|---|")
    for count in counts:
        o = in_fresh_process(f"{kind}_{count}", sampler, 0)
        errors = o.distances(*load(f"{kind}_{count}").truth or ())
        costs = (
            f"{o.warmup_gradients + o.sampling_gradients:,} | {o.seconds:.0f} | {o.gigabytes:.1f}"
        )
        worst, usual = errors.max(), np.sqrt(np.mean(errors**2))
        print(f"| {count:,} | {costs} | {worst:.1f} | {usual:.2f} | {warned_of([o])} |", flush=True)


def parts() -> None:
    """The ESS a gradient, without warm-up. A star marks a run that warns."""
    print("| posterior | whitening, MALA | whitening, HMC | the map, HMC |\n|---|--:|--:|--:|")
    choices = {"learn_map": False, "method": "mala"}, {"learn_map": False}, {}
    for name in "seeds", "radon_hierarchical", "radon_intercept_slope", "crossed":
        samplers = (functools.partial(contestants.SAMPLERS["ours"], **each) for each in choices)
        outcomes = [measure(load(name), sampler, seed=0) for sampler in samplers]
        cells = (f"{o.ess_per_gradient:.2g}" + "*" * bool(warned_of([o])) for o in outcomes)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _total(outcome: Outcome) -> float:
    return gradients(outcome, is_ours=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    studies = {
        "groups": functools.partial(scaling, "groups", (1000, 10_000), "ours"),
        "levels": functools.partial(scaling, "level", (2000, 20_000), "ours_default"),
        **{study.__name__: study for study in (forms, funnels, priors, parts)},
    }
    studies[sys.argv[1]]()
