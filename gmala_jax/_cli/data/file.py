"""Which kind of file it is, and its entries under the names that a function asks for."""

import codecs
import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gmala_jax._cli.data.arrays import read_json, read_npz
from gmala_jax._cli.data.categories import Categories
from gmala_jax._cli.data.entries import Contents, Entries, Value, folded
from gmala_jax._cli.data.table import read_table
from gmala_jax._statistics.run_record import listed

LARGEST_TEXT, LARGEST_NPZ = 64 * 10**6, 10**9  # In bytes. Text takes many times its size to parse.
_NO_DEFAULT = inspect.Parameter.empty
_ZIP = b"PK\x03\x04", b"PK\x05\x06"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


@dataclasses.dataclass(frozen=True)
class DataFile:
    """An entry is parsed only if a function asks for it, so an unused one may hold anything."""

    path: Path
    contents: Contents
    digest: str

    @classmethod
    def read(cls, path: Path, fn: Callable[..., Any]) -> "DataFile":
        """Read the file. The parameters of `fn` help to find a table's header below a title."""
        if not path.exists() or path.is_dir():
            raise ValueError(f"--data: there is no file {path}. Give a JSON, CSV or NPZ file.")
        try:
            content = _content(path)
            if content.startswith(_ZIP):
                contents = read_npz(content, LARGEST_NPZ)
            elif (text := _decoded(content)).lstrip()[:1] == "{" or path.suffix.lower() == ".json":
                contents = read_json(text)
            else:
                contents = read_table(text, list(_parameters(fn)[0]))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error
        return cls(path, contents, hashlib.sha256(content).hexdigest())

    @functools.cached_property
    def entries(self) -> Entries:
        return {name: functools.cache(parse) for name, parse in self.contents.entries.items()}

    def arguments(self, fn: Callable[..., Any]) -> dict[str, Value]:
        parsed = self._parsed(fn).items()
        return {k: value.codes if isinstance(value, Categories) else value for k, value in parsed}

    def text_arguments(self, fn: Callable[..., Any]) -> dict[str, Categories]:
        return {k: value for k, value in self._parsed(fn).items() if isinstance(value, Categories)}

    def _parsed(self, fn: Callable[..., Any]) -> dict[str, Value | Categories]:
        try:
            return {name: self.entries[entry]() for name, entry in self._matches(fn).items()}
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from error

    def summary(self, arguments: dict[str, Value]) -> str:
        """Say how much was read, so that the user can check it against the file."""
        if (count := self.contents.num_rows) is not None:
            return f"Read {count:,} row{'s' * (count != 1)} from {self.path}."
        sizes = [_with_size(name, value) for name, value in arguments.items()]
        return f"Read {listed(sizes, 20) or 'nothing'} from {self.path}."

    def notes(self, fn: Callable[..., Any]) -> list[str]:
        """What the reader skipped or assumed, and which names have no match."""
        try:
            return [*self.contents.notes, *self._notes_on_names(fn)]
        except ValueError:  # Asking for the arguments will raise it, with the path.
            return list(self.contents.notes)

    def _notes_on_names(self, fn: Callable[..., Any]) -> list[str]:
        """Notes on unused entries, replaced defaults, and parameters that are left as None.

        Without them, a misspelt `y` would leave a model with `y=None` to sample its prior unseen.
        """
        matches = self._matches(fn)
        unused = [name for name in self.entries if name not in matches.values()]
        absent = [
            k for k, p in _parameters(fn)[0].items() if k not in matches and p.default is None
        ]
        subject = "it is" if len(unused) == 1 else "they are"
        notes = [f"The model takes no {listed(unused)}, so {subject} left out."] * bool(unused)
        for name, entry in matches.items():
            default = _NO_DEFAULT if name == entry else _parameters(fn)[0][name].default
            if not (default is None or default is _NO_DEFAULT):
                notes.append(f"{entry} replaces the default of `{name}`.")
        return notes + [f"{self.path} has no {listed(absent)}, so None is passed."] * bool(absent)

    def _matches(self, fn: Callable[..., Any]) -> dict[str, str]:
        """The entry for each parameter: one of the same name, or else of the same `folded` name."""
        parameters, takes_any = _parameters(fn)
        matches = {name: name for name in parameters if name in self.entries}
        for name in [name for name in parameters if name not in matches]:
            alike = [e for e in self.entries if folded(e) == folded(name) and e not in parameters]
            if len(alike) > 1:
                raise ValueError(f"{listed(alike)} could each be `{name}`. Rename all but one.")
            if alike:
                matches[name] = alike[0]
            elif parameters[name].default is _NO_DEFAULT:
                raise ValueError(
                    f"the model needs `{name}`, and the file has only "
                    f"{listed(list(self.entries), 12) or 'nothing'}. Add it, or give it a default. "
                    "If it is the position, write a function of the data that returns the density."
                )
        others = [name for name in self.entries if takes_any and name not in matches.values()]
        return matches | {name: name for name in others}


def _with_size(name: str, value: Value) -> str:
    if not isinstance(value, np.ndarray):
        return f"{name} = {value}"
    return f"{name} ({' x '.join(f'{n:,}' for n in value.shape)} value{'s' * (value.size != 1)})"


def _parameters(fn: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], bool]:
    """The parameters of `fn` that can be passed by keyword, and whether it takes `**kwargs`."""
    every = inspect.signature(fn).parameters
    named = {k: p for k, p in every.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    return named, any(p.kind is p.VAR_KEYWORD for p in every.values())


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        limit = LARGEST_NPZ if file.peek(4).startswith(_ZIP) else LARGEST_TEXT
        # A pipe tells no size.
        if path.stat().st_size <= limit and len(content := file.read(limit + 1)) <= limit:
            return content
    raise ValueError(
        f"it is too large. The limit is {LARGEST_TEXT // 10**6} MB for CSV and JSON, and "
        f"{LARGEST_NPZ // 10**9} GB for NPZ. Use numpy.savez, or read it in the model file."
    )


def _decoded(content: bytes) -> str:
    marked = [encoding for mark, encoding in _BYTE_ORDER_MARKS.items() if content.startswith(mark)]
    if not marked and b"\0" in content[:2]:
        marked = ["utf-16-le" if content[0] else "utf-16-be"]
    for encoding in marked[:1] or ["utf-8", "cp1252"]:
        try:
            if "\0" not in (text := content.decode(encoding)):
                return text.lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            continue
    raise ValueError("it is neither NPZ nor text in a known encoding. Save it as CSV in UTF-8.")
