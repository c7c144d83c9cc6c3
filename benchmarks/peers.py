"""The samplers that users would otherwise pick, each as its own manual has it run.

A peer takes a log density of flat positions, a function that draws starts, and a seed.
"""

import functools
import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

NUM_CHAINS, NUM_DRAWS = 4, 1000
_NUTS_WARMUP = 1000  # NumPyro has no default. This is its manual's, and Stan's.
_CHEES_CHAINS, _CHEES_STEPS = 16, 500

Function = Callable[[Any], Any]
Starts = Callable[[int], np.ndarray]


class Run(NamedTuple):
    """Flat draws shaped (chain, draw, coordinate), and what they cost.

    Attributes:
        seconds: By the clock, for the whole call.
        sampling_seconds: The part of those that more draws would lengthen.
    """

    draws: np.ndarray
    warmup_gradients: int
    sampling_gradients: int
    seconds: float
    sampling_seconds: float
    remark: str


def nuts(logdensity_fn: Function, starts: Starts, seed: int, **options: Any) -> Run:
    """NumPyro's own driver, with the chains in parallel. It needs a CPU device for each."""
    from numpyro.infer import MCMC, NUTS

    class KeepsWarmup(NUTS):  # The driver then reports every step, from one compilation.
        def init(self, rng_key: Any, num_warmup: int, *args: Any, **kwargs: Any) -> Any:
            return super().init(rng_key, _NUTS_WARMUP, *args, **kwargs)

    kernel = KeepsWarmup(potential_fn=lambda x: -logdensity_fn(x), **options)
    lengths = {"num_warmup": 0, "num_samples": _NUTS_WARMUP + NUM_DRAWS}
    mcmc = MCMC(kernel, **lengths, num_chains=NUM_CHAINS, progress_bar=False)
    compilations = []

    def note(event: str, seconds: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compilations.append((seconds, time.perf_counter()))

    jax.monitoring.register_event_duration_secs_listener(note)
    began = time.perf_counter()
    mcmc.run(jax.random.key(seed), init_params=starts(NUM_CHAINS), extra_fields=("num_steps",))
    draws = np.asarray(mcmc.get_samples(group_by_chain=True))[:, _NUTS_WARMUP:]
    ended, fields = time.perf_counter(), jax.device_get(mcmc.get_extra_fields(group_by_chain=True))
    warmup, sampling = (int(n.sum()) for n in np.split(fields["num_steps"], [_NUTS_WARMUP], axis=1))
    loop = ended - max(compilations)[1]  # The loop starts when the longest compilation ends.
    remark = _divergences(fields["diverging"][:, _NUTS_WARMUP:])
    return Run(
        draws, warmup, sampling, ended - began, loop * sampling / (warmup + sampling), remark
    )


def nutpie(logdensity_fn: Function, starts: Starts, seed: int, **options: Any) -> Run:
    """It calls the compiled gradient through Python, so its seconds say little of nutpie."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    compiled = jax.jit(lambda x: jax.numpy.hstack(jax.value_and_grad(logdensity_fn)(x)))
    calls = itertools.count()

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        next(calls)
        both = np.asarray(compiled(x))
        return float(both[0]), both[1:]

    size = starts(1).size
    model = from_pyfunc(
        size,
        lambda: value_and_gradient,
        lambda *_: lambda x: {"x": np.array(x)},
        [np.dtype(float)],
        [(size,)],
        ["x"],
        make_initial_point_fn=lambda seed: np.random.default_rng(seed).uniform(-2, 2, size),
    )
    began = time.perf_counter()
    sizes = {"chains": NUM_CHAINS, "draws": NUM_DRAWS, "cores": 1}
    trace = nutpie.sample(model, **sizes, seed=seed + 1, progress_bar=False, **options)
    seconds, total = time.perf_counter() - began, next(calls)
    sampling = int(trace.sample_stats["n_steps"].sum())
    costs = total - sampling, sampling, seconds, seconds * sampling / total
    return Run(trace.posterior["x"].values, *costs, _divergences(trace.sample_stats["diverging"]))


def chees(logdensity_fn: Function, starts: Starts, seed: int) -> Run:
    """BlackJAX's ChEES-HMC, with a diagonal mass matrix. It adapts across chains, so has more."""
    import blackjax
    import optax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    began, keys = time.perf_counter(), jax.random.split(jax.random.key(seed))
    adaptation = blackjax.chees_adaptation(
        logdensity_fn,
        _CHEES_CHAINS,
        mass_matrix_estimation="diagonal",
        adaptation_info_fn=get_filter_adapt_info_fn(info_keys={"num_integration_steps"}),
    )
    optimiser = optax.adam(0.25, b1=0, b2=0.95)
    (states, parameters), log = adaptation.run(
        keys[0], starts(_CHEES_CHAINS), 0.1, optimiser, _CHEES_STEPS
    )
    algorithm = blackjax.dynamic_hmc(logdensity_fn, **parameters)

    def step(states: Any, key: Any) -> Any:
        states, info = jax.vmap(algorithm.step)(jax.random.split(key, _CHEES_CHAINS), states)
        return states, (states.position, info.num_integration_steps, info.is_divergent)

    keys = jax.random.split(keys[1], _CHEES_STEPS)
    loop = jax.jit(lambda states: jax.lax.scan(step, states, keys)[1]).lower(states).compile()
    warmup, warmed = int(log.info.num_integration_steps.sum()), time.perf_counter()
    draws, steps, diverged = jax.device_get(loop(states))
    ended = time.perf_counter()
    costs = warmup, int(steps.sum()), ended - began, ended - warmed
    return Run(draws.swapaxes(0, 1), *costs, _divergences(diverged))


def _divergences(flags: Any) -> str:
    return f"{int(flags.sum())} divergences"


PEERS: dict[str, Callable[[Function, Starts, int], Run]] = {
    "nuts": nuts,
    # NumPyro's shrinkage towards a fixed scale spoils a dense matrix on most of these targets.
    "dense_nuts": functools.partial(nuts, dense_mass=True, regularize_mass_matrix=False),
    "nutpie": nutpie,
    "low_rank_nutpie": functools.partial(nutpie, low_rank_modified_mass_matrix=True),
    "chees": chees,
}
