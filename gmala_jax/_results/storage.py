"""A `Result` in a file."""

import dataclasses
from typing import Any

from gmala_jax._density.structure import without_carried
from gmala_jax._kernels.base import State
from gmala_jax._results.archive import Archive
from gmala_jax._results.atomic import PathLike
from gmala_jax._results.fields import ResultFields
from gmala_jax._results.warning_codes import with_codes

_RESULT = Archive("result", version=6)
_KEYS = {field.name: field.name.lstrip("_") for field in dataclasses.fields(ResultFields)}
_IN_USERS_STRUCTURE = (
    "mean", "standard_error", "standard_deviation", "asymptotic_variance", "ess", "rhat",
    "chain_means", "draws", "state",
)  # fmt: skip


def save_fields(result: ResultFields, path: PathLike) -> None:
    codes = [warning.code for warning in with_codes(result.warnings)]
    content = {key: getattr(result, name) for name, key in _KEYS.items()}
    content |= {key: without_carried(content[key]) for key in _IN_USERS_STRUCTURE}
    _RESULT.write(path, content | {"warning_codes": codes})


def load_fields(path: PathLike) -> dict[str, Any]:
    content = _RESULT.read(path)
    content["state"] = content["state"] and State(**content["state"]._asdict())
    content["warnings"] = with_codes(content["warnings"], content.get("warning_codes"))
    # What an older version lacks has a default.
    return {name: content[key] for name, key in _KEYS.items() if key in content}
