"""Files of version 1 open for good. Never replace one: add another for each new version.

`python -m tests.test_old_files` writes the fixtures that are missing.
"""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import gmala_jax as gj
from tests.long_runs import run, sample

FIXTURES = Path(__file__).parent / "fixtures"
NUM_STEPS = 23
# A call, and one exact mean: x₁² under the weight, which makes x₁ ~ N(0.1, 1), and x₂.
CALLS = {"run": (run, 0, 1.01), "sample": (sample, 1, 0.3)}


@pytest.mark.parametrize("name", CALLS)
def test_a_version_1_checkpoint_gives_its_result_and_goes_on(name, tmp_path):
    call, index, exact = CALLS[name]
    path = shutil.copy(FIXTURES / f"{name}-checkpoint-1.npz", tmp_path)
    then = gj.Result.load(FIXTURES / f"{name}-result-1.npz")
    now = call(num_steps=NUM_STEPS, checkpoint=path)
    for field in "mean", "standard_deviation", "draws", "state", "seconds", "num_gradients":
        jax.tree.map(np.testing.assert_allclose, getattr(now, field), getattr(then, field))
    later = call(num_steps=3000, checkpoint=path)
    np.testing.assert_array_equal(later.draws[:, : then.draws.shape[1]], then.draws)
    assert abs(later.mean[index] - exact) < 4.5 * later.standard_error[index]


def test_a_version_1_result_can_be_shown():
    assert "GMALA" in str(gj.Result.load(FIXTURES / "run-result-1.npz").summary())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, (call, *_) in CALLS.items():
        path = FIXTURES / f"{name}-checkpoint-1.npz"
        if not path.exists():
            call(num_steps=NUM_STEPS, checkpoint=path).save(FIXTURES / f"{name}-result-1.npz")
            Path(f"{path}.lock").unlink(missing_ok=True)
