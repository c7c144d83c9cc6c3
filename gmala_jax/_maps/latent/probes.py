"""Ask the density for gradients, whose differences stand in for its higher derivatives."""

import itertools
from collections.abc import Generator, Iterable
from typing import TypeAlias, TypeVar

import numpy as np
from scipy.stats import median_abs_deviation

from gmala_jax._density.density import Point
from gmala_jax._maps.map import History, OverBudget

Answer = TypeVar("Answer")
# A computation that yields rows of positions, and is sent ℓ and the gradients there.
Task: TypeAlias = Generator[np.ndarray, tuple[np.ndarray, np.ndarray], Answer]

_TASKS_AT_ONCE = 16


class ProbeCounter:
    """Takes the place of a history's `evaluate`, and holds a fit to its `most_probes`."""

    def __init__(self, history: History) -> None:
        self._evaluate, self.count, self.most = history.evaluate, 0, history.most_probes

    def __call__(self, x: np.ndarray) -> Point:
        self.require(len(x))
        self.count += len(x)
        return self._evaluate(x)

    def require(self, count: float) -> None:
        if self.count + count > self.most:
            raise OverBudget


def probe(history: History, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ℓ and its gradient at each row, in float64."""
    _, logdensity, gradient = history.evaluate(x)[:3]
    return np.asarray(logdensity, float), np.asarray(gradient, float)


def together(history: History, tasks: Iterable[Task[Answer]]) -> list[Answer]:
    """Run tasks side by side, so that one call of the density serves many of them."""
    waiting, answers, requests = enumerate(tasks), dict[int, Answer](), {}
    while True:
        for index, task in itertools.islice(waiting, _TASKS_AT_ONCE - len(requests)):
            requests[index] = task, next(task)
        if not requests:
            return [answers[index] for index in sorted(answers)]
        rows = [x for _, x in requests.values()]
        ends = np.cumsum([len(x) for x in rows])[:-1]
        replies = zip(*(np.split(a, ends) for a in probe(history, np.vstack(rows))), strict=True)
        for (index, (task, _)), reply in zip(list(requests.items()), replies, strict=True):
            try:
                requests[index] = task, task.send(reply)
            except StopIteration as stop:
                answers[index] = stop.value
                del requests[index]


def difference_step(dtype: np.dtype) -> float:
    """The finite-difference step, in conditional sds. It is long, as a Gaussian allows any step."""
    return float(np.finfo(dtype).eps ** (1 / 6))


def conditional_widths(history: History) -> np.ndarray:
    """Standard deviations given all other coordinates, unswayed by the few points in a neck."""
    slopes = median_abs_deviation(history.gradients, scale="normal")  # pyright: ignore[reportArgumentType]
    return np.fmin(1 / slopes, history.positions.std(axis=0))
