"""The sums of a window, from a block of steps on the host."""

import numpy as np

from gmala_jax._engine.steps import Record
from gmala_jax._statistics.running_sums import Counts, NonfiniteGradient, Window


def add_steps(window: Window, values: np.ndarray, record: Record, is_first: bool) -> Window:
    """Add steps whose series are `values`. All arrays are shaped (..., step, chain)."""
    origin = values[:, 0] if is_first else window.origin
    deviations, shape = values - origin[:, None], values.shape[1:]
    is_nonfinite = ~np.isfinite(values[: len(window.nonfinite_values)])
    events = (np.broadcast_to(event, shape) for event in record.events)
    return Window(
        origin,
        _added(window.sums, deviations),
        _added(window.squares, deviations**2),
        _added(window.nonfinite_values, is_nonfinite),
        Counts(*map(_added, window.counts, events)),
        _latest_example(window.example, record),
    )


def _added(total: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """`total` plus the steps, added in order so that rounding does not depend on the blocks."""
    terms = np.concatenate([total[..., None, :], steps], axis=-2, dtype=total.dtype)
    return np.add.accumulate(terms, axis=-2, dtype=total.dtype)[..., -1, :]


def _latest_example(earlier: NonfiniteGradient, record: Record) -> NonfiniteGradient:
    is_faulty = np.asarray(record.has_nonfinite_gradient)
    steps, chains = -1 - is_faulty[::-1].argmax(axis=0), np.arange(is_faulty.shape[1])
    latest = NonfiniteGradient.at(*(a[:, steps, chains] for a in record.proposed))
    return NonfiniteGradient._make(
        np.where(is_faulty.any(axis=0), new, old) for new, old in zip(latest, earlier, strict=True)
    )
