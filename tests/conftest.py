from unittest import mock

import jax
import pytest

from gmala_jax._statistics.diagnostic import Diagnostic

jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    config.addinivalue_line("markers", "fires(*codes): the test shows the warnings of these codes")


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
