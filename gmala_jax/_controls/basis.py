"""Polynomials φ, and their images 𝓛φ = Δφ + g·∇φ under the Stein operator, whose means are 0."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmala_jax._density.namespace import namespace
from gmala_jax._density.types import Vector


class Group(NamedTuple):
    """All products of Hermite polynomials in `num_factors` coordinates, of this total degree."""

    degree: int
    num_factors: int

    def size(self, dimension: int) -> int:
        num_splits = math.comb(self.degree - 1, self.num_factors - 1)
        return math.comb(dimension, self.num_factors) * num_splits


def affordable_groups(dimension: int, most_degree: int, most_terms: float) -> list[Group]:
    """Groups with at most `most_terms` terms in all, by degree and then by number of factors.

    Once a group does not fit, no later one with as many factors is tried.
    """
    groups, most_factors = list[Group](), dimension
    for degree in range(1, most_degree + 1):
        for num_factors in range(1, min(degree, most_factors) + 1):
            group = Group(degree, num_factors)
            if group.size(dimension) > most_terms:
                most_factors = num_factors - 1
                break
            groups.append(group)
            most_terms -= group.size(dimension)
    return groups


def stein_terms(groups: Sequence[Group], z: Vector, g: Vector) -> Vector:
    """𝓛φ for each polynomial of the groups. On the host, z and g may have further axes."""
    xp = namespace(z)
    values, images = map(xp.concatenate, _hermite(max(group.degree for group in groups), z, g))
    terms = []
    for group in groups:
        first, *others = _factors(group, len(z))
        product, image = values[first], images[first]
        for factor in others:  # In separate coordinates, 𝓛(uv) = v·𝓛u + u·𝓛v.
            value = values[factor]
            product, image = product * value, image * value + product * images[factor]
        terms.append(image)
    return xp.concatenate(terms)


def _hermite(degree: int, z: Vector, g: Vector) -> tuple[list[Vector], list[Vector]]:
    """Hₙ(z) and 𝓛Hₙ for each coordinate, and each n from 1 to `degree`."""
    values, images = [namespace(z).ones_like(z), z], [g]
    for n in range(2, degree + 1):
        images.append(n * (n - 1) * values[n - 2] + n * values[n - 1] * g)
        values.append(z * values[n - 1] - (n - 1) * values[n - 2])
    return values[1:], images


@functools.lru_cache(maxsize=256)
def _factors(group: Group, dimension: int) -> np.ndarray:
    """The index of each factor in the concatenated values of `_hermite`, shaped (factor, term)."""
    cuts = itertools.combinations(range(1, group.degree), group.num_factors - 1)
    degrees = np.array([np.diff([0, *cut, group.degree]) for cut in cuts])
    coordinates = np.array(list(itertools.combinations(range(dimension), group.num_factors)))
    places = (degrees[:, None] - 1) * dimension + coordinates
    return places.reshape(-1, group.num_factors).T.astype(np.int32)
