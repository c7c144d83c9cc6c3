"""What warm-up hands over, and what a checkpoint keeps of it. See docs/formats.md."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np

from gmala_jax._engine.checkpoints.identity import describe_part
from gmala_jax._maps.map import FittedMap, Map
from gmala_jax._statistics.running_sums import NonfiniteGradient
from gmala_jax._warmup.settings import FAMILIES, PLAIN_MALA, Settings

_KEPT = "positions", "time", "num_steps", "num_gradients"


class Tuned(NamedTuple):
    """The outcome of warm-up.

    Attributes:
        time: The slowest autocorrelation time, in steps.
        valid_radius: How many standard deviations out a curved map holds, if there is one.
        example: A place where the gradient fails, if the chains met one.
        has_gradient: Whether it is finite at each position.
    """

    settings: Settings
    positions: np.ndarray
    time: float
    num_steps: int
    num_gradients: int
    valid_radius: float
    example: NonfiniteGradient | None = None
    has_gradient: np.ndarray | None = None

    def stored(self) -> dict[str, Any]:
        fields = vars(self.settings) | {"family": self.settings.family.name}
        fields["map"] = describe_part(self.settings.map)
        kept = {name: getattr(self, name) for name in _KEPT}
        return kept | {"reach": self.valid_radius, "design": fields}

    @classmethod
    def restored(cls, saved: dict[str, Any], precondition: Map | bool) -> Self:
        fields, families = dict(saved["design"]), {f.name: f for f in (PLAIN_MALA, *FAMILIES)}
        fields["family"] = families[fields["family"]]
        if isinstance(precondition, Map):
            fields["map"] = precondition
        elif part := fields["map"]:  # These are the only classes that a file can make us build.
            kinds = {kind.__name__: kind for kind in FittedMap.__subclasses__()}
            fields["map"] = _build(kinds[part["class"]], part)
        kept = {name: saved[name] for name in _KEPT}
        return cls(Settings(**fields), **kept, valid_radius=saved["reach"])


def _build(kind: Any, part: Any) -> Any:
    if not isinstance(part, dict):
        return part
    return kind(*(_build(field.type, part[field.name]) for field in dataclasses.fields(kind)))
