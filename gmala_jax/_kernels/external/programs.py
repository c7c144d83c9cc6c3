"""Another library's `init` and `step`, traced as programs of plain arrays."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gmala_jax._density.density import Point
from gmala_jax._density.layout import Layout
from gmala_jax._density.precision import full_precision
from gmala_jax._density.trace_errors import checked_jaxpr
from gmala_jax._density.tracing import Traced
from gmala_jax._density.types import PyTree, Vector

_KEY_WORDS = jax.ShapeDtypeStruct((2,), np.uint32)


class Algorithm(NamedTuple):
    """`init(position)` gives a state, and `step(key, state)` the next one and an info."""

    init: Callable[..., PyTree]
    step: Callable[[Array, PyTree], tuple[PyTree, PyTree]]

    @classmethod
    def of(cls, built: object) -> "Algorithm":
        parts = [getattr(built, name, None) for name in cls._fields]
        if not all(map(callable, parts)):
            raise TypeError(
                "`build` must return an object with the functions `init` and `step`, such as "
                "blackjax.mala(logdensity_fn, 0.1) or types.SimpleNamespace(init=..., step=...), "
                f"but it returned a {type(built).__name__}."
            )
        return cls._make(parts)

    def start(self, position: PyTree, key: Array) -> PyTree:
        """`init`, with the key if it has an argument for one, as BlackJAX's `dynamic_hmc` has."""
        parameters = inspect.signature(self.init).parameters.values()
        name = next((p.name for p in parameters if p.name in ("rng_key", "key")), None)
        return self.init(position) if name is None else self.init(position, **{name: key})


def trace_algorithm(algorithm: Algorithm, layout: Layout) -> tuple[Traced, Traced]:
    """Return `init` and `step` on the arrays of a state.

    `init` maps a key's words and a flat position to those arrays. `step` maps the words and the
    arrays to a flat position, ℓ, g, an acceptance rate, whether it diverged, and the next arrays.
    What the state and the info do not tell is NaN.
    """
    position = jax.ShapeDtypeStruct((layout.size,), layout.dtype)

    def first_state(words: Array, x: Vector) -> PyTree:
        return algorithm.start(layout.unflatten(x), _key(words))

    def second_state(words: Array, x: Vector) -> PyTree:
        state = first_state(words, x)
        return _checked_step(algorithm, words, state)[0]

    # A step may widen a dtype that `init` gave, as when a count of 0 becomes a float.
    example = _shapes(second_state, _KEY_WORDS, position)

    def init(words: Array, x: Vector) -> list[Array]:
        return _as_arrays(first_state(words, x), example)

    def step(words: Array, arrays: list[Array]) -> list[Array]:
        state, info = _checked_step(algorithm, words, _as_state(arrays, example))
        rate = _scalar(info, "acceptance_rate", np.nan).astype(layout.dtype)
        is_divergent = _scalar(info, "is_divergent", False).astype(bool)
        return [*_point(state, layout)[:3], rate, is_divergent, *_as_arrays(state, example)]

    with full_precision():
        first = checked_jaxpr(init, "init", _KEY_WORDS, position)
        later = checked_jaxpr(step, "step", _KEY_WORDS, first.out_avals)
    return Traced.from_jaxpr(first), Traced.from_jaxpr(later)


def _shapes(fn: Callable[..., PyTree], *arguments: jax.ShapeDtypeStruct) -> PyTree:
    """`jax.eval_shape`, with our errors for code that JAX cannot trace."""
    shapes = []

    def recorded(*arguments: Array) -> None:
        arrays = jax.tree.map(jnp.asarray, fn(*arguments))
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arrays))

    checked_jaxpr(recorded, "init` and `step", *arguments)
    return shapes[0]


def _checked_step(algorithm: Algorithm, words: Array, state: PyTree) -> tuple[PyTree, PyTree]:
    outcome: Any = algorithm.step(_key(words), state)
    is_pair = isinstance(outcome, tuple) and len(outcome) == 2
    if not is_pair or _outline(outcome[0]) != _outline(state):
        raise TypeError(
            "`step(key, state)` must return a pair: the new state, shaped like the old one, and an "
            f"info, which may be None. Given {_outline(state)}, it returned {_outline(outcome)}."
        )
    return outcome


def _point(state: PyTree, layout: Layout) -> Point:
    position, gradient = _field(state, "position"), _field(state, "logdensity_grad")
    position = state if position is None else position
    like = _outline(layout.unflatten(jnp.zeros(layout.size, layout.dtype)))
    if _outline(position) != like:
        raise TypeError(
            f"The kernel's state must be a position like {like}, or hold one under the name "
            f"`position`, but it is {_outline(state)}."
        )
    x = layout.flatten(position)
    g = layout.flatten(gradient) if _outline(gradient) == like else jnp.full_like(x, jnp.nan)
    return Point(x, _scalar(state, "logdensity", np.nan).astype(layout.dtype), g)


def _field(record: PyTree, name: str) -> PyTree | None:
    return record.get(name) if isinstance(record, Mapping) else getattr(record, name, None)


def _scalar(record: PyTree, name: str, default: float) -> Array:
    value = _field(record, name)
    return jnp.asarray(default if value is None or jnp.ndim(value) else value)


def _outline(tree: PyTree) -> str:
    return str(jax.tree.map(lambda leaf: list(jnp.shape(leaf)), tree))


def _key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _is_key(leaf: Array | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _as_arrays(state: PyTree, example: PyTree) -> list[Array]:
    """A key becomes its words, which NumPy and a checkpoint can hold."""
    return [
        jax.random.key_data(leaf) if _is_key(like) else jnp.asarray(leaf).astype(like.dtype)
        for leaf, like in zip(jax.tree.leaves(state), jax.tree.leaves(example), strict=True)
    ]


def _as_state(arrays: list[Array], example: PyTree) -> PyTree:
    likes, structure = jax.tree.flatten(example)
    return structure.unflatten(
        jax.random.wrap_key_data(array, dtype=like.dtype) if _is_key(like) else array
        for array, like in zip(arrays, likes, strict=True)
    )
