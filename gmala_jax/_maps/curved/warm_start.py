"""Read the conditionals of an earlier map back, as starts for a fit to new points."""

from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from gmala_jax._maps.curved.guesses import Sketch
from gmala_jax._maps.curved.map import NUM_RIDGES, Conditional, LearnedMap
from gmala_jax._maps.curved.regression import Ridge, Term
from gmala_jax._maps.curved.terms import SCALE_TERMS


class Hint(NamedTuple):
    """The direction in x along which an earlier coordinate moved, and its form."""

    direction: np.ndarray
    sketch: Sketch


def hints_from(previous: LearnedMap, x: np.ndarray) -> list[Hint]:
    """Return a hint for each curved coordinate, in order."""
    previous = jax.tree.map(lambda a: np.asarray(a, float), previous)
    basis, tails = np.asarray(previous.basis), np.asarray(previous.tails)
    y = (x - previous.centre) @ previous.dual_basis[: tails.shape[1]].T
    inputs = np.column_stack([np.ones(len(x)), y])
    hints = []
    for index, own_tails in enumerate(tails.T):
        sketch = _sketch(jax.tree.map(itemgetter(index), previous.conditionals), inputs)
        sketch = sketch._replace(tails=own_tails if own_tails.any() else None)
        hints.append(Hint(basis[:, index], sketch))
    return hints


def _sketch(conditional: Conditional, inputs: np.ndarray) -> Sketch:
    affine = np.column_stack([conditional.offsets, conditional.weights])
    _, weights, gates = np.split(affine, [1, 1 + NUM_RIDGES])
    values = conditional.by_kind() | {"gate": gates}
    ridges = [Ridge(inputs, row) for row in weights if row.any()]
    terms = [Term(kind, i) for kind in values for i in range(len(ridges)) if values[kind][i].any()]
    log_scale = np.full(len(inputs), conditional.log_scale)
    for kind, index in terms:
        if kind in SCALE_TERMS:
            log_scale += ridges[index].value(kind, values[kind][index])
    lower, upper = np.asarray(conditional.bounds)
    return Sketch(terms, [ridge.p for ridge in ridges], log_scale.clip(lower, upper))
