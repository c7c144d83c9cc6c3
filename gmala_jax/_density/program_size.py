"""What one call of a traced function costs, read from its operations."""

import collections
import math
from typing import Any, NamedTuple

from gmala_jax._system import jax_internals

_FACTORISATIONS = (
    "cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "svd", "triangular_solve"
)  # fmt: skip
_CALLBACKS = "pure_callback", "io_callback"
# A program does not say how often a `while` loop runs. A solver's takes about this many iterations.
_WHILE_ITERATIONS = 30
# A callback's cost is unknown, so it is taken to be high: about a fifth of a millisecond.
_CALLBACK_WORK = 1_000_000
_LIBRARY_CALL_WORK = 10_000  # Calling LAPACK costs this much, however small the matrix.
# A matrix product or a factorisation does this many multiplications in the time of one operation.
_DENSE_SPEED = 4
_THREADED_SIDE = 128  # Of a matrix. LAPACK factorises a smaller one on one thread.


class ProgramSize(NamedTuple):
    """Rough counts of what depends on the position. The rest is computed once for all chains.

    Attributes:
        work: The arithmetic operations.
        width: The size of the largest array.
        peak: The most numbers that are held at once, such as a gradient's tape.
        cubes: Σn³ over its largest batch of n × n factorisations, shared or not.
        length: The equations to compile, shared or not.
        calls_library: Whether it has a callback, or a factorisation large enough for threads.
    """

    work: int
    width: int
    peak: int
    cubes: int
    length: int
    calls_library: bool


def program_size(jaxpr: Any, num_shared: int = 0) -> ProgramSize:
    """The first `num_shared` arguments are data, which are the same for all chains."""
    jaxpr = jax_internals.body(jaxpr)
    return _program_size(jaxpr, set(jaxpr.invars[num_shared:]))


def _program_size(jaxpr: Any, varying: set[Any]) -> ProgramSize:
    work, width, cubes = 0, 1, 0
    last_use = {v: i for i, e in enumerate(jaxpr.eqns) for v in _variables(e.invars)}
    last_use |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    held, peak, length, freed = 0, 1, 0, collections.Counter[int]()
    calls_library = False
    for index, equation in enumerate(jaxpr.eqns):
        inputs = _variables(equation.invars)
        inners = _inner_sizes(equation, varying)
        cubes = max([cubes, _cubes(equation), *(inner.cubes for inner in inners)])
        calls_library |= _calls_library(equation) or any(i.calls_library for i in inners)
        length += sum(inner.length for inner in inners) or 1
        if not varying.isdisjoint(inputs):
            varying.update(equation.outvars)
            for output in equation.outvars:
                held, width = held + _size(output), max(width, _size(output))
                freed[last_use.get(output, index)] += _size(output)
            work += _work(equation, inners)
            peak = max(peak, held)
            for inner in inners:
                width, peak = max(width, inner.width), max(peak, held + inner.peak)
        held -= freed[index]
    return ProgramSize(work, width, peak, cubes, length, calls_library)


def _inner_sizes(equation: Any, varying: set[Any]) -> list[ProgramSize]:
    """The sizes of the jaxprs inside an equation.

    An inner `jit` keeps track of which arguments are data. In any other, all are taken to vary.
    """
    bodies = list(map(jax_internals.body, jax_internals.inner_jaxprs(equation)))
    if equation.primitive.name != "jit":
        return list(map(program_size, bodies))
    pairs = zip(equation.invars, bodies[0].invars, strict=True)
    own = {inner for outer, inner in pairs if not varying.isdisjoint(_variables([outer]))}
    return [_program_size(bodies[0], own)]


def _work(equation: Any, inners: list[ProgramSize]) -> int:
    """The operations of one equation, with those of the loop or the branches inside it."""
    name, inputs = equation.primitive.name, _variables(equation.invars)
    one_pass = max(map(_size, [*inputs, *equation.outvars]))
    if name in _CALLBACKS:
        return one_pass + _CALLBACK_WORK
    if name in _FACTORISATIONS:
        side = max(equation.invars[0].aval.shape[-2:])
        size = _size(equation.outvars[0]) if name == "triangular_solve" else one_pass
        return _LIBRARY_CALL_WORK + max(one_pass, size * side // _DENSE_SPEED)
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        depth = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        return max(one_pass, _size(equation.outvars[0]) * depth // _DENSE_SPEED)
    # Under `vmap` all branches of a `cond` are computed, so they add up as a call's parts do.
    repeats = _WHILE_ITERATIONS if name == "while" else equation.params.get("length", 1)
    return one_pass + repeats * sum(inner.work for inner in inners)


def _calls_library(equation: Any) -> bool:
    if equation.primitive.name in _FACTORISATIONS:
        return max(equation.invars[0].aval.shape[-2:]) >= _THREADED_SIDE
    return equation.primitive.name in _CALLBACKS


def _cubes(equation: Any) -> int:
    if equation.primitive.name not in _FACTORISATIONS:
        return 0
    shapes = [operand.aval.shape for operand in equation.invars]
    is_batch = math.prod(shapes[0][:-2]) > 1
    return is_batch * max(map(math.prod, shapes)) * max(shapes[0][-2:])


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not jax_internals.is_literal(atom)]


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
