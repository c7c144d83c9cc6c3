"""Figures and the netCDF file, which never fail a run.

Each can be made again from the other files, so whatever goes wrong with one is only a note.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gmala_jax._cli.output import note, write_figure
from gmala_jax._engine import hosts
from gmala_jax._results.atomic import replacing
from gmala_jax._results.result import Result
from gmala_jax._results.to_arviz import pointwise_bytes
from gmala_jax._system.installation import install_command

_LARGEST_LIKELIHOOD = 10**9  # In bytes.


def write_optional_files(result: Result, folder: Path) -> None:
    """Write the figure and the netCDF file of `gmala sample`, if the result has draws."""
    load = f"gj.Result.load({str(folder / 'result.npz')!r})"
    with _optional(folder / "sample.png", f"To try again, call {load}.plot().") as path:
        if result._has_draws:
            write_figure(result.plot(), path)
    remedy = (
        f"It needs ArviZ and a netCDF backend, which come with: {install_command('arviz')}. "
        f"To try again, call {load}.to_arviz().to_netcdf(path)."
    )
    with _optional(folder / "result.nc", remedy) as path:
        if result._has_draws and hosts.is_first():
            _write_netcdf(result, path)


def write_optional_figure(draw: Callable[[], Figure], path: Path) -> None:
    with _optional(path, "Its numbers are in the JSON beside it."):
        write_figure(draw(), path)


@contextlib.contextmanager
def _optional(path: Path, remedy: str) -> Iterator[Path]:
    with contextlib.suppress(OSError):  # The write will meet the same fault, and report it.
        if hosts.is_first() and path.is_file():  # An earlier run's would be taken for this run's.
            path.resolve().unlink()
    try:
        yield path
    except Exception as error:
        note(f"{path} is not written ({_cause(error)}). {remedy}")


def _write_netcdf(result: Result, path: Path) -> None:
    with _warnings_as_notes():
        data = _with_any_log_likelihood(result, path)
    with replacing(path) as draft:
        data.to_netcdf(draft.name)  # ArviZ opens the file by its name, once for each group.


def _with_any_log_likelihood(result: Result, path: Path) -> Any:
    data = result.to_arviz()
    try:
        if pointwise_bytes(result) > _LARGEST_LIKELIHOOD:
            raise ValueError(f"It would take over {_LARGEST_LIKELIHOOD // 10**9} GB.")
        return result.to_arviz(log_likelihood=True) if result._observed_data else data
    except Exception as error:  # This runs the user's model again, which may raise anything.
        note(f"{path} has no log_likelihood. {error}")
        return data


@contextlib.contextmanager
def _warnings_as_notes() -> Iterator[None]:
    """Print the UserWarnings of `to_arviz` as notes. Drop the rest, such as deprecations."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    for text in dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning):
        note(text)


def _cause(error: Exception) -> str:
    if isinstance(error, ModuleNotFoundError) and error.name:  # Its text repeats the remedy.
        return f"{error.name} is not installed"
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
