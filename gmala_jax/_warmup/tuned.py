"""Where warm-up stands, and what a checkpoint keeps of it. See docs/formats.md."""

import dataclasses
import enum
from typing import Any, NamedTuple, Self, get_args

import numpy as np

from gmala_jax._controls.controls import Controls
from gmala_jax._engine.checkpoints.identity import describe_part
from gmala_jax._kernels.tempering.ladder import Ladder
from gmala_jax._maps.map import FittedMap, Map
from gmala_jax._statistics.running_sums import NonfiniteGradient
from gmala_jax._warmup.settings import FAMILIES, Settings
from gmala_jax._warmup.tempering.modes import Mode

# Fields that are stored unchanged. Older files lack the later ones, which have defaults.
_KEPT = (
    "positions", "num_steps", "num_gradients", "num_rounds", "round_length", "step_sizes",
    "wanted_ess", "has_edge", "has_jumps", "has_modes", "has_diverged", "tried", "compiled",
    "trip_time", "has_more_modes",
)  # fmt: skip
# These fields have another name in a checkpoint.
_STORED_AS = {"autocorrelation_time": "time", "wasted_cost": "lost", "valid_radius": "reach"}


class Stage(enum.StrEnum):
    """What warm-up does. Checkpoints hold the names, and users see the values."""

    BULK = "reaching the bulk"
    WHITENING = "fitting coordinates"
    STEP_SIZE = "adapting the step"
    LEARN_MAP = "learning a map"
    RING = "rotating along a ring"
    CONTROLS = "fitting control variates"
    SEARCH = "comparing samplers"
    MODES = "looking for modes"
    RUNGS = "spacing the rungs"
    LADDER = "settling the ladder"
    FAN_OUT = "fanning out"
    DONE = "done"
    # These are decided on the way, and take no round of their own.
    KEEP = "keeping"
    DROP = "dropping"
    COMPILE = "compiling the steps"


class Status(enum.StrEnum):
    """What the last round showed."""

    ESCAPED = "the chains run away"
    CLIMBING = "the log density is still rising"
    UNSETTLED = "the chains have not settled"
    STEADY = "the chains have settled"
    IMPROVING = "the last fit gained much"
    SETTLED = "the step size has settled"


class Decision(NamedTuple):
    """What warm-up chose to do and why, with the name of the map or sampler that it is about."""

    stage: Stage
    reason: str
    subject: str | None = None


class Peak(NamedTuple):
    """The highest point that a chain has held, in the user's coordinates."""

    height: float
    position: np.ndarray


class Visited(NamedTuple):
    """The rows of positions and gradients from a round of `length` steps."""

    length: int
    positions: np.ndarray
    gradients: np.ndarray


class Tuned(NamedTuple):
    """The outcome of warm-up so far.

    Attributes:
        autocorrelation_time: The slowest, in steps.
        valid_radius: How many standard deviations out a learned map holds, if there is one.
        round_length: The steps of the latest round that the coordinates were fitted to.
        step_sizes: Each chain's own, while they are being adapted.
        wanted_ess: What the run that follows is expected to reach.
        has_edge: Whether the chains keep meeting a hard edge of the support.
        has_jumps: Whether trajectories are refused however short their substeps are.
        has_modes: Whether the chains sit in separate modes.
        has_diverged: Whether over `DIVERGENCE_RATE` of the last round's trajectories diverged.
        tried: The names of the families of maps that have been tried.
        compiled: The `Settings.program` of each kind of step that is no longer taken in NumPy.
        wasted_cost: What was spent on maps that were dropped, in the unit of `Costs`.
        last_round: The last round's points, while a map may be fitted to them. They are not stored.
        example: A place where the gradient fails, if the chains met one.
        modes: Those that tempering has found.
        has_more_modes: Whether tempering may have missed, or had to leave out, a notable mode.
        trip_time: The steps of one ladder for each round trip from the wide reference.
        controls: The control variates, once they have been fitted in the coordinates of `settings`.
    """

    settings: Settings
    positions: np.ndarray
    autocorrelation_time: float = 1.0
    num_steps: int = 0
    num_gradients: int = 0
    valid_radius: float = np.inf
    stage: Stage = Stage.DONE
    num_rounds: int = 0
    round_length: int = 0
    step_sizes: np.ndarray | None = None
    wanted_ess: float = 0.0
    has_edge: bool = False
    has_jumps: bool = False
    has_modes: bool = False
    has_diverged: bool = False
    status: Status = Status.UNSETTLED
    decisions: tuple[Decision, ...] = ()
    tried: tuple[str, ...] = ()
    compiled: tuple[str, ...] = ()
    wasted_cost: float = 0.0
    last_round: Visited | None = None
    example: NonfiniteGradient | None = None
    modes: tuple[Mode, ...] = ()
    has_more_modes: bool = False
    trip_time: float = 0.0
    peak: Peak | None = None
    controls: Controls | None = None

    @property
    def target_positions(self) -> np.ndarray:
        """The positions on the target's rung. With a ladder, the last axis is the rungs'."""
        ladder = self.settings.ladder
        return self.positions if ladder is None else self.positions[..., int(ladder.target)]

    @property
    def cost(self) -> float:
        """The gradients for one effective draw."""
        return self.autocorrelation_time * self.settings.step_cost

    @property
    def is_settled(self) -> bool:
        """Whether the step size was adapted under the present map."""
        return self.status in (Status.SETTLED, Status.IMPROVING)

    def after(self, decision: Decision) -> Self:
        return self._replace(decisions=(*self.decisions, decision))

    def stored(self) -> dict[str, Any]:
        fields = vars(self.settings) | {"family": self.settings.family.name}
        fields |= {name: describe_part(fields[name]) for name in ("map", "ladder")}
        kept = {name: getattr(self, name) for name in _KEPT}
        kept |= {key: getattr(self, name) for name, key in _STORED_AS.items()}
        kept["modes"] = describe_part(self.modes)
        kept["peak"] = self.peak and self.peak._asdict()
        kept["controls"] = self.controls and self.controls.stored()
        kept["decisions"] = [[d.stage.name, str(d.reason), d.subject] for d in self.decisions]
        kept["status"] = self.status.name
        return kept | {"design": fields, "stage": self.stage.name}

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
        kept |= {name: saved[key] for name, key in _STORED_AS.items() if key in saved}
        kept["modes"] = tuple(_build(Mode, part) for part in saved.get("modes", ()))
        kept["peak"] = saved.get("peak") and Peak(**saved["peak"])
        kept["controls"] = saved.get("controls") and Controls.restored(saved["controls"])
        stage = saved.get("stage", Stage.DONE.name)
        if "decisions" in saved:
            kept["decisions"] = tuple(Decision(Stage[s], *rest) for s, *rest in saved["decisions"])
            kept["status"] = Status[saved["status"]]
        elif stage in ("HIERARCHY", "CURVES", "SEARCH"):
            # In files before version 5, these stages chose for themselves whether to run. The
            # schedule chooses from a round's outcome, so resume with a round.
            stage = Stage.STEP_SIZE.name
        stage = Stage[stage]
        return cls(Settings(**fields), **kept, stage=stage)


def _build(kind: Any, part: Any) -> Any:
    if not isinstance(part, dict):
        return part
    kind = {each.__name__: each for each in get_args(kind) or [kind]}[part["class"]]
    fields = (field for field in dataclasses.fields(kind) if field.name in part)
    return kind(**{field.name: _build(field.type, part[field.name]) for field in fields})
