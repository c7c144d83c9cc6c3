"""Time and peak memory as chains, steps, dimension, devices, processes and data grow.

    python benchmarks/scaling.py [WORD ...]

Words choose the rows whose names hold them. Each row runs in fresh processes, so that it has its
own peak of memory. The exit status is 1 if a row passes 2 GB above its state, or a mean is wrong.
"""

import argparse
import dataclasses
import json
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock


@dataclasses.dataclass(frozen=True)
class Case:
    """GHMALA with plane rotations in float64, on a Gaussian or, given data, a regression."""

    chains: int = 2000
    steps: int = 5000
    dimension: int = 2
    devices: int = 1
    processes: int = 1
    data: int = 0
    saves: bool = False


CASES = {
    "usual": Case(saves=True),
    "steps × 10": Case(steps=50_000),
    "chains × 10": Case(chains=20_000),
    "d = 100": Case(chains=1000, steps=200, dimension=100),
    "d = 1000": Case(chains=1000, steps=200, dimension=1000),
    "2 devices": Case(devices=2),
    "2 devices, chains × 10": Case(devices=2, chains=20_000),
    "8 devices": Case(devices=8),
    "8 devices, chains × 10": Case(devices=8, chains=20_000),
    "2 processes": Case(processes=2),
    "2 processes, chains × 10": Case(processes=2, chains=20_000),
    "a million chains": Case(chains=10**6, steps=50, saves=True),
    "d = 10,000": Case(chains=1000, steps=20, dimension=10_000, saves=True),
    "a million data": Case(chains=500, steps=1, dimension=4, data=10**6),
}


def measure(case: Case, rank: int, address: str) -> dict[str, float]:
    if case.processes > 1 and hasattr(os, "sched_setaffinity"):  # As on hosts of their own.
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[rank :: case.processes] or cores)
    import jax
    import jax.numpy as jnp
    import numpy as np

    import gmala_jax as gj
    from gmala_jax._engine.checkpoints.file import Checkpoint

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", case.devices)
    if case.processes > 1:
        options: Any = {"cluster_detection_method": "deactivate"}
        jax.distributed.initialize(
            address, case.processes, rank, coordinator_bind_address=address, **options
        )
    rng = np.random.default_rng(0)
    design = np.linalg.qr(rng.normal(size=(case.data, case.dimension)))[0]

    def logdensity(x: Any) -> Any:
        return -jnp.sum((design @ x if case.data else x) ** 2) / 2

    step_size = 0.7 * case.dimension ** (-1 / 3)
    sampler = gj.GHMALA(logdensity, step_size, gj.PlaneRotations(case.dimension), gj.Leapfrog())
    positions = rng.normal(size=(case.chains, case.dimension))
    saves, save = [0.0], Checkpoint.save

    def timed_save(*arguments: Any) -> None:
        began = time.perf_counter()
        save(*arguments)
        saves.append(time.perf_counter() - began)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Checkpoint, "save", timed_save):
        path = Path(folder, "run.npz") if case.saves else None
        began = time.perf_counter()
        result = gj.run(sampler, positions, key=0, num_steps=case.steps, checkpoint=path)
        seconds = time.perf_counter() - began
        file_size = path.stat().st_size if path else 0
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "step_ns": 1e9 * result.seconds / (case.chains * case.steps),
        "seconds": seconds,
        "peak": peak * (1 if sys.platform == "darwin" else 1024),
        "state": sum(leaf.nbytes for leaf in jax.tree.leaves(result.state)),
        "save_seconds": saves[-1],
        "file_size": file_size,
        "worst_z": float(np.max(np.abs(result.mean / result.standard_error))),
    }


def in_fresh_processes(name: str) -> dict[str, float]:
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, __file__, name, "--address", address, "--rank"]
    processes = [
        subprocess.Popen([*command, str(rank)], stdout=subprocess.PIPE, text=True)
        for rank in range(CASES[name].processes)
    ]
    outputs = [process.communicate()[0] for process in processes]
    return json.loads(outputs[0].splitlines()[-1])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--rank", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--address", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.rank is not None:
        print(json.dumps(measure(CASES[options.words[0]], options.rank, options.address)))
        return 0
    print("| case | chains | steps | d | ns a step | call, s | state, MB | peak, MB | one save |")
    print("|---" * 9 + "|")
    failures = []
    for name, case in CASES.items():
        if options.words and not any(word in name for word in options.words):
            continue
        row = in_fresh_processes(name)
        save = f"{row['file_size'] / 1e6:.1f} MB, {row['save_seconds']:.3f} s" * case.saves
        print(
            f"| {name} | {case.chains:,} | {case.steps:,} | {case.dimension:,} | "
            f"{row['step_ns']:,.0f} | {row['seconds']:.1f} | {row['state'] / 1e6:.1f} | "
            f"{row['peak'] / 1e6:,.0f} | {save} |",
            flush=True,
        )
        # The largest of 10,000 standard normals passes 5.5 once in 2,600 runs.
        if row["peak"] - row["state"] > 2e9 or not row["worst_z"] < 5.5:
            failures.append(name)
    if failures:
        print("Too much memory, or a wrong mean:", "; ".join(failures))
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
