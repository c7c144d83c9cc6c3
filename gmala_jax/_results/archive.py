"""The one file format: a zip of `manifest.json` and `.npy` arrays. See docs/formats.md."""

import collections
import dataclasses
import functools
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from gmala_jax._results.atomic import PathLike, replacing

_FORMAT = "gmala-jax"
_MANIFEST = "manifest.json"
_ZIP_MAGIC = b"PK\x03\x04"
# What zipfile, json and NumPy raise on bytes that are not what was written.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


@dataclasses.dataclass(frozen=True)
class Archive:
    """One kind of file, such as "result", and the newest version of it that this release knows."""

    kind: str
    version: int

    def write(self, path: PathLike, content: Mapping[str, Any]) -> None:
        """Store pytrees of arrays, numbers and strings by name, atomically."""
        arrays: dict[str, np.ndarray] = {}
        manifest = {
            "format": _FORMAT,
            "kind": self.kind,
            "version": self.version,
            "content": {name: _encode(tree, name, arrays) for name, tree in content.items()},
        }
        with replacing(path) as file, zipfile.ZipFile(file, "w") as members:
            members.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest, allow_nan=False))
            for name, array in arrays.items():
                with members.open(name, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    def read(self, path: PathLike) -> dict[str, Any]:
        """Return what `write` stored, or say in a ValueError what is wrong with the file."""
        with Path(path).open("rb") as file:
            return self.parse(file, path)

    def parse(self, file: BinaryIO, path: PathLike) -> dict[str, Any]:
        """`read` for an open file."""
        problem = f"is not a {self.kind} of gmala_jax. Give another path."
        try:
            if _ZIP_MAGIC.startswith(file.read(len(_ZIP_MAGIC))):
                with zipfile.ZipFile(file) as members:
                    has_manifest = _MANIFEST in members.namelist()
                    manifest = json.loads(members.read(_MANIFEST)) if has_manifest else {}
                    if (manifest.get("format"), manifest.get("kind")) == (_FORMAT, self.kind):
                        if manifest["version"] <= self.version:
                            load = functools.partial(_read_array, members)
                            return {k: _decode(v, load) for k, v in manifest["content"].items()}
                        problem = (
                            f"has a newer format (version {manifest['version']}) than this release "
                            f"reads (version {self.version}). Upgrade gmala-jax."
                        )
        except _DAMAGE as error:
            raise ValueError(
                f"The {self.kind} {path} is truncated or corrupt ({error}). "
                "Restore it from a copy, or delete it and run again."
            ) from error
        raise ValueError(f"The file {path} {problem}")


def _encode(node: Any, path: str, arrays: dict[str, np.ndarray]) -> Any:
    """Return `node` as JSON, and move its arrays to `arrays`."""

    def encode(key: Any, child: Any) -> Any:
        is_plain = isinstance(key, int) or (isinstance(key, str) and key.isidentifier())
        return _encode(child, f"{path}.{key if is_plain else '_'}", arrays)

    if isinstance(node, np.ndarray | np.number | np.bool_ | jax.Array):
        name = f"{path[:200]}.npy"
        name = f"{path[:200]}-{len(arrays)}.npy" if name in arrays else name
        arrays[name] = np.asarray(node)
        return {"scalar" if isinstance(node, np.generic) else "array": name}
    if isinstance(node, float) and not math.isfinite(node):
        return {"float": str(node)}
    if isinstance(node, int | float | str | None):
        return node
    if isinstance(node, Mapping):
        return {"dict": [[_encode_key(key), encode(key, child)] for key, child in node.items()]}
    if isinstance(node, tuple) and (names := getattr(node, "_fields", None)) is not None:
        fields = zip(names, node, strict=True)
        return {"record": type(node).__name__, "fields": {k: encode(k, v) for k, v in fields}}
    if isinstance(node, list | tuple):
        items = [encode(i, child) for i, child in enumerate(node)]
        return items if isinstance(node, list) else {"tuple": items}
    return _encode(_children(node, path), path, arrays)


def _encode_key(key: Any) -> Any:
    if isinstance(key, tuple):
        return {"tuple": list(map(_encode_key, key))}
    key = key.item() if isinstance(key, np.generic) else key
    return _encode(key, "", {}) if isinstance(key, int | float | str | None) else str(key)


def _children(node: Any, path: str) -> Any:
    """A custom pytree node as a named tuple, or as a tuple if its children have no names."""
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)
    if children and not children[0][0]:
        raise TypeError(f"`{path}` holds a {type(node).__name__}, which a file cannot store.")
    names = tuple(jax.tree_util.keystr(keys, simple=True) for keys, _ in children)
    values = tuple(child for _, child in children)
    is_named = all(name.isidentifier() for name in names)
    return _record(type(node).__name__, names)(*values) if is_named else values


def _decode(node: Any, load: Callable[[str], np.ndarray]) -> Any:
    match node:
        case {"array": name}:
            return load(name)
        case {"scalar": name}:
            return load(name)[()]
        case {"float": text}:
            return float(text)
        case {"dict": items}:
            return {_decode(key, load): _decode(child, load) for key, child in items}
        case {"tuple": items}:
            return tuple(_decode(items, load))
        case {"record": name, "fields": fields}:
            return _record(name, tuple(fields))(*_decode(list(fields.values()), load))
        case list():
            return [_decode(child, load) for child in node]
        case dict():
            raise ValueError(f"unknown entry {list(node)}")
    return node


@functools.cache  # One class for all of a file's trees, so that `jax.tree.map` can pair them.
def _record(name: str, fields: tuple[str, ...]) -> Any:
    name = name if name.isidentifier() else "Record"
    return collections.namedtuple(name, fields, rename=True)


def _read_array(members: zipfile.ZipFile, name: str) -> np.ndarray:
    with members.open(name) as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # The checksum is only compared at the end.
            raise ValueError(f"{name} is longer than its header says")
    return array
