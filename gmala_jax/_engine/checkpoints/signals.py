"""Ctrl-C and SIGTERM, put off until the chains are between two calls.

A call gives its buffers to the next, so an exception in the middle of one would lose the state.
"""

import contextlib
import ctypes
import dataclasses
import os
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import NoReturn

import jax

from gmala_jax._engine import hosts

_SIGACTION_BYTES = 512  # More than any system's `struct sigaction`.


@dataclasses.dataclass
class Signals:
    """What has arrived."""

    is_interrupted: bool = False
    is_terminated: bool = False

    def have_arrived(self) -> bool:
        """In any process. All of them must ask at the same point."""
        is_interrupted, is_terminated = hosts.largest(self.is_interrupted, self.is_terminated)
        if is_terminated:
            self.is_terminated = True
        return bool(is_interrupted or is_terminated)

    def stop(self) -> NoReturn:
        raise SystemExit(128 + signal.SIGTERM) if self.is_terminated else KeyboardInterrupt

    def stop_if_arrived(self) -> None:
        if self.have_arrived():
            self.stop()


@contextlib.contextmanager
def deferred_signals(*, has_checkpoint: bool) -> Iterator[Signals]:
    """Note signals in place of acting on them. A second Ctrl-C raises at once.

    Python gives signals to the main thread only. A signal that the program ignores stays ignored,
    its own handler of Ctrl-C stays in place, and its own handler of SIGTERM runs on the way out.
    """
    signals, own_handler = Signals(), signal.getsignal(signal.SIGTERM)

    def interrupt(number: int, frame: FrameType | None) -> None:
        if signals.is_interrupted:
            raise KeyboardInterrupt
        signals.is_interrupted = True

    def terminate(number: int, frame: FrameType | None) -> None:
        signals.is_terminated = True

    # `jax.distributed` installs a handler that Python cannot see, and that ends nothing.
    is_swallowed = own_handler == signal.SIG_DFL and jax.distributed.is_initialized()
    try:
        with contextlib.ExitStack() as handlers:
            if threading.current_thread() is threading.main_thread():
                if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                    handlers.enter_context(_handled_by(interrupt, signal.SIGINT))
                if is_swallowed or (has_checkpoint and own_handler not in (signal.SIG_IGN, None)):
                    handlers.enter_context(_handled_by(terminate, signal.SIGTERM))
            yield signals
    finally:
        if signals.is_terminated and callable(own_handler):
            own_handler(signal.SIGTERM, None)
    if signals.is_terminated:
        signals.stop()


@contextlib.contextmanager
def _handled_by(handler: Callable[[int, FrameType | None], None], number: int) -> Iterator[None]:
    """Afterwards, put back both Python's handler and the system's, which a library may have set."""
    sigaction = ctypes.CDLL(None).sigaction if os.name == "posix" else lambda *_: -1
    native = ctypes.create_string_buffer(_SIGACTION_BYTES)
    is_saved = sigaction(int(number), None, native) == 0
    previous = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, previous)
        if is_saved:
            sigaction(int(number), native, None)
