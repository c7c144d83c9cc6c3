"""Ctrl-C gives the result so far, and SIGTERM saves."""

import dataclasses
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.long_runs import assert_same, at_step, press_ctrl_c, run, terminate


@pytest.fixture(autouse=True)
def handlers():
    """Start as an interactive Python does, even in a background job, and check the way back."""
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    before = {number: signal.signal(number, handler) for number, handler in usual.items()}
    yield usual
    after = {number: signal.signal(number, handler) for number, handler in before.items()}
    assert after == usual


@pytest.mark.fires("interrupted")
def test_ctrl_c_returns_the_steps_so_far_marked_as_partial():
    with at_step(100, press_ctrl_c):
        result = run()
    assert result.is_partial and result.num_steps == 70
    assert "interrupted at step 70" in result.warnings[0]
    unmarked = dataclasses.replace(result, is_partial=False, warnings=result.warnings[1:])
    assert_same(unmarked, run(num_steps=70))


def test_an_interrupted_run_resumes_to_the_same_bits(tmp_path):
    with at_step(1000, press_ctrl_c):
        assert run(checkpoint=tmp_path).is_partial
    with at_step(0, press_ctrl_c):
        assert run(checkpoint=tmp_path).num_steps > 970
    assert_same(run(checkpoint=tmp_path), run())


def test_ctrl_c_in_burn_in_saves_and_raises(tmp_path):
    for step in 22, 30:
        with at_step(step, press_ctrl_c), pytest.raises(KeyboardInterrupt):
            run(checkpoint=tmp_path)
    with at_step(0, press_ctrl_c):  # After one call, which shows where it resumed.
        assert 1 <= run(checkpoint=tmp_path).num_steps <= 7
    assert_same(run(checkpoint=tmp_path), run())


def test_a_second_ctrl_c_raises_at_once():
    with at_step(100, lambda: [press_ctrl_c(), press_ctrl_c()]), pytest.raises(KeyboardInterrupt):
        run()


def test_sigterm_saves_and_exits(tmp_path):
    with at_step(100, terminate), pytest.raises(SystemExit) as stop:
        run(checkpoint=tmp_path)
    assert stop.value.code == 143
    with pytest.raises(ValueError, match="it has 70 steps"):
        run(checkpoint=tmp_path, num_steps=1)
    assert_same(run(checkpoint=tmp_path), run())


def test_the_programs_own_handlers_are_respected(handlers, tmp_path):
    heard = []
    for number in handlers:
        handlers[number] = lambda number, _: heard.append(number)
        signal.signal(number, handlers[number])
    with at_step(100, press_ctrl_c):
        assert not run(num_steps=200).is_partial
    with at_step(100, terminate), pytest.raises(SystemExit):
        run(checkpoint=tmp_path)
    assert heard == [signal.SIGINT, signal.SIGTERM]


def test_a_ctrl_c_that_the_program_ignores_stays_ignored(handlers):
    handlers[signal.SIGINT] = signal.SIG_IGN
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with at_step(100, press_ctrl_c):
        assert not run(num_steps=200).is_partial


def test_a_run_works_off_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        assert_same(pool.submit(run, checkpoint=tmp_path).result(), run())
