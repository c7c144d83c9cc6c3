"""Sweeps: their intervals, their marks, one compilation, and going on after a stop."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmala_jax as gj
from gmala_jax import sweep
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._experiments.documents import as_json
from gmala_jax._experiments.measurement import measurement_from_json, variance_interval

POSITIONS = np.random.default_rng(0).standard_normal((256, 2))
OPTIONS = {"key": 0, "num_steps": 400}


def gaussian(x):
    return -jnp.sum(x**2) / 2


def family(step_size, alpha=0.0):
    return gj.GHMALA(gaussian, step_size, gj.PlaneRotations(2, alpha), gj.Rotation())


@pytest.fixture
def steps_taken(monkeypatch):
    """The steps of every call of the engine. Set `limit` to have Ctrl-C arrive after that many."""

    class Record(list):
        limit = math.inf

    record, advance = Record(), Ensemble.advance

    def counting(self, *arguments):
        if sum(record) >= record.limit:
            raise KeyboardInterrupt
        outcome = advance(self, *arguments)
        record.append(outcome[0])
        return outcome

    monkeypatch.setattr(Ensemble, "advance", counting)
    return record


def test_a_point_is_the_run_with_the_same_settings():
    found = sweep(
        family, {"step_size": [0.2, 0.5], "alpha": np.array([0, 1])}, POSITIONS, **OPTIONS
    )
    assert [tuple(point.parameters.values()) for point in found.points] == [
        (0.2, 0),
        (0.2, 1),
        (0.5, 0),
        (0.5, 1),
    ]
    result = gj.run(family(0.5, 1), POSITIONS, **OPTIONS)
    estimates = found.points[-1].estimates
    assert [e.name for e in estimates] == ["x[0]", "x[1]"]
    assert [e.asymptotic_variance for e in estimates] == result.asymptotic_variance.tolist()
    assert found.best() is found.points[-1]


def test_a_family_is_compiled_once(caplog):
    def count_compilations(grid):
        caplog.clear()
        with jax.log_compiles():
            sweep(family, grid, POSITIONS[:48], **OPTIONS)
        return caplog.text.count("Compiling")

    assert count_compilations({"step_size": 0.1, "alpha": 1}) > 0
    assert count_compilations({"step_size": [0.3, 0.6], "alpha": [0.5, 2]}) == 0


def test_the_interval_covers_the_variance_of_the_diffusion():
    """For N(0, I), the mean of x has the asymptotic variance 2/(1 + α²) in continuous time."""
    h, grid = 0.02, [{"alpha": 0.0}, {"alpha": 2.0}]
    positions = np.random.default_rng(1).standard_normal((256, 2))
    found = sweep(lambda alpha: family(h, alpha), grid, positions, key=0, num_steps=10_000)
    for point in found.points:
        exact = 2 / (1 + point.parameters["alpha"] ** 2) / h
        for estimate in point.estimates:
            standard_error = math.log(estimate.variance_high / estimate.variance_low) / (2 * 1.96)
            assert standard_error == pytest.approx(math.sqrt(2 / 255), rel=0.3)
            assert abs(math.log(estimate.asymptotic_variance / exact)) < 4 * standard_error
            assert not estimate.is_too_short


@pytest.mark.parametrize(("law", "num_chains"), [(stats.norm, 8), (stats.laplace, 1000)])
def test_intervals_cover_95_percent_even_of_heavy_tailed_chain_means(law, num_chains):
    means = law.rvs(size=(num_chains, 2000), random_state=0)
    low, high = variance_interval(means.var(axis=0, ddof=1), means)
    coverage = np.mean((low < law.var()) & (law.var() < high))
    assert abs(coverage - 0.95) < 4 * math.sqrt(0.95 * 0.05 / 2000)


def test_a_short_run_is_marked_and_is_not_the_best_however_small_its_variance():
    found = sweep(family, {"step_size": [1e-4, 0.5]}, POSITIONS, **OPTIONS)
    assert [point.estimates[0].is_too_short for point in found.points] == [True, False]
    rows = str(found).splitlines()
    assert ["*" in row for row in rows[1:3]] == [True, False]
    assert "too short" in rows[3]
    assert "Warning at step_size = 0.0001: " in str(found)
    short, long = as_json(found.points)
    for estimate in short["estimates"]:
        estimate["asymptotic_variance"] = 1e-3
    points = tuple(map(measurement_from_json, json.loads(json.dumps([short, long]))))
    assert type(found)(points).best().parameters == {"step_size": 0.5}


def test_an_interrupted_sweep_goes_on_and_its_grid_can_grow(tmp_path, steps_taken):
    grid = {"step_size": [0.2, 0.4, 0.6]}
    steps_taken.limit = 500
    stopped = sweep(family, grid, POSITIONS, checkpoint=tmp_path, **OPTIONS)
    assert stopped.is_partial and len(stopped.points) == 1
    assert "partial" in str(stopped)

    steps_taken.limit = math.inf
    steps_taken.clear()
    grid = {"step_size": [0.1, 0.2, 0.4, 0.6]}
    resumed = sweep(family, grid, POSITIONS, checkpoint=tmp_path, **OPTIONS)
    assert sum(steps_taken) == 3 * 400
    whole = sweep(family, grid, POSITIONS, **OPTIONS)
    assert not resumed.is_partial
    assert [p.estimates for p in resumed.points] == [p.estimates for p in whole.points]


def test_points_saved_under_other_settings_are_refused_and_left_alone(tmp_path):
    grid = {"step_size": [0.2]}
    sweep(family, grid, POSITIONS, checkpoint=tmp_path, **OPTIONS)
    (path,) = tmp_path.glob("*.npz")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="other settings"):
        sweep(family, grid, POSITIONS, checkpoint=tmp_path, key=1, num_steps=400)
    with pytest.raises(ValueError, match="other settings"):
        sweep(
            lambda step_size: family(step_size, 3), grid, POSITIONS, checkpoint=tmp_path, **OPTIONS
        )
    with pytest.raises(ValueError, match="is a folder"):
        sweep(family, grid, POSITIONS, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("own_family", "grid", "error", "words"),
    [
        (family, {}, ValueError, "`grid`"),
        (family, {"step_size": []}, ValueError, "at least one point"),
        (family, [0.1, 0.2], ValueError, "dict of lists"),
        (family, [{"step_size": 0.1}, {"alpha": 1}], ValueError, "same names"),
        (family, {"step_size": [0.1, -1]}, ValueError, "`step_size`"),
        (family(0.1), {"step_size": [0.1]}, TypeError, "`family`"),
        (lambda step_size: None, {"step_size": [0.1]}, TypeError, "`family`"),
    ],
)
def test_a_bad_grid_or_family_is_refused_before_any_step(
    own_family, grid, error, words, steps_taken
):
    with pytest.raises(error, match=words):
        sweep(own_family, grid, POSITIONS, **OPTIONS)
    assert not steps_taken


def test_a_grid_of_names_is_drawn_as_text(tmp_path):
    steps = {r"$\bad{$": 0.2, "[red]": 0.5}
    found = sweep(lambda size: family(steps[size]), {"size": list(steps)}, POSITIONS, **OPTIONS)
    found.plot().savefig(tmp_path / "figure.png")  # Mathtext would raise.
    assert all(name in str(found) for name in steps)
