"""Strict JSON files that name their kind and version. See docs/commands.md."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from gmala_jax._experiments.measurement import Measurement, measurement_fields
from gmala_jax._results.atomic import replacing

_FORMAT = "gmala-jax"
_VERSION = 7


def write_document(path: Path, kind: str, content: dict[str, Any]) -> None:
    document = {"format": _FORMAT, "kind": kind, "version": _VERSION, **as_json(content)}
    with replacing(path) as file:
        file.write(json.dumps(document, indent=1, allow_nan=False).encode() + b"\n")


def read_document(path: Path, kind: str) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(
            f"{path} is truncated, or is not a {kind} file ({error}). Delete it or give another "
            "path."
        ) from error
    match document:
        case {"format": name, "kind": own, "version": int(n)} if (name, own) == (_FORMAT, kind):
            if n <= _VERSION:
                return document
            raise ValueError(
                f"{path} has a newer format (version {n}) than this release reads (version "
                f"{_VERSION}). Upgrade gmala-jax."
            )
    raise ValueError(f"{path} is not a {kind} file of gmala_jax. Give another path.")


def as_json(value: Any) -> Any:
    """Return `value` as JSON's own types, with null for a number that is not finite."""
    if isinstance(value, eqx.Module):  # A point of a grid may be a solver or an integrator.
        return " ".join(repr(value).split())
    if isinstance(value, Measurement):
        value = measurement_fields(value)
    elif dataclasses.is_dataclass(value):
        value = vars(value)
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    elif hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, dict):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(as_json, value))
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    is_plain = isinstance(value, int | str | None)
    return value if is_plain else getattr(value, "__name__", None) or str(value)
