"""Ctrl-C and SIGTERM, put off until the chains are between two calls.

A call gives its buffers to the next, so an exception in the middle of one would lose the state.
"""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@dataclasses.dataclass
class Signals:
    """What has arrived."""

    is_interrupted: bool = False
    is_terminated: bool = False


@contextlib.contextmanager
def deferred_signals(*, catches_termination: bool) -> Iterator[Signals]:
    """Note signals in place of acting on them. A second Ctrl-C raises at once.

    Python gives signals to the main thread only. A signal that the program ignores stays ignored,
    its own handler of Ctrl-C stays in place, and its own handler of SIGTERM runs on the way out.
    """
    signals, previous = Signals(), {}

    def interrupt(number: int, frame: FrameType | None) -> None:
        if signals.is_interrupted:
            raise KeyboardInterrupt
        signals.is_interrupted = True

    def terminate(number: int, frame: FrameType | None) -> None:
        signals.is_terminated = True

    if threading.current_thread() is threading.main_thread():
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            previous[signal.SIGINT] = signal.signal(signal.SIGINT, interrupt)
        if catches_termination and signal.getsignal(signal.SIGTERM) not in (signal.SIG_IGN, None):
            previous[signal.SIGTERM] = signal.signal(signal.SIGTERM, terminate)
    try:
        yield signals
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
    if signals.is_terminated:
        if callable(handler := previous.get(signal.SIGTERM)):
            handler(signal.SIGTERM, None)
        raise SystemExit(128 + signal.SIGTERM)
