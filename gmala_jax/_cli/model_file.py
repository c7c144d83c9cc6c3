"""Users' Python files: loading them, and tracing an error back to its line."""

import codecs
import importlib.util
import sys
import traceback
import types
from pathlib import Path
from typing import Any, Self


class ModelFile:
    """The names that a file defines."""

    def __init__(self, path: Path | str, names: dict[str, Any]) -> None:
        self.path, self.names = path, names

    def require(self, name: str) -> Any:
        if name in self.names:
            return self.names[name]
        own = [
            key
            for key, value in self.names.items()
            if not key.startswith("_") and not isinstance(value, types.ModuleType)
        ]
        raise ValueError(
            f"{self.path} does not define {name!r}. It defines: {', '.join(own[:20]) or 'nothing'}."
        )


class ModelFiles:
    """Loads each file once. Until the block ends, a file can import its neighbours."""

    def __init__(self) -> None:
        self._files: dict[Path, ModelFile] = {}
        self.sources: list[str] = []

    def __enter__(self) -> Self:
        self._search_path, self._known_modules = list(sys.path), set(sys.modules)
        return self

    def __exit__(self, *_: object) -> None:
        sys.path[:] = self._search_path
        for name in set(sys.modules) - self._known_modules:
            if self._is_users(getattr(sys.modules[name], "__dict__", {}).get("__file__")):
                del sys.modules[name]

    def load(self, text: str) -> ModelFile:
        path = Path(text).expanduser()
        if not path.is_file():
            raise ValueError(f"There is no file {path}. Give a model as file.py:function.")
        location = path.resolve()
        if location not in self._files:
            # Never `__main__`, so that the file's own script does not run.
            module = types.ModuleType(f"_gmala_model_{len(self._files)}")
            module.__file__ = str(location)
            self._files[location] = ModelFile(path, vars(module))
            sys.modules[module.__name__] = module  # Dataclasses look their module up.
            sys.path.insert(0, str(location.parent))
            source = _decode(path)
            self.sources.append(source)
            try:
                exec(compile(source, location, "exec", dont_inherit=True), vars(module))
            except SystemExit as error:
                raise ValueError(
                    f"{path} exited while it was loaded ({error.code}). Put its script under "
                    '`if __name__ == "__main__":`.'
                ) from error
        return self._files[location]

    def explain(self, error: BaseException) -> str | None:
        """Say where in the user's files `error` arose, or return None if it did not."""
        if isinstance(error, SyntaxError) and self._is_users(error.filename):
            return f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}"
        for link in filter(None, (error, error.__cause__)):
            frames = traceback.extract_tb(link.__traceback__)
            if own := [frame for frame in frames if self._is_users(frame.filename)]:
                summary = str(error).strip().partition("\n\n")[0]
                kind = f"{type(error).__name__}: " if link is error else ""
                return f"{own[-1].filename}, line {own[-1].lineno}: {kind}{summary}"
        return None

    def _is_users(self, filename: str | None) -> bool:
        """Whether this is a model file or a module beside one."""
        return bool(filename) and any(Path(filename).parent == p.parent for p in self._files)


def split_reference(text: str) -> tuple[str, str]:
    """Split `file.py:name`. The name may be missing, and the path may hold a colon."""
    path, colon, name = text.rpartition(":")
    return (path, name) if colon and (name.isidentifier() or not name) else (text, "")


def _decode(path: Path) -> str:
    data = path.read_bytes()
    try:
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            source = data.decode("utf-16")
        else:
            source = importlib.util.decode_source(data)
    except (SyntaxError, UnicodeError):
        source = None
    if source is None or "\0" in source:
        raise ValueError(f"{path} is not Python source in a known encoding. Save it as UTF-8.")
    return source
