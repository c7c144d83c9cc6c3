"""What the steps before a run have found out about its control variates."""

from typing import Any, NamedTuple, Self

import numpy as np

from gmala_jax._controls.fit import fit_controls
from gmala_jax._controls.obstacles import Obstacle, survey
from gmala_jax._controls.training import Target, Training
from gmala_jax._controls.variates import ControlVariates


class Controls(NamedTuple):
    """The outcome of fitting control variates to `num_draws` draws.

    Attributes:
        variates: None if none helps, or if an `obstacle` forbids them.
        wall_share: Roughly the share of the proposals that a distant wall would reject.
    """

    variates: ControlVariates | None
    obstacle: Obstacle | None
    num_draws: int
    wall_share: float = 0.0

    def stored(self) -> dict[str, Any]:
        variates, obstacle = self.variates and self.variates.stored(), self.obstacle
        return self._asdict() | {"variates": variates, "obstacle": obstacle and obstacle.name}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        variates = saved["variates"] and ControlVariates.restored(saved["variates"])
        obstacle = saved["obstacle"] and Obstacle[saved["obstacle"]]
        return cls(variates, obstacle, saved["num_draws"], saved.get("wall_share", 0.0))


def train(
    training: Training, target: Target, rng: np.random.Generator
) -> tuple[Controls, np.ndarray]:
    """Return the controls, and the gain that they predict for each value."""
    count = training.lowest.size
    obstacle, wall_share = survey(training, target.evaluate, rng)
    if obstacle:
        return Controls(None, obstacle, count), np.ones(training.draws.values.shape[2])
    variates, gains = fit_controls(training)
    return Controls(variates, None, count, wall_share), gains
