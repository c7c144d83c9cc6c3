"""Where warm-up stands, and what a checkpoint keeps of it. See docs/formats.md."""

import dataclasses
import enum
from typing import Any, NamedTuple, Self, get_args

import numpy as np

from gmala_jax._engine.checkpoints.identity import describe_part
from gmala_jax._kernels.tempering.ladder import Ladder
from gmala_jax._maps.map import FittedMap, Map
from gmala_jax._statistics.running_sums import NonfiniteGradient
from gmala_jax._warmup.settings import FAMILIES, Settings
from gmala_jax._warmup.tempering.modes import Mode

# Older files lack the later ones, which have defaults.
_KEPT = (
    "positions",
    "time",
    "num_steps",
    "num_gradients",
    "num_rounds",
    "round_length",
    "step_sizes",
    "wanted_ess",
    "has_edge",
    "has_sought_hierarchy",
    "trip_time",
    "has_more_modes",
)


class Stage(enum.StrEnum):
    """What is to be done next. Checkpoints hold the names, and progress shows the values."""

    BULK = "reaching the bulk"
    WHITENING = "fitting coordinates"
    STEP_SIZE = "adapting the step"
    HIERARCHY = "learning a hierarchy"
    CURVES = "learning a map"
    SEARCH = "comparing samplers"
    MODES = "looking for modes"
    RUNGS = "spacing the rungs"
    LADDER = "settling the ladder"
    FAN_OUT = "fanning out"
    DONE = "done"


class Peak(NamedTuple):
    """The highest point that a chain has held, in the user's coordinates."""

    height: float
    position: np.ndarray


class Tuned(NamedTuple):
    """The outcome of warm-up so far.

    Attributes:
        time: The slowest autocorrelation time, in steps.
        valid_radius: How many standard deviations out a curved map holds, if there is one.
        round_length: The steps of the latest round that the coordinates were fitted to.
        step_sizes: Each chain's own, while they are being adapted.
        wanted_ess: What the run that follows is expected to reach.
        has_edge: Whether the chains keep meeting a hard edge of the support.
        example: A place where the gradient fails, if the chains met one.
        modes: Those that tempering has found.
        has_more_modes: Whether it has reason to think that they are not all that matter.
        trip_time: The steps of one ladder for each round trip from the wide reference.
    """

    settings: Settings
    positions: np.ndarray
    time: float = 1.0
    num_steps: int = 0
    num_gradients: int = 0
    valid_radius: float = np.inf
    stage: Stage = Stage.DONE
    num_rounds: int = 0
    round_length: int = 0
    step_sizes: np.ndarray | None = None
    wanted_ess: float = 0.0
    has_edge: bool = False
    has_sought_hierarchy: bool = False
    example: NonfiniteGradient | None = None
    modes: tuple[Mode, ...] = ()
    has_more_modes: bool = False
    trip_time: float = 0.0
    peak: Peak | None = None

    @property
    def target_positions(self) -> np.ndarray:
        """`positions` have a last axis of rungs, where there is a ladder."""
        ladder = self.settings.ladder
        return self.positions if ladder is None else self.positions[..., int(ladder.target)]

    @property
    def cost(self) -> float:
        """The gradients for one effective draw."""
        return self.time * self.settings.step_cost

    @property
    def sampling_gradients(self) -> float:
        """What the run that follows would cost with these settings."""
        return self.wanted_ess * self.cost

    def stored(self) -> dict[str, Any]:
        fields = vars(self.settings) | {"family": self.settings.family.name}
        fields |= {name: describe_part(fields[name]) for name in ("map", "ladder")}
        kept = {name: getattr(self, name) for name in _KEPT}
        kept["modes"] = describe_part(self.modes)
        kept["peak"] = self.peak and self.peak._asdict()
        return kept | {"reach": self.valid_radius, "design": fields, "stage": self.stage.name}

    @classmethod
    def restored(cls, saved: dict[str, Any], precondition: Map | bool) -> Self:
        fields, families = dict(saved["design"]), {family.name: family for family in FAMILIES}
        fields["family"] = families[fields["family"]]
        if isinstance(precondition, Map):
            fields["map"] = precondition
        elif part := fields["map"]:  # These are the only classes that a file can make us build.
            kinds = {kind.__name__: kind for kind in FittedMap.__subclasses__()}
            fields["map"] = _build(kinds[part["class"]], part)
        fields["ladder"] = _build(Ladder, fields.get("ladder"))
        kept = {name: saved[name] for name in _KEPT if name in saved}
        kept["modes"] = tuple(_build(Mode, part) for part in saved.get("modes", ()))
        kept["peak"] = saved.get("peak") and Peak(**saved["peak"])
        stage = Stage[saved.get("stage", Stage.DONE.name)]
        return cls(Settings(**fields), **kept, valid_radius=saved["reach"], stage=stage)


def _build(kind: Any, part: Any) -> Any:
    if not isinstance(part, dict):
        return part
    kind = {each.__name__: each for each in get_args(kind) or [kind]}[part["class"]]
    return kind(*(_build(field.type, part[field.name]) for field in dataclasses.fields(kind)))
