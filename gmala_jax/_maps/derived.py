"""Values that are computed once for each map, and kept outside it."""

import weakref
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class derived(Generic[Value]):
    """A cached property that leaves a module's pytree structure and its pickle as they are.

    The value must not refer to the module, or neither is ever freed.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__
        self._by_id: dict[int, Value] = {}  # A module that holds arrays has no hash.

    def __get__(self, module: object, _: type | None = None) -> Value:
        if module is None:
            return self  # pyright: ignore[reportReturnType]
        if (key := id(module)) not in self._by_id:
            self._by_id[key] = self._compute(module)
            weakref.finalize(module, self._by_id.pop, key, None)
        return self._by_id[key]
