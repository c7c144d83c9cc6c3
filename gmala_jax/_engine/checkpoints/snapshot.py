"""A simulation's state under the names that a checkpoint gives it. See docs/formats.md.

The names are spelled out, since the file format must not change when the engine's names do.
"""

from typing import Any

import jax
import numpy as np

from gmala_jax._controls.controls import Controls
from gmala_jax._density.density import Point
from gmala_jax._engine.simulation import Simulation
from gmala_jax._engine.workload import Offsets
from gmala_jax._kernels.moves import Chain
from gmala_jax._kernels.tempering.rungs import Rungs
from gmala_jax._statistics.running_sums import Counts, NonfiniteGradient, RunningSums, Window

_POINT = "position", "logdensity", "gradient"
_RUNGS = "directions", "origins", "scores", "acceptance", "up", "down", "arrival"
_OFFSETS = "centre", "observed", "log_weight"
_WINDOW = "origin", "sums", "squares", "nonfinite_values"
_RUNNING_SUMS = "sums", "lengths", "mean", "scatter", "nonfinite_values"
_COUNTS = (
    "rejections",
    "hybrid_rejections",
    "moves",
    "solver_failures",
    "nonfinite_moves",
    "nonfinite_gradients",
    "divergences",
)
_EXAMPLE = "position", "coordinates"


def capture(simulation: Simulation) -> dict[str, Any]:
    ensemble, draws, steps = simulation.ensemble, simulation.draws, simulation.control_steps
    point, direction, rungs, external = ensemble.chain()
    return {
        "step": ensemble.step,
        "seconds": ensemble.seconds,
        "num_gradients": simulation.num_gradients,
        "num_warmup_gradients": simulation.num_warmup_gradients,
        "settings": simulation.settings,
        **_stored_point(point),
        "direction": direction,
        "rungs": rungs and {"points": _named(rungs.points, _POINT), **_named(rungs, _RUNGS)},
        "external": tuple(external),
        "anchors": _named(jax.tree.map(np.asarray, ensemble.workload.offsets), _OFFSETS),
        "precision": simulation.precision,
        "controls": simulation.controls and simulation.controls.stored(),
        "snapshots": _stored_point(steps.snapshots) if steps and steps.snapshots else None,
        "window_length": ensemble.filled,
        "window": _sums(ensemble.window(), _WINDOW) if ensemble.filled else None,
        "ledger": _sums(ensemble.fetched(simulation.closed), _RUNNING_SUMS),
        "draws": draws and _named(draws, ("keep_every", "limit", "values")),
    }


def restore(simulation: Simulation, saved: dict[str, Any]) -> None:
    ensemble = simulation.ensemble
    if "num_gradients" not in saved:
        saved = _from_version_1(saved)
    window = saved["window"] and Window(**_with_counts(saved["window"]))
    if rungs := saved.get("rungs"):
        rungs = Rungs(**rungs | {"points": Point(**rungs["points"])})
    chain = Chain(_point(saved), saved["direction"], rungs, tuple(saved.get("external", ())))
    ensemble.load(chain, window, saved["window_length"])
    ensemble.step, ensemble.seconds = saved["step"], saved["seconds"]
    simulation.use_offsets(Offsets(**saved["anchors"]))
    if (precision := saved.get("precision")) is not None:
        simulation.use_precision(precision)
    if controls := saved.get("controls"):
        simulation.use_controls(Controls.restored(controls))
    if simulation.control_steps and saved["snapshots"]:
        simulation.control_steps.snapshots = _point(saved["snapshots"])
    simulation.closed = RunningSums(**_with_counts(saved["ledger"]))
    simulation.num_gradients = saved["num_gradients"]
    simulation.num_warmup_gradients = saved["num_warmup_gradients"]
    simulation.settings = saved["settings"]
    if simulation.draws is not None:
        simulation.draws.restore(**saved["draws"])


def _stored_point(point: Point) -> dict[str, Any]:
    mapped = None if point.unmapped is None else _named(point, _POINT)
    return {"point": _named(point.original, _POINT), "mapped_point": mapped}


def _point(saved: dict[str, Any]) -> Point:
    point, mapped = Point(**saved["point"]), saved["mapped_point"]
    return point if mapped is None else Point(**mapped, unmapped=point)


def _named(record: Any, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _sums(record: Window | RunningSums, names: tuple[str, ...]) -> dict[str, Any]:
    example = record.example and _named(record.example, _EXAMPLE)
    return {**_named(record, names), "counts": _named(record.counts, _COUNTS), "example": example}


def _with_counts(saved: dict[str, Any]) -> dict[str, Any]:
    example = saved["example"] and NonfiniteGradient(**saved["example"])
    return {**saved, "counts": Counts(**saved["counts"]), "example": example}


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Version 1 counted gradients by chain, and counted no nonfinite gradients or divergences."""
    position, migrated = saved["point"]["position"], saved | {"num_gradients": 0}
    blank = {"position": np.zeros_like(position), "coordinates": np.zeros(position.shape, bool)}
    for name, example in ("ledger", None), ("window", blank):
        if saved[name] is not None:
            counts = dict(saved[name]["counts"])
            migrated["num_gradients"] += int(counts.pop("gradients").sum(dtype=np.int64))
            counts["nonfinite_gradients"] = counts["divergences"] = np.zeros_like(counts["moves"])
            migrated[name] = saved[name] | {"counts": counts, "example": example}
    return migrated
