"""A PyMC model's own labels, which the data for ArviZ must have.

Before it predicts, PyMC compares the labels of the draws with the model's. If they differ, it
assumes that the axis changed, and PyMC 5 silently draws every variable along it from the prior.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmala_jax._density.labels import labels_from_json, labels_to_json
from gmala_jax._density.observations import Coords, Observations
from gmala_jax._results.typed_labels import decode, encode

# How a date, a period, an interval or a tuple begins as text.
_WAS_AN_OBJECT = re.compile(r"\d{4}[-Q]\d|[(\[].*, ")


def observation_settings(observations: Observations, coords: Coords) -> dict[str, Any]:
    """Return a result's settings for the data's dims, and for PyMC's labels that JSON alters.

    `coords` are the `Model`'s labels, as plain JSON values.
    """
    typed = None
    if observations.pymc_coords is not None:
        typed = {
            dim: list(map(encode, own))
            for dim, own in observations.pymc_coords.items()
            # If the user replaced PyMC's labels, keep the user's.
            if (observations.insists_on_coords or labels_to_json(own) == coords.get(dim))
            and not are_equal(labels_from_json(coords[dim]), own)
        }
    return {"observed_dims": observations.dims, "pymc_coords": typed}


def own_labels(settings: Mapping[str, Any], live: Coords | None) -> tuple[Coords, list[str]]:
    """Return the labels that plain JSON alters, and the axes whose own labels are lost.

    Args:
        settings: The result's.
        live: The model's labels, unless the result was saved or copied.
    """
    if "observed_dims" in settings and "pymc_coords" not in settings:  # A file of version 3.
        texts = {dim: map(str, labels) for dim, labels in settings.get("coords", {}).items()}
        return {}, [dim for dim in texts if any(map(_WAS_AN_OBJECT.match, texts[dim]))]
    own, lost = {}, []
    for dim, typed in (settings.get("pymc_coords") or {}).items():
        try:
            own[dim] = live[dim] if live else tuple(map(decode, typed))
        except LookupError:
            lost.append(dim)
    return own, lost


def as_array(labels: Sequence[Any]) -> np.ndarray:
    """One entry for each label, even if that is a tuple."""
    has_parts = any(isinstance(label, tuple | list) for label in labels)
    return np.fromiter(labels, object).view(Tuples) if has_parts else np.array(labels)


def are_equal(labels: np.ndarray, own: Sequence[Any]) -> bool:
    """Compare labels as PyMC does. So a label such as NaN is unequal even to itself."""
    try:
        return len(labels) == len(own) and bool(np.all(labels == np.asarray(own)))
    except (TypeError, ValueError):
        return False


class Tuples(np.ndarray):
    """Labels that are tuples, as from a MultiIndex.

    PyMC reads the model's as a table with a row for each tuple, which no plain array of one
    dimension equals.
    """

    def __eq__(self, other: Any) -> Any:
        if self.ndim == 1 and np.ndim(other) == 2:
            return np.all(np.array(self.tolist()) == np.asarray(other), axis=1)
        return np.asarray(self) == other
