"""A progress bar on standard error."""

import collections
import contextlib
import datetime
import math
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

from gmala_jax._engine import hosts

Show = Callable[[str, float, float | None], None]
_PACE_SECONDS = 5  # The time left is judged by the pace over so many seconds.


@contextlib.contextmanager
def progress_bar(is_wanted: bool | None) -> Iterator[Show]:
    """Yield `show(phase, done, total)`. By default it shows on a terminal or in a notebook."""
    console = Console(stderr=True)
    if is_wanted is None:
        is_wanted = console.is_terminal or console.is_jupyter
    if not (is_wanted and hosts.is_first()):
        yield lambda *_: None
        return
    columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
    clock = TextColumn("{task.fields[left]}", style="progress.remaining")
    with Progress(*columns, clock, console=console, transient=console.is_terminal) as bar:
        task, pace = bar.add_task("Compiling", total=None, left=""), Pace()

        def show(phase: str, done: float, total: float | None) -> None:
            left = pace.time_left(time.monotonic(), done, total)
            bar.update(task, description=phase, completed=done, total=total, left=left)

        yield show


class Pace:
    """Estimates the time left. Rich's own estimate would restart at every change of the total."""

    def __init__(self) -> None:
        self._marks = collections.deque[tuple[float, float]]()

    def time_left(self, now: float, done: float, total: float | None) -> str:
        """Text such as "0:01:30 left", or "" while there is no estimate."""
        marks = self._marks
        if marks and done < marks[-1][1]:  # Sampling counts from 0 again.
            marks.clear()
        marks.append((now, done))
        while len(marks) > 2 and marks[1][0] < now - _PACE_SECONDS:
            marks.popleft()
        then, done_then = marks[0]
        if total is None or done == done_then:
            return ""
        seconds = max(total - done, 0) * (now - then) / (done - done_then)
        return f"{datetime.timedelta(seconds=math.ceil(min(seconds, 1e9)))} left"
