"""Whether a call asks for the run that a checkpoint holds.

Functions are compared by their values, never by their code, and all numbers to rounding. So a run
can go on in another release, under another JAX, or on another device.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.layout import Layout
from gmala_jax._density.reference import Reference
from gmala_jax._density.same_values import are_the_same, lines_through
from gmala_jax._density.tracing import Traced, trace
from gmala_jax._engine.workload import Problem
from gmala_jax._kernels.base import Sampler
from gmala_jax._kernels.change_of_variables import ChangeOfVariables
from gmala_jax._kernels.dynamics import Dynamics
from gmala_jax._kernels.external.kernel import ExternalKernel
from gmala_jax._kernels.kernels import Noise
from gmala_jax._kernels.skews import Field

_MOST_POINTS, _MOST_NUMBERS = 256, 2**18


def describe_layout(layout: Layout) -> dict[str, Any]:
    leaves = zip(layout.leaf_names(), layout.shapes, strict=True)
    return {
        "position": ", ".join(f"{name}{list(shape)}" for name, shape in leaves),
        "dtype": layout.dtype.name,
    }


def describe_part(part: Any) -> Any:
    """A sampler, or a part of one, as dicts of its fields, without any function's code."""
    if isinstance(part, eqx.Module):
        names = [field.name for field in dataclasses.fields(part) if field.name != "logdensity_fn"]
        fields = {name: describe_part(getattr(part, name)) for name in names}
        return {"class": type(part).__name__, **fields}
    if eqx.is_array(part) and not jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
        return np.asarray(part)
    if isinstance(part, int | float | str | None):
        return part
    children = jax.tree.leaves(part, is_leaf=lambda child: child is not part)
    return tuple(describe_part(child) for child in children if child is not part)


def difference(saved: Any, given: Any, name: str = "") -> str | None:
    """Say how two descriptions first differ. A field that only one release has is passed over."""
    if isinstance(saved, dict) and isinstance(given, dict):
        pairs = [(saved[key], given[key], f"{name}.{key}") for key in saved if key in given]
    elif isinstance(saved, tuple) and isinstance(given, tuple) and len(saved) == len(given):
        pairs = [(*pair, name) for pair in zip(saved, given, strict=True)]
    elif _is_close(saved, given):
        return None
    else:
        name, there, here = name.strip(".").removesuffix(".class"), _show(saved), _show(given)
        if there == here:
            return f"`{name}` has other values"
        return f"`{name}` is {there} there and {here} here"
    return next(filter(None, (difference(*pair) for pair in pairs)), None)


def probe(problem: Problem, sampler: Sampler, positions: np.ndarray) -> dict[str, Any]:
    """The values of the user's functions at some of `positions`, shaped (coordinate, chain)."""
    points = positions.T[: np.clip(_MOST_NUMBERS // len(positions), 1, _MOST_POINTS)]
    return {"points": points, "values": _values(problem, sampler)(points)}


def changed_function(problem: Problem, sampler: Sampler, saved: dict[str, Any]) -> str | None:
    """Name the first function whose values at the points of a `probe` are not the saved ones."""
    along = list(map(_values(problem, sampler), lines_through(saved["points"])))
    for name in along[0]:
        if name in saved["values"] and not _agree(saved["values"][name], [v[name] for v in along]):
            return name
    return None


def _values(problem: Problem, sampler: Sampler) -> Callable[[np.ndarray], dict[str, Any]]:
    """A function that gives the values of each of the user's functions at rows of points."""
    kernel, (skew, mover) = sampler._bind(problem.density), sampler._parts()
    dynamics = kernel.dynamics

    def flat(fn: Callable[[Any], Any]) -> Traced:
        return trace(fn, problem.layout, "sampler", is_differentiated=False)[0]

    functions = {
        "observable": problem.observable,
        "log_weight": problem.log_weight,
        "reference": problem.reference
        and jax.tree_util.Partial(_reference_logdensity, problem.reference),
        "preconditioner": dynamics.map and dynamics.map.forward,
        "skew": flat(skew.fn) if isinstance(skew, Field) else None,
        "integrator": flat(mover.forward) if isinstance(mover, ChangeOfVariables) else None,
        "build": jax.tree_util.Partial(_first_step, kernel) if kernel.is_external else None,
    }
    compiled = Compiled(_evaluate, dynamics, functions)

    def values(points: np.ndarray) -> dict[str, np.ndarray | None]:
        density, others = jax.tree.map(np.asarray, compiled(points))
        return {"logdensity_fn": density, **others}

    return values


def _first_step(kernel: ExternalKernel, x: Any) -> Any:
    """The position and acceptance rate after one step from x, with fixed keys.

    Another library's kernel does not expose its settings, so these are compared instead.
    """
    key = jnp.zeros(2, jnp.uint32)
    chain = kernel.start(x)._replace(external=kernel.first_state(x, key)[0])
    chain, info, *_ = kernel(chain, Noise(x[:0], x[:0], key=key + 1))
    return jnp.append(chain.point.position, info.acceptance_rate)


def _reference_logdensity(reference: Reference, x: Any) -> Any:
    return reference.value_and_gradient(x)[0]


def _evaluate(dynamics: Dynamics, functions: dict[str, Any], points: Any) -> Any:
    def at(x: Any) -> Any:
        return jnp.hstack(dynamics.density(x)[1:3]), {
            name: fn and fn(x) for name, fn in functions.items()
        }

    return jax.lax.map(at, points)  # One at a time, so that large data need little memory.


def _agree(saved: np.ndarray | None, along: list[np.ndarray | None]) -> bool:
    if saved is None or along[0] is None:
        return saved is along[0]
    return are_the_same(saved, np.array(along))


def _is_close(saved: Any, given: Any) -> bool:
    if any(isinstance(value, dict | tuple | str | None) for value in (saved, given)):
        return type(saved) is type(given) and isinstance(saved, str | None) and saved == given
    saved, given = np.asarray(saved), np.asarray(given)
    if saved.shape != given.shape or np.array_equal(saved, given):
        return saved.shape == given.shape
    if saved.dtype.kind != "f":
        return False
    scale = np.abs(saved, where=np.isfinite(saved), out=np.zeros_like(saved)).max()
    return np.allclose(saved, given, 0, 64 * np.finfo(saved.dtype).eps * scale, equal_nan=True)


def _show(value: Any) -> str:
    if isinstance(value, dict):
        return value.get("class", "given")
    if isinstance(value, np.ndarray) and value.ndim:
        return f"shaped {value.shape}"
    return "given" if isinstance(value, tuple) else str(value)[:200]
