import os
from pathlib import Path
from unittest import mock

import jax
import jax.monitoring
import pytest

from gmala_jax._engine import placement
from gmala_jax._statistics.diagnostic import Diagnostic

jax.config.update("jax_enable_x64", True)

# Compiling is most of the suite's time. JAX's cache on disk shares it between workers, the scripts
# that tests start, and later runs. It is keyed by the whole program, so it cannot go stale.
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gmala-jax-tests")
for name, value in (
    ("jax_compilation_cache_dir", str(CACHE)),
    ("jax_persistent_cache_min_compile_time_secs", 0.2),
):
    if name.upper() not in os.environ:
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)
# The workers already fill the cores, and compiling one program in parallel parts costs more in all.
os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")


def pytest_configure(config):
    config.addinivalue_line("markers", "fires(*codes): the test shows the warnings of these codes")


@pytest.fixture
def compilations():
    """Grows by one entry whenever XLA compiles a program."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def accelerator():
    """The CPU is laid out, and fetched from, as an accelerator would be."""
    with mock.patch.object(placement, "is_accelerated", lambda device: True):
        yield


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """Fail a test that is marked `fires(code)` if no warning of that code arises in its body."""
    promised = {code for mark in pyfuncitem.iter_markers("fires") for code in mark.args}
    if not promised:
        return (yield)
    with mock.patch.object(Diagnostic, "__new__", side_effect=Diagnostic.__new__) as new:
        outcome = yield
    if missing := promised - {call.args[1] for call in new.call_args_list}:
        pytest.fail(f"The test is marked as firing {sorted(missing)}, but no such warning arose.")
    return outcome
