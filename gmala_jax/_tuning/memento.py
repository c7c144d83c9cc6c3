"""What a checkpoint keeps of tuning, so that a resumed `sample` need not tune again."""

import dataclasses
from typing import Any

from gmala_jax._engine.identity import describe_layout, describe_part
from gmala_jax._parts.learned_map import Conditional, LearnedMap
from gmala_jax._parts.maps import DenseMap, DiagonalMap, LowRankMap, Map
from gmala_jax._tuning.design import Design
from gmala_jax._tuning.request import Request
from gmala_jax._tuning.tune import Tuned

_KEPT = "positions", "time", "num_steps", "num_gradients", "reach"
# The only classes that a file can make us build.
_FITTED = {c.__name__: c for c in (DiagonalMap, DenseMap, LowRankMap, LearnedMap, Conditional)}


def describe_call(request: Request, num_chains: int | None) -> dict[str, Any]:
    """`num_chains` is as the user gave it, since its default depends on the device."""
    return {
        "function": "sample",
        **describe_layout(request.problem.layout),
        "num_chains": num_chains and request.num_chains,
        "key": request.seed.words,
        "method": request.options.method,
        "precondition": describe_part(request.options.precondition),
        "learn_map": request.options.learn_map,
        "initial_position": request.position,
    }


def remember(tuned: Tuned) -> dict[str, Any]:
    design = {field.name: getattr(tuned.design, field.name) for field in dataclasses.fields(Design)}
    kept = {name: getattr(tuned, name) for name in _KEPT}
    return {**kept, "design": {**design, "map": describe_part(tuned.design.map)}}


def recall(saved: dict[str, Any], request: Request) -> Tuned:
    given = request.options.precondition
    map = given if isinstance(given, Map) else _build(saved["design"]["map"])
    return Tuned(**saved)._replace(design=Design(**saved["design"] | {"map": map}))


def _build(part: Any) -> Any:
    if not isinstance(part, dict):
        return part
    fields = {name: _build(value) for name, value in part.items() if name != "class"}
    return _FITTED[part["class"]](**fields)
