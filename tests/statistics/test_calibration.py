import numpy as np
import pytest

from benchmarks import calibration, sample_calibration


@pytest.mark.slow
def test_healthy_runs_cover_the_truth_and_seldom_warn():
    tally = calibration.calibrate(runs=25)
    assert tally.runs >= 200
    assert 0.92 <= tally.covered / tally.runs <= 0.98
    assert len(tally.warnings) <= 0.02 * tally.runs, tally.warnings


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_sample_covers_means_and_variances_however_it_is_told_to_stop():
    runs = sample_calibration.calibrate(runs=13)
    assert len(runs) >= 200
    assert 0.92 <= np.mean([run.means for run in runs]) <= 0.98
    assert 0.92 <= np.mean([run.variances for run in runs]) <= 0.98
    warned = [run for run in runs if run.warning]
    assert len(warned) <= 0.02 * len(runs), warned
