"""The threads of NumPy's and SciPy's linear algebra."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_IS_LIMITED = threading.Lock()


@contextlib.contextmanager
def one_blas_thread(is_wanted: bool) -> Iterator[None]:
    """Limit BLAS to one thread, if `is_wanted`.

    Otherwise its idle threads spin after each small product, on cores that compiled code needs.
    The limit is the whole process's, so of calls that overlap only the first sets and lifts it.
    """
    with contextlib.ExitStack() as held:
        if is_wanted and _IS_LIMITED.acquire(blocking=False):
            held.callback(_IS_LIMITED.release)
            held.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()
