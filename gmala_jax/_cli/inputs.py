"""From TARGET and its flags to a density, a start and an observable."""

import argparse
import ast
import contextlib
import dataclasses
import functools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.pymc.model import is_pymc_model
from gmala_jax._cli.data.categories import clashes
from gmala_jax._cli.data.entries import Value
from gmala_jax._cli.data.file import DataFile
from gmala_jax._cli.group_axes import with_group_labels
from gmala_jax._cli.model_file import ModelFile, ModelFiles, split_reference
from gmala_jax._cli.output import note
from gmala_jax._cli.target import as_target
from gmala_jax._density.density import SumOfSites
from gmala_jax._density.layout import Layout, as_arrays
from gmala_jax._density.model import Model, OwnValues, observable_of_position
from gmala_jax._density.structure import map_sampled
from gmala_jax._density.types import PyTree
from gmala_jax._experiments.presets import TARGETS
from gmala_jax._statistics.diagnostic import Spelling, for_target
from gmala_jax._statistics.run_record import listed
from gmala_jax.targets import Target

_DEFAULT_NAMES = "logdensity_fn", "logdensity", "log_density", "model"


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The density, start and observable that a command was given.

    Attributes:
        density: A log density or a `Model`, as `sample` and `tune` take it.
        observable: A function of the position, or for a `Model` of the constrained values.
        target: The built-in target, if it is one.
        reference: The reference law for tempering, as `sample` takes it.
    """

    name: str
    density: Callable[[PyTree], Any] | Model
    start: PyTree
    observable: Callable[[PyTree], PyTree] | None
    target: Target | None = None
    reference: Any = None

    @property
    def logdensity_fn(self) -> Callable[[PyTree], Any]:
        return self.density.logdensity_fn if isinstance(self.density, Model) else self.density

    @property
    def observable_of_position(self) -> Callable[[PyTree], PyTree] | None:
        """The observable as `run` takes it."""
        model = self.density if isinstance(self.density, Model) else None
        if model and self.observable is None:
            return OwnValues(model)
        return observable_of_position(model, self.observable)

    def spelling(self, options: Spelling) -> Spelling:
        """A command's options, for the remedies that suit this kind of target."""
        return for_target(options, is_model=isinstance(self.logdensity_fn, SumOfSites))

    @property
    def dimension(self) -> int:
        return Layout.of(self.start).size

    @property
    def exact_mean(self) -> float | None:
        is_known = self.target is not None and self.observable is self.target.observable
        return self.target.exact_mean if self.target and is_known else None

    def describe(self) -> dict[str, Any]:
        """What a command's JSON says of its target."""
        return {"target": self.name, "exact_mean": self.exact_mean}


def load_inputs(arguments: argparse.Namespace, files: ModelFiles) -> Inputs:
    target = TARGETS.get(arguments.target.lower())
    named = data = values = None
    if target:
        if arguments.data:
            raise ValueError(f"The {target.name} target takes no --data. Give file.py:function.")
        names = {"initial_position": np.zeros(2), "observable": target.observable}
        file, density = ModelFile(target.name, names), target.logdensity_fn
    else:
        file, name = _load_model(arguments.target, files)
        named, label = file.require(name), f"{name} in {file.path}"
        if arguments.data:
            data, values = _read_data(arguments.data, named, label, files)
        with _naming_empty_entries(values):
            density = as_target(named, values, label, _groups(data, named))
    own_start = density.initial_position if isinstance(density, Model) else None
    start = _start(arguments, file, own_start, data)
    if isinstance(density, Model) and density._as_start:
        start = density._as_start(start)
    if data and callable(named):
        density = _labelled(density, start, data, named)
    if target and np.shape(start) != (2,):
        raise ValueError(f"The {target.name} target has 2 coordinates. Give a start such as 0,0.")
    observable = _observable(arguments.observable, file, files)
    reference = _reference(getattr(arguments, "reference", None), file)
    name = target.name if target else arguments.target
    inputs = Inputs(name, density, start, observable, target, reference)
    if _empty_entries(values):  # Trace now, so that a plain density's failure names them too.
        with _naming_empty_entries(values):
            jax.eval_shape(lambda: inputs.logdensity_fn(map_sampled(jnp.asarray, start)))
    return inputs


def _load_model(reference: str, files: ModelFiles) -> tuple[ModelFile, str]:
    path, name = split_reference(reference)
    if not name and not path.endswith(".py"):
        raise ValueError(
            f"Unknown target {reference!r}. Give one of {', '.join(TARGETS)}, or file.py:function."
        )
    file = files.load(path)
    name = name or next((name for name in _DEFAULT_NAMES if name in file.names), "")
    if not name:
        raise ValueError(f"Name the log density in {path}, as {path}:function.")
    return file, name


def _read_data(
    path: Path, fn: Any, label: str, files: ModelFiles
) -> tuple[DataFile, dict[str, Value]]:
    if not callable(fn) or is_pymc_model(fn):
        raise TypeError(
            f"With --data, {label} must be a function of the data, not a {type(fn).__name__}."
        )
    data = DataFile.read(path, fn)
    files.sources.append(data.digest)
    for text in data.notes(fn):
        note(text)
    values = data.arguments(fn)
    note(data.summary(values))
    columns = data.text_arguments(fn)
    for text in *(t for name, own in columns.items() for t in own.notes(name)), *clashes(columns):
        note(text)
    return data, values


def _groups(data: DataFile | None, fn: Any) -> dict[str, list[str]]:
    return {k: column.labels for k, column in data.text_arguments(fn).items()} if data else {}


def _labelled(target: Any, start: PyTree, data: DataFile, fn: Callable[..., Any]) -> Any:
    """Give the axes that a text column indexes the labels of that column."""

    def rebuild(name: str, codes: np.ndarray) -> Any:
        return as_target(fn, data.arguments(fn) | {name: codes}, "The model", _groups(data, fn))

    for name, column in data.text_arguments(fn).items():
        target = with_group_labels(target, start, name, column, functools.partial(rebuild, name))
    return target


def _empty_entries(values: dict[str, Value] | None) -> list[str]:
    return [f"`{name}`" for name, value in (values or {}).items() if not np.size(value)]


@contextlib.contextmanager
def _naming_empty_entries(values: dict[str, Value] | None) -> Iterator[None]:
    """JSON's `[]` has no columns, so a correct model that expects a matrix fails on it."""
    try:
        yield
    except Exception as error:
        if not (empty := _empty_entries(values)):
            raise
        raise ValueError(
            f"--data gives no values for {listed(empty)}, which may be why the model fails. An "
            "empty list has one axis, so shape a matrix in the model, as in X.reshape(N, K), or "
            f"skip what is empty. The model raised {type(error).__name__}: {error}"
        ) from error


def _start(
    arguments: argparse.Namespace, file: ModelFile, own_start: PyTree, data: DataFile | None
) -> PyTree:
    text, dimension = arguments.start, arguments.dim
    if text is not None:
        start = file.require(text) if text.isidentifier() else _literal(text, "--start")
    elif dimension is not None:
        start = 0.0
    else:
        start = file.names.get("initial_position") if own_start is None else own_start
    if start is None:
        raise ValueError(
            f"{file.path} gives no start. Define `initial_position` in it, or pass --start 0,0 "
            "or --dim 2. If the function takes data and not a position, pass --data FILE."
        )
    if callable(start) and not isinstance(start, eqx.Module):
        start = start(**data.arguments(start) if data else {})
    start = map_sampled(lambda leaf: np.asarray(leaf, arguments.dtype), as_arrays(start, "--start"))
    if dimension is not None and isinstance(start, np.ndarray) and start.size == 1:
        start = np.full(dimension, start.item(), start.dtype)
    size = Layout.of(start).size
    if not size or dimension not in (None, size):
        raise ValueError(f"The start has {size} coordinates, not {dimension or 'one or more'}.")
    return start


def _reference(text: str | None, file: ModelFile) -> Any:
    if text is None or (text == "prior" and text not in file.names):
        return text
    return file.require(text) if text.isidentifier() else _literal(text, "--reference")


def _literal(text: str, flag: str) -> PyTree:
    """Read JSON, or what Python would: 0,0 and (0, 0) and {'a': 1.}."""
    with contextlib.suppress(ValueError):
        return json.loads(text)
    for spelling in text, ",".join(text.split()):
        with contextlib.suppress(ValueError, SyntaxError):
            value = ast.literal_eval(spelling.strip())
            return list(value) if isinstance(value, tuple) else value
    raise ValueError(
        f"{flag} must be JSON, a list such as 0,0 or a name in the model file, not {text!r}."
    )


def _observable(reference: str | None, file: ModelFile, files: ModelFiles) -> Any:
    if reference is None:
        observable = file.names.get("observable")
    elif reference.isidentifier():
        observable = file.require(reference)
    else:
        path, name = split_reference(reference)
        observable = files.load(path).require(name or "observable")
    if not (observable is None or callable(observable)):
        raise TypeError(
            f"The observable must be a function of one position, not a {type(observable).__name__}."
        )
    return observable
