"""Measure the speed of each sampler on your own device, as the number of chains grows.

    python examples/gpu_benchmark.py --device gpu --chains 1000 100000 1000000 --out out/gpu

Each saved result records its device, dtype, seed and versions.
"""

import argparse
from pathlib import Path

import jax

import gmala_jax as gj
from gmala_jax.targets import warped

parser = argparse.ArgumentParser(description="Time the samplers on the warped Gaussian.")
parser.add_argument("--device", choices=["cpu", "gpu"], help="by default, the one JAX prefers")
parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
parser.add_argument("--chains", type=int, nargs="+", default=[2000])
parser.add_argument("--steps", type=int, default=2000)
parser.add_argument("--out", type=Path, help="a folder for the results")
options = parser.parse_args()

jax.config.update("jax_enable_x64", options.dtype == "float64")
try:
    device = jax.local_devices(backend=options.device)[0]
except RuntimeError:
    parser.error('JAX finds no GPU. Install its CUDA build with: pip install ".[cuda]"')
jax.config.update("jax_default_device", device.platform)

psi = gj.ChangeOfVariables(warped.forward, warped.inverse, quadratic=True)
samplers = {
    "MALA": gj.MALA(warped.logdensity_fn, 0.2),
    "GMALA": gj.GMALA(warped.logdensity_fn, 0.05, [[0, 25], [-25, 0]]),
    "GHMALA": gj.GHMALA(warped.logdensity_fn, 0.2, [[0, 50], [-50, 0]], psi),
}

print(f"{device.device_kind}, {options.dtype}; the exact mean is {warped.exact_mean}")
print(f"{'sampler':8}{'chains':>10}{'steps/s':>12}{'ESS/s':>12}   mean")
for num_chains in options.chains:
    positions = warped.draw(0, num_chains).astype(options.dtype)
    for name, sampler in samplers.items():
        result = gj.run(
            sampler, positions, key=0, num_steps=options.steps, observable=warped.observable
        )
        if result.is_partial:
            raise KeyboardInterrupt
        # `seconds` leaves compilation out.
        speed, gain = num_chains * result.num_steps / result.seconds, result.ess / result.seconds
        estimate = f"{result.mean:.2f} ± {result.standard_error:.2f}"
        print(f"{name:8}{num_chains:>10,}{speed:>12.3g}{gain:>12.3g}   {estimate}")
        if options.out:
            result.save(options.out / f"{name}-{num_chains}.npz")
