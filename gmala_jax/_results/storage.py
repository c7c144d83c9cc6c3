"""A `Result` in a file."""

import dataclasses

from gmala_jax._kernels.base import State
from gmala_jax._results.archive import Archive
from gmala_jax._results.atomic import PathLike
from gmala_jax._results.result import Result
from gmala_jax._results.warning_codes import with_codes

_RESULT = Archive("result", version=2)
_FIELDS = [field.name for field in dataclasses.fields(Result)]


def save(result: Result, path: PathLike) -> None:
    codes = [warning.code for warning in with_codes(result.warnings)]
    _RESULT.write(
        path, {name: getattr(result, name) for name in _FIELDS} | {"warning_codes": codes}
    )


def load(path: PathLike) -> Result:
    content = _RESULT.read(path)
    content["state"] = State(**content["state"]._asdict())
    content["warnings"] = with_codes(content["warnings"], content.get("warning_codes"))
    return Result(**{name: content[name] for name in _FIELDS if name in content})
