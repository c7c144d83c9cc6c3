"""What one call of a traced function costs, read from its operations."""

import collections
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.extend.core as jex


class ProgramSize(NamedTuple):
    """Rough counts, of what depends on the argument. The rest is shared by all chains.

    Attributes:
        work: The arithmetic operations.
        width: The size of the largest array.
        peak: The most numbers that are held at once, such as a gradient's tape.
    """

    work: int
    width: int
    peak: int


def program_size(jaxpr: Any) -> ProgramSize:
    varying, work, width = set(jaxpr.invars), 0, 1
    last_use = {v: i for i, e in enumerate(jaxpr.eqns) for v in _variables(e.invars)}
    last_use |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    held, peak, freed = 0, 1, collections.Counter[int]()
    for index, equation in enumerate(jaxpr.eqns):
        inputs = _variables(equation.invars)
        if not varying.isdisjoint(inputs):
            varying.update(equation.outvars)
            for output in equation.outvars:
                held, width = held + _size(output), max(width, _size(output))
                freed[last_use.get(output, index)] += _size(output)
            work += max(map(_size, [*inputs, *equation.outvars]))
            peak = max(peak, held)
            for inner in map(program_size, _inner_jaxprs(equation)):
                work += inner.work * equation.params.get("length", 1)
                width, peak = max(width, inner.width), max(peak, held + inner.peak)
        held -= freed[index]
    return ProgramSize(work, width, peak)


def all_equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner_jaxprs(equation):
            yield from all_equations(inner)


def _inner_jaxprs(equation: Any) -> Iterator[Any]:
    for value in jax.tree.leaves(list(equation.params.values())):
        if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
            yield getattr(value, "jaxpr", value)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if isinstance(atom, jex.Var)]


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
