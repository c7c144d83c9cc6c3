"""The file that a run saves itself to, and resumes from."""

import contextlib
import errno
import io
import numbers
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import filelock
import jax
import numpy as np

from gmala_jax._engine import hosts
from gmala_jax._engine.checkpoints import identity, snapshot
from gmala_jax._engine.simulation import Simulation
from gmala_jax._engine.workload import Problem
from gmala_jax._kernels.base import Sampler
from gmala_jax._results import atomic
from gmala_jax._results.archive import Archive
from gmala_jax._system.installation import versions

_CHECKPOINT = Archive("checkpoint", version=8)
_NO_ROOM = errno.ENOSPC, errno.EDQUOT


class Checkpoint:
    """A checkpoint file whose lock this job holds.

    Attributes:
        call: The arguments that make this run what it is, by name.
        saved: What the file held, until it has been resumed.
        tuned: Where `sample`'s warm-up stands.
    """

    def __init__(self, path: Path, every: float, call: dict[str, Any]) -> None:
        self.path, self.every, self.call = path, every, call
        self.saved = _read(path)
        self.tuned: Any = self.saved and self.saved["tuned"]
        self._due, self._saved_step = 0.0, None
        if self.saved is not None:
            self.saved["call"].setdefault("tempering", False)  # It came with version 3.
            self.saved["call"].setdefault("control_variates", False)  # And this with version 8.
            for key, what in ("position", "another target"), (None, "other settings"):
                given = call if key is None else {key: call[key]}
                if reason := identity.difference(self.saved["call"], given):
                    self._refuse(what, reason)

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    @property
    def has_run(self) -> bool:
        """Whether the file holds a run to resume, and not just a part of warm-up."""
        return self.saved is not None and self.saved["state"] is not None

    def require_same_functions(self, problem: Problem, sampler: Sampler) -> None:
        assert self.saved is not None
        if name := identity.changed_function(problem, sampler, self.saved["probe"]):
            what = "another target" if name == "logdensity_fn" else "other settings"
            self._refuse(what, f"`{name}` has other values at the saved points")

    def resume(self, simulation: Simulation, num_steps: int | None) -> None:
        """Put the saved run into a new simulation, which is to reach `num_steps`."""
        assert self.saved is not None
        self.require_same_functions(simulation.problem, simulation.sampler)
        state, self.saved = self.saved["state"], None
        done = state["step"] - simulation.burn_in
        if num_steps is not None and done > num_steps:
            self._refuse("other settings", f"it has {done} steps, and `num_steps` is {num_steps}")
        snapshot.restore(simulation, state)
        self._due, self._saved_step = time.monotonic() + self.every, simulation.ensemble.step

    def save(self, simulation: Simulation) -> None:
        """Write the simulation, if it has moved."""
        if simulation.ensemble.step == self._saved_step:
            return
        began = time.monotonic()
        with self._warning_on_failure():
            state = snapshot.capture(simulation)
            positions = state["point"]["position"]
            if state["rungs"]:  # Probe the rungs too: a normalizer also depends on the tails.
                positions = np.hstack([positions, *state["rungs"]["points"]["position"]])
            self._write(simulation.problem, simulation.sampler, positions, state)
            self._saved_step = simulation.ensemble.step
        # Longer saves are spaced further apart, so that they take at most 1/`every` of the time.
        now = time.monotonic()
        self._due = now + self.every * max(1, now - began)

    def save_warm_up(self, problem: Problem, sampler: Sampler, positions: np.ndarray) -> None:
        """Write `tuned` alone. It is small, so every round of warm-up is saved."""
        with self._warning_on_failure():
            self._write(problem, sampler, positions.T, None)

    def _write(self, problem: Problem, sampler: Sampler, positions: np.ndarray, state: Any) -> None:
        probe = identity.probe(problem, sampler, positions)
        content = {"call": self.call, "tuned": self.tuned, "probe": probe, "state": state}
        hosts.on_first(
            lambda: _CHECKPOINT.write(self.path, content | {"versions": versions()}) or b""
        )

    @contextlib.contextmanager
    def _warning_on_failure(self) -> Iterator[None]:
        """A failure costs this save and not the run."""
        try:
            yield
        except Exception as error:
            message = (
                f"The checkpoint {self.path} could not be saved ({error}). The last good one is "
                "kept, and the next save will try again."
            )
            if getattr(error, "errno", None) in _NO_ROOM:
                message += " Make room on its disk."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _refuse(self, what: str, reason: str) -> NoReturn:
        raise ValueError(
            f"The checkpoint {self.path} is from {what}: {reason}. Repeat the call that made it, "
            "or give another path."
        )


@contextlib.contextmanager
def open_checkpoint(path: Any, every: Any, call: dict[str, Any]) -> Iterator[Checkpoint | None]:
    """Hold `path` against other jobs, and refuse a file that was saved by another `call`."""
    if not (isinstance(every, numbers.Real) and float(every) >= 0):
        raise ValueError(f"`checkpoint_every` must be 0 or more seconds, but it is {every!r}.")
    if path is None:
        yield None
        return
    path = _resolved(path)
    with contextlib.ExitStack() as held:
        hosts.on_first(lambda: _claim(path, held))
        yield Checkpoint(path, float(every), call)


def saved_call(path: Any) -> dict[str, Any] | None:
    """The `call` of the run that is saved there, if one is."""
    has_file = path is not None and hosts.on_first(lambda: bytes(_resolved(path).is_file()))
    saved = _read(_resolved(path)) if has_file else None
    return saved and saved["call"]


def _resolved(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"`checkpoint` must be a path, not {path!r}.")
    path = Path(path).expanduser().resolve()
    return path / "checkpoint.npz" if path.is_dir() else path


def _claim(path: Path, held: contextlib.ExitStack) -> bytes:
    """Lock `path` until `held` closes, and check that it can be written.

    With `flock`, the system frees the lock when its process ends, however that happens.
    """
    try:
        if path.exists() and not path.is_file():
            raise OSError("it is not a regular file")
        path.parent.mkdir(parents=True, exist_ok=True)
        held.enter_context(filelock.FileLock(f"{path}.lock", timeout=0))
        atomic.remove_drafts(path)
        atomic.rehearse(path)
    except filelock.Timeout:
        raise ValueError(
            f"The checkpoint {path} is in use by another job, which holds its lock. Wait for that "
            "job to end, or give this one another path. If no such job is running, one was killed "
            f"on a file system without flock: delete {path}.lock."
        ) from None
    except OSError as error:
        raise ValueError(
            f"`checkpoint` cannot be written to {path} ({error}). Give another path."
        ) from error
    return b""


def _read(path: Path) -> dict[str, Any] | None:
    if not hosts.on_first(lambda: bytes(path.exists())):
        return None
    if jax.process_count() == 1:
        return _CHECKPOINT.read(path)
    return _CHECKPOINT.parse(io.BytesIO(hosts.on_first(path.read_bytes)), path)
