"""A `Result` in a file."""

import dataclasses

from gmala_jax._kernels.base import State
from gmala_jax._results.archive import Archive
from gmala_jax._results.atomic import PathLike
from gmala_jax._results.result import Result

_RESULT = Archive("result", version=1)
_FIELDS = [field.name for field in dataclasses.fields(Result)]


def save(result: Result, path: PathLike) -> None:
    _RESULT.write(path, {name: getattr(result, name) for name in _FIELDS})


def load(path: PathLike) -> Result:
    content = _RESULT.read(path)
    content["state"] = State(**content["state"]._asdict())
    return Result(**{name: content[name] for name in _FIELDS if name in content})
