"""A checkpoint that an earlier version saved in any stage of warm-up resumes to the right answer.

The files are named `CASE-STAGE-VERSION.npz`. Those of version 3 come from commit c5aabb6 and those
of version 4 from 60c11f3, with JAX 0.10 in float64. That of version 6 holds a latent Gaussian
map. Each case's `sample` was called with a
checkpoint, and `Checkpoint.save_warm_up` was wrapped to copy the file after every save. The last
copy of each stage was kept. Never replace one: add others for a new version.
"""

import json
import shutil
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gmala_jax as gj

FILES = sorted((Path(__file__).parent / "fixtures" / "warm-up").glob("*.npz"))
MIN_ESS = 1000
SHAPES, SCALES = np.array([3.0, 5.0, 8.0]), np.array([0.1, 1.0, 30.0])


class Target(NamedTuple):
    """`standardise` maps draws to values whose means are 0 and whose variances are 1."""

    logdensity_fn: Callable[[Any], Any]
    mean: np.ndarray
    standardise: Callable[[np.ndarray], np.ndarray]


def log_gammas(x):
    return jnp.sum(SHAPES * x / SCALES - jnp.exp(x / SCALES))


def standard_log_gammas(x):
    return (x / SCALES - special.digamma(SHAPES)) / np.sqrt(special.polygamma(1, SHAPES))


def funnel(x):
    return -((x[0] / 1.5) ** 2 + 3 * x[0] + jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])) / 2


def standard_funnel(x):
    return np.dstack([x[..., :1] / 1.5, x[..., 1:] * np.exp(-x[..., :1] / 2)])


def banana(x):
    return -(x[0] ** 2 + ((x[1] - x[0] ** 2) / 0.3) ** 2) / 2


def standard_banana(x):
    return np.dstack([x[..., 0], (x[..., 1] - x[..., 0] ** 2) / 0.3])


def mixture(x):
    """Normals of variance 1/4 at −4 and 4, with weights 1/4 and 3/4."""
    return jnp.logaddexp(-2 * (x[0] + 4) ** 2, np.log(3) - 2 * (x[0] - 4) ** 2)


SKEWED = Target(log_gammas, SCALES * special.digamma(SHAPES), standard_log_gammas)
FUNNEL = Target(funnel, np.zeros(4), standard_funnel)
BANANA = Target(banana, np.array([0.0, 1.0]), standard_banana)
MIXTURE = Target(mixture, np.array([2.0]), lambda x: (x - 2) / 3.5)
CASES = {
    "skewed": (SKEWED, {}),
    "wide": (SKEWED, {"num_chains": 24}),
    "funnel": (FUNNEL, {}),
    "banana": (BANANA, {"learn_map": True}),
    "mixture": (MIXTURE, {"tempering": True}),
}
SLOW_CASES = "banana", "mixture"


def sample(case, checkpoint):
    target, options = CASES[case]
    start = np.full(len(target.mean), 0.5)
    return gj.sample(
        target.logdensity_fn, start, key=1, min_ess=MIN_ESS, checkpoint=checkpoint, **options
    )


def case_of(path):
    return path.name.partition("-")[0]


def read_manifest(path):
    """The file's version, and the fields of its warm-up."""
    with zipfile.ZipFile(path) as members:
        manifest = json.loads(members.read("manifest.json"))
    return manifest["version"], dict(manifest["content"]["tuned"]["dict"])


def as_parameter(path):
    marks = [pytest.mark.slow] if case_of(path) in SLOW_CASES else []
    return pytest.param(path, id=path.stem, marks=marks)


def test_the_files_are_as_named_and_cover_every_released_stage():
    released = set()
    for path in FILES:
        version, tuned = read_manifest(path)
        assert path.stem == f"{case_of(path)}-{tuned['stage'].lower()}-{version}"
        released |= {tuned["stage"]} if version == 3 else set()
    plain = {"BULK", "WHITENING", "STEP_SIZE", "HIERARCHY", "CURVES", "SEARCH", "FAN_OUT"}
    assert released == plain | {"MODES", "RUNGS", "LADDER"}


@pytest.mark.parametrize("path", [as_parameter(path) for path in FILES])
def test_a_warm_up_resumes_to_the_right_answer(path, tmp_path):
    target, options = CASES[case_of(path)]
    _, tuned = read_manifest(path)
    result = sample(case_of(path), shutil.copy(path, tmp_path))

    assert not result.warnings
    assert result.num_warmup_gradients >= tuned["num_gradients"]
    assert len(result.draws) == options.get("num_chains", len(result.draws))
    np.testing.assert_array_less(np.abs(result.mean - target.mean), 4.5 * result.standard_error)
    standard = target.standardise(np.asarray(result.draws))
    for values in standard, standard**2 - 1:
        errors = values.std((0, 1)) / np.sqrt(gj.ess(values))
        np.testing.assert_array_less(np.abs(values.mean((0, 1))), 4.5 * errors)
