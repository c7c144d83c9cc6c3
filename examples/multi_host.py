"""One script for one process or many, which resumes where it was stopped.

    python examples/multi_host.py          one process
    sbatch examples/multi_host.sbatch      one process on each node of a Slurm job

Without Slurm, start it once on each host with --coordinator, --processes and --rank.
"""

import argparse
import os

import jax

import gmala_jax as gj
from gmala_jax.targets import warped

parser = argparse.ArgumentParser(description="Sample the warped Gaussian on several hosts.")
parser.add_argument("--chains", type=int, default=1000)
parser.add_argument("--steps", type=int, default=5000)
parser.add_argument("--checkpoint", help="a file that the first process can write")
parser.add_argument("--out", help="where to save the result")
parser.add_argument("--coordinator", help="HOST:PORT of the process of rank 0")
parser.add_argument("--processes", type=int)
parser.add_argument("--rank", type=int)
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if options.coordinator:
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        cluster_detection_method="deactivate",
        coordinator_bind_address=options.coordinator,
    )
elif "SLURM_STEP_NODELIST" in os.environ:
    jax.distributed.initialize()

# Every process makes the same call, with all the chains, and gets the same result.
integrator = gj.ChangeOfVariables(warped.forward, warped.inverse, quadratic=True)
result = gj.run(
    gj.GHMALA(warped.logdensity_fn, 0.2, [[0, 50], [-50, 0]], integrator),
    warped.draw(0, options.chains),
    key=0,
    num_steps=options.steps,
    observable=warped.observable,
    checkpoint=options.checkpoint,
)

if jax.process_index() == 0:
    print(result.summary())
    print(f"The exact mean is {warped.exact_mean}. Processes: {jax.process_count()}.")
    if options.out:
        result.save(options.out)
