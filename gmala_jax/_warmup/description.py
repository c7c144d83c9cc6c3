"""What a result says of its warm-up."""

from typing import Any

from gmala_jax._density.names import variable_name
from gmala_jax._maps.map import FittedMap
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.schedule import RING
from gmala_jax._warmup.settings import Settings
from gmala_jax._warmup.tuned import Stage, Tuned


def describe_tuning(tuned: Tuned, request: Request) -> dict[str, Any]:
    """`result.settings["tuning"]`. The summary shows its `choice` and its `dropped`."""
    settings, problem = tuned.settings, request.problem
    governors = settings.map.governors if isinstance(settings.map, FittedMap) else []
    dropped = [f"{d.subject} ({d.reason})" for d in tuned.decisions if d.stage is Stage.DROP]
    sampler = settings.family.sampler.__name__
    is_ring = any(d.stage is Stage.KEEP and d.subject == RING for d in tuned.decisions)
    choice = RING if is_ring else f"{sampler} in {_coordinates(settings, problem.names)}"
    indexed_names = problem.layout.names()
    return {
        "choice": f"Tuning chose {choice}.",
        "dropped": f"It tried and dropped {'; '.join(dropped)}." if dropped else None,
        "decisions": [
            {"decision": d.stage.value, "subject": d.subject, "reason": str(d.reason)}
            for d in tuned.decisions
        ],
        "governors": [indexed_names[i] for i in governors],
        "method": request.method,
        "num_steps": tuned.num_steps,
        "autocorrelation_time": tuned.autocorrelation_time,
    }


def _coordinates(settings: Settings, names: list[str]) -> str:
    if settings.ladder is not None:
        return "the coordinates of each rung of a ladder"
    if isinstance(settings.map, FittedMap):
        return settings.map.describe(list(map(variable_name, names)))
    return "the given coordinates" if settings.map else "the target's own coordinates"
