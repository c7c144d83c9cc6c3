"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from gmala_jax._engine import hosts

Show = Callable[[str, float, float | None], None]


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
    bar = Progress(*columns, TimeRemainingColumn(), console=console, transient=console.is_terminal)
    with bar:
        task = bar.add_task("Compiling", total=None)
        yield lambda phase, done, total: bar.update(
            task, description=phase, completed=done, total=total
        )
