"""Look-ups of names that another library is free to drop, with an error that says so."""

import dataclasses
import importlib
from typing import Any


@dataclasses.dataclass(frozen=True)
class Library:
    """A library by its import name, with a version that has every name that we use."""

    name: str
    tested_version: str

    def find(self, module: str, name: str) -> Any:
        """`from module import name`."""
        try:
            return getattr(importlib.import_module(module), name)
        except (ImportError, AttributeError) as error:
            raise self.lacks(f"{module}.{name}") from error

    def attribute(self, owner: Any, name: str) -> Any:
        """`owner.name`, for one of the library's objects."""
        try:
            return getattr(owner, name)
        except AttributeError as error:
            raise self.lacks(f"{type(owner).__name__}.{name}") from error

    def lacks(self, name: str) -> ImportError:
        version = importlib.import_module(self.name).__version__
        return ImportError(
            f"gmala-jax needs `{name}`, which is missing with {self.name} {version}. Upgrade "
            f'gmala-jax, or run: pip install "{self.name}=={self.tested_version}.*"'
        )
