"""Measure the samplers on your own device, as the number of chains grows.

    python examples/gpu_benchmark.py --device gpu --chains 1000 100000 1000000 --out out/gpu

This is `gmala benchmark` on the warped Gaussian alone. It takes all of that command's flags.
"""

import subprocess
import sys

command = [sys.executable, "-m", "gmala_jax", "benchmark", "--target", "warped", "--chains", "64"]
sys.exit(subprocess.call([*command, *sys.argv[1:]]))
