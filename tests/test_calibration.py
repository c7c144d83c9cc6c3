import pytest

from benchmarks.calibration import calibrate


@pytest.mark.slow
def test_healthy_runs_cover_the_truth_and_seldom_warn():
    tally = calibrate(runs=25)
    assert tally.runs >= 200
    assert 0.92 <= tally.covered / tally.runs <= 0.98
    assert len(tally.warnings) <= 0.02 * tally.runs, tally.warnings
