"""What it costs to fit a regression again, to new data of the same shape.

    python -m benchmarks.refit

Ours is the default call. NUTS is NumPyro's, with one chain of 1000 + 1000 steps under `jax.jit`
and the data as arguments. Each has fitted one data set before. A cell is the median over the
refits, and compilations are the backend's, in the refit that had most.
"""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

import gmala_jax as gj

NUM_ROWS, NUM_SLOPES, NUM_REFITS = 200, 3, 7
START = np.zeros(NUM_SLOPES + 2)

Fit = Callable[[int, np.ndarray, np.ndarray], Any]


class Cost(NamedTuple):
    seconds: float
    compilations: int


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(NUM_ROWS, NUM_SLOPES))
    return x, rng.normal(rng.normal() + x @ rng.normal(size=NUM_SLOPES))


def logdensity(position: Any, x: Any, y: Any) -> Any:
    intercept, slopes, log_sigma = position[0], position[1:-1], position[-1]
    residuals = (y - intercept - x @ slopes) * jnp.exp(-log_sigma)
    prior = -(jnp.sum((position[:-1] / 10) ** 2) + log_sigma**2) / 2
    return prior - jnp.sum(residuals**2) / 2 - len(y) * log_sigma


def model(x: Any, y: Any) -> None:
    intercept = numpyro.sample("intercept", dist.Normal(0, 10))
    slopes = numpyro.sample("slopes", dist.Normal(0, 10).expand([NUM_SLOPES]).to_event(1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 1))
    numpyro.sample("y", dist.Normal(intercept + x @ slopes, sigma), obs=y)


def ours_plain(seed: int, x: Any, y: Any) -> Any:
    return gj.sample(lambda p: logdensity(p, x, y), START, key=seed, progress=False).draws


def ours_numpyro(seed: int, x: Any, y: Any) -> Any:
    return gj.sample(gj.from_numpyro(model, x, y), key=seed, progress=False).draws


@jax.jit
def nuts_plain(seed: int, x: Any, y: Any) -> Any:
    kernel = NUTS(potential_fn=lambda p: -logdensity(p, x, y))
    return _one_chain(kernel, seed, init_params=jnp.asarray(START))


@jax.jit
def nuts_numpyro(seed: int, x: Any, y: Any) -> Any:
    return _one_chain(NUTS(model), seed, x=x, y=y)


def _one_chain(kernel: NUTS, seed: int, **arguments: Any) -> Any:
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(seed), **arguments)
    return mcmc.get_samples()


def cost(fit: Fit, seed: int) -> Cost:
    events = []

    def note(event: str, duration_secs: float, **_: Any) -> None:
        events.append(event)

    data = simulate(seed)
    jax.monitoring.register_event_duration_secs_listener(note)
    began = time.perf_counter()
    jax.block_until_ready(fit(seed, *data))
    seconds = time.perf_counter() - began
    jax.monitoring.unregister_event_duration_listener(note)
    return Cost(seconds, sum(event.endswith("backend_compile_duration") for event in events))


def refit_cost(fit: Fit) -> Cost:
    _, *refits = (cost(fit, seed) for seed in range(1 + NUM_REFITS))
    seconds, compilations = zip(*refits, strict=True)
    return Cost(statistics.median(seconds), max(compilations))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| regression | seconds | compilations | NUTS's seconds | compilations | ours ÷ NUTS |")
    print("|---|--:|--:|--:|--:|--:|")
    forms = {"plain": (ours_plain, nuts_plain), "NumPyro": (ours_numpyro, nuts_numpyro)}
    for form, fits in forms.items():
        ours, nuts = map(refit_cost, fits)
        cells = " | ".join(f"{each.seconds:.3f} | {each.compilations}" for each in (ours, nuts))
        print(f"| {form} | {cells} | {ours.seconds / nuts.seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
