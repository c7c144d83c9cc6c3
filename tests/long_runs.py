"""What the tests of files, checkpoints, interrupts and hosts share."""

import contextlib
import dataclasses
import functools
import os
import resource
import signal
import subprocess
import sys
import types
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import gmala_jax as gj
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._warmup.chains import TuningChains


def assert_same(result, expected, ignore=("seconds",)):
    """Every field has the same structure, dtypes and bits."""
    for field in dataclasses.fields(expected):
        if field.name not in ignore:
            leaves, structure = jax.tree.flatten(getattr(result, field.name))
            expected_leaves, expected_structure = jax.tree.flatten(getattr(expected, field.name))
            assert structure == expected_structure, field.name
            for leaf, other in zip(leaves, expected_leaves, strict=True):
                np.testing.assert_array_equal(leaf, other, err_msg=field.name, strict=True)


def assert_close(result, expected):
    """The same run up to rounding, which short runs of a contracting chain do not magnify."""
    for name in "mean", "standard_error", "chain_means", "draws", "state", "acceptance_rate":
        pair = getattr(result, name), getattr(expected, name)
        jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-7), *pair)
    assert result.num_steps == expected.num_steps


@contextlib.contextmanager
def full_disk(num_bytes=1000):
    """The system refuses to let any file of this process grow past a size."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    least_cached = jax.config.jax_persistent_cache_min_compile_time_secs
    # JAX would leave a truncated file in its cache of compiled programs.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", float("inf"))
    resource.setrlimit(resource.RLIMIT_FSIZE, (num_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least_cached)


@contextlib.contextmanager
def at_step(step, action):
    """Call `action` once, from inside the run, when it has taken `step` steps in all.

    Meanwhile every call takes seven steps at most, so that a stop can fall inside a window.
    """
    advance, record, pending = Ensemble.advance, TuningChains.record, [action]

    def watched(ensemble, limit, *args, **kwargs):
        room = step - ensemble.step if ensemble.step < step else 7
        outcome = advance(ensemble, min(limit, room, 7), *args, **kwargs)
        if pending and ensemble.step >= step:
            pending.pop()()
        return outcome

    def recorded(chains, *args):
        steps = record(chains, *args)
        if pending and chains.ensemble.step >= step:
            pending.pop()()
        return steps

    with (
        mock.patch.object(Ensemble, "advance", watched),
        mock.patch.object(TuningChains, "record", recorded),
    ):
        yield


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def terminate():
    signal.raise_signal(signal.SIGTERM)


def start_script(code, *arguments):
    """Start Python on `code`, with 64-bit types on and these tests importable."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"JAX_ENABLE_X64": "1", "JAX_PLATFORMS": "cpu", "XLA_FLAGS": ""},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    """Return what a script printed, provided that it succeeds."""
    try:
        output, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return types.SimpleNamespace(output=output, errors=errors)


def banana(x, bend=0.3):
    return -(x[0] ** 2) / 2 - (x[1] - bend * x[0] ** 2) ** 2


def squares(x):
    return x**2


def make_sampler(logdensity_fn=banana, step_size=0.4, alpha=1.0, **options):
    options = {"proposal": gj.Euler(), "preconditioner": [1.0, 0.7]} | options
    return gj.GMALA(logdensity_fn, step_size, [[0, alpha], [-alpha, 0]], **options)


def run(**changes):
    """A small run that uses every part of a checkpoint. Changes are to arguments of `gj.run`."""
    arguments = {
        "sampler": make_sampler(),
        "positions": np.linspace(-1, 1, 14).reshape(7, 2),
        "key": 1,
        "num_steps": 1500,
        "observable": squares,
        "log_weight": lambda x: x[0] / 10,
        "burn_in": 30,
        "keep_every": 11,
    }
    return gj.run(**arguments | changes)


def sample(logdensity_fn=banana, **changes):
    arguments = {"method": "mala", "num_chains": 64, "learn_map": False} | changes
    return gj.sample(logdensity_fn, np.zeros(2), **arguments)
