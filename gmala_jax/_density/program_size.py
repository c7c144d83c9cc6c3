"""What one call of a traced function costs, read from its operations."""

import collections
import math
from typing import Any, NamedTuple

from gmala_jax._system import jax_internals

_FACTORISATIONS = (
    "cholesky", "eig", "eigh", "geqrf", "householder_product", "lu", "qr", "svd", "triangular_solve"
)  # fmt: skip


class ProgramSize(NamedTuple):
    """Rough counts, of what depends on the argument. The rest is shared by all chains.

    Attributes:
        work: The arithmetic operations.
        width: The size of the largest array.
        peak: The most numbers that are held at once, such as a gradient's tape.
        cubes: Σn³ over its largest batch of n × n factorisations, shared or not.
    """

    work: int
    width: int
    peak: int
    cubes: int


def program_size(jaxpr: Any, num_shared: int = 0) -> ProgramSize:
    """The first `num_shared` arguments are data, which are the same for all chains."""
    jaxpr = jax_internals.body(jaxpr)
    varying, work, width, cubes = set(jaxpr.invars[num_shared:]), 0, 1, 0
    last_use = {v: i for i, e in enumerate(jaxpr.eqns) for v in _variables(e.invars)}
    last_use |= dict.fromkeys(_variables(jaxpr.outvars), len(jaxpr.eqns))
    held, peak, freed = 0, 1, collections.Counter[int]()
    for index, equation in enumerate(jaxpr.eqns):
        inputs = _variables(equation.invars)
        inners = list(map(program_size, jax_internals.inner_jaxprs(equation)))
        cubes = max([cubes, _cubes(equation), *(inner.cubes for inner in inners)])
        if not varying.isdisjoint(inputs):
            varying.update(equation.outvars)
            for output in equation.outvars:
                held, width = held + _size(output), max(width, _size(output))
                freed[last_use.get(output, index)] += _size(output)
            work += max(map(_size, [*inputs, *equation.outvars]))
            peak = max(peak, held)
            for inner in inners:
                work += inner.work * equation.params.get("length", 1)
                width, peak = max(width, inner.width), max(peak, held + inner.peak)
        held -= freed[index]
    return ProgramSize(work, width, peak, cubes)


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
