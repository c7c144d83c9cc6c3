"""What writing tiny vectors out as scalars gains over whole arrays, with 2000 chains in 2-d.

python -m benchmarks.unrolling
"""

from unittest import mock

import jax

import gmala_jax as gj
from gmala_jax._engine import loop
from gmala_jax.targets import Target, quartic, warped

NUM_CHAINS, NUM_STEPS = 2000, 20_000


def nanoseconds(sampler: gj.Sampler, target: Target, dtype: str) -> float:
    jax.clear_caches()
    positions = target.draw(0, NUM_CHAINS).astype(dtype)
    options = {"key": 0, "num_steps": NUM_STEPS, "observable": target.observable}
    seconds = min(gj.run(sampler, positions, **options).seconds for _ in range(3))
    return 1e9 * seconds / (NUM_CHAINS * NUM_STEPS)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    cases = [
        (gj.MALA(warped.logdensity_fn, 0.2), warped),
        (gj.GMALA(warped.logdensity_fn, 0.05, gj.PlaneRotations(2, 25)), warped),
        (gj.GHMALA(quartic.logdensity_fn, 0.15, gj.PlaneRotations(2, 14), gj.Leapfrog()), quartic),
    ]
    print(f"jax {jax.__version__}; nanoseconds a chain-step")
    print("| sampler | dtype | unrolled | whole arrays | gain |\n|---|---|--:|--:|--:|")
    for dtype in "float32", "float64":
        for sampler, target in cases:
            unrolled = nanoseconds(sampler, target, dtype)
            with mock.patch.object(loop, "unrolling_pays", return_value=False):
                plain = nanoseconds(sampler, target, dtype)
            figures = f"{unrolled:.0f} | {plain:.0f} | {plain / unrolled:.1f}"
            print(f"| {type(sampler).__name__} | {dtype} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
