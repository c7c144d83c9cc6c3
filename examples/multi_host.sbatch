#!/bin/bash
#SBATCH --job-name=gmala
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append

# Two minutes before the limit Slurm sends SIGTERM, and the run saves and exits. Submit the same
# script again, on any number of nodes, and it goes on from there.
# For GPUs, ask for one task for each: --ntasks-per-node=4 --gres=gpu:4 --cpus-per-task=8.
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" python examples/multi_host.py \
    --chains 100000 --steps 100000000 --checkpoint out/warped.npz --out out/warped-result.npz
