"""Compiled code, kept for the programs that were used last, and without their data.

`jax.jit` would keep every program for good, with whatever its trace refers to. Here the key is a
program's fingerprint, and the value is the machine code alone.
"""

import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gmala_jax._arguments import checks
from gmala_jax._density.tracing import Traced
from gmala_jax._density.types import PyTree
from gmala_jax._system import jax_internals

# A call needs from two to a dozen programs. Each takes about 4 MB, and about 100 of the 65,530
# memory maps that Linux allows a process.
MOST_PROGRAMS = 64


class Compiled:
    """`functools.partial(fn, *fixed)`, compiled for the arrays that it is called with.

    The arrays in `fixed` are arguments of the code too, so other values of them compile nothing.

    Args:
        reuses_memory: Whether the results may overwrite the first argument of a call.
        options: For XLA.
    """

    def __init__(
        self,
        fn: Callable[..., PyTree],
        *fixed: PyTree,
        reuses_memory: bool = False,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._fn, self._fixed = fn, fixed
        self._donated, self._options = (1,) * reuses_memory, dict(options or {})
        self.arrays = list(filter(eqx.is_array, jax.tree.leaves(fixed)))
        self._code: dict[Hashable, Callable[..., PyTree]] = {}

    def __call__(self, *arguments: PyTree) -> PyTree:
        signature = _signature(arguments)
        if signature not in self._code:
            if checks.is_traced((self.arrays, arguments)) or jax_internals.is_jit_disabled():
                return self._fn(*self._fixed, *arguments)
            self._code[signature] = self._cached_code(signature, arguments)
        return self._code[signature](self.arrays, *arguments)

    def jitted(self) -> Any:
        """A function of `arrays` and the arguments, which JAX can lower for any device."""
        leaves, treedef = jax.tree.flatten(self._fixed)

        @functools.wraps(self._fn, assigned=["__name__"], updated=[])
        def flat_fn(arrays: list[jax.Array], *arguments: PyTree) -> PyTree:
            given = iter(arrays)
            fixed = treedef.unflatten(next(given) if eqx.is_array(a) else a for a in leaves)
            return self._fn(*fixed, *arguments)

        del flat_fn.__wrapped__  # Otherwise JAX would take the signature of `self._fn`.
        return jax.jit(flat_fn, donate_argnums=self._donated, compiler_options=self._options)

    def _cached_code(self, signature: Hashable, arguments: PyTree) -> Callable[..., PyTree]:
        parts, treedef = jax.tree.flatten(self._fixed, lambda node: isinstance(node, Traced))
        how = self._donated, *self._options.items(), jax_internals.trace_settings()
        key = self._fn, treedef, tuple(map(_describe, parts)), signature, how
        holders = [h for p in parts if isinstance(p, Traced) for h in p.program.data_holders]
        return _CACHE.get(key, lambda: self._compile(arguments), holders)

    def _compile(self, arguments: PyTree) -> Callable[..., PyTree]:
        try:
            return self.jitted().lower(self.arrays, *arguments).compile()
        except Exception as error:
            if not (self._options and jax_internals.is_unknown_option(error)):
                raise
        self._options = {}
        return self._compile(arguments)


class _Cache:
    """A least-recently-used cache of compiled code. JAX calls its `cache_` methods."""

    def __init__(self) -> None:
        self._code: dict[Hashable, Callable[..., PyTree]] = {}  # In the order of use.
        self._watchers: dict[Hashable, list[weakref.ref[Any]]] = {}
        self._lock = threading.RLock()
        # Threads that need one program compile it once, and different programs side by side.
        self._compile_locks = weakref.WeakValueDictionary[Hashable, threading.RLock]()

    def get(
        self, key: Hashable, compile: Callable[[], Callable[..., PyTree]], holders: list[Any]
    ) -> Callable[..., PyTree]:
        """Return the code for `key`, and compile it if it is not cached.

        The code embeds the data of the jaxprs in `holders`, so it is dropped when one is freed.
        """
        with self._lock:
            compile_lock = self._compile_locks.setdefault(key, threading.RLock())
        with compile_lock:
            code = self._code.get(key) or compile()
            self._keep(key, code, holders)
        return code

    def cache_clear(self) -> None:
        self._code.clear()
        self._watchers.clear()

    def cache_info(self) -> int:
        return len(self._code)

    def cache_keys(self) -> list[Hashable]:
        return list(self._code)

    def _keep(self, key: Hashable, code: Callable[..., PyTree], holders: list[Any]) -> None:
        with self._lock:
            self._drop(key)
            self._code[key] = code
            self._watchers[key] = [weakref.ref(h, lambda _: self._drop(key)) for h in holders]
            for oldest in list(self._code)[:-MOST_PROGRAMS]:
                self._drop(oldest)

    def _drop(self, key: Hashable) -> None:
        self._code.pop(key, None)
        self._watchers.pop(key, None)


_CACHE = _Cache()
jax_internals.clear_with_jax(_CACHE, "gmala_jax's compiled programs")


def _signature(arguments: PyTree) -> Hashable:
    leaves, treedef = jax.tree.flatten(arguments)
    return treedef, tuple(map(_describe, leaves))


def _describe(leaf: Any) -> Hashable:
    """All that compiled code depends on: of an array, its type and place, but not its values."""
    if type(leaf) is np.ndarray:  # The quickest test comes first, since every call makes it.
        return leaf.shape, leaf.dtype
    if isinstance(leaf, Traced):
        return leaf.program.fingerprint, _signature(leaf.data)
    if isinstance(leaf, jax.Array) and not jax_internals.is_tracer(leaf):
        sharding = leaf.sharding
        return jax.typeof(leaf), frozenset(sharding.device_set), sharding.shard_shape(leaf.shape)
    return jax.typeof(leaf) if eqx.is_array(leaf) else (type(leaf), leaf)
