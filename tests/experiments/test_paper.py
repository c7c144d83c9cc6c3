"""`gmala paper`, and the numbers that it draws from its points."""

import dataclasses
import json
import math

import numpy as np
import pytest
from scipy import stats

from gmala_jax._cli.main import main
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._experiments import paper
from gmala_jax._experiments.documents import write_document
from gmala_jax._experiments.measurement import Estimate, measurement_from_json

FIGURES = {
    "figure1-proposals",
    "figure2-rejection",
    "figure3-anisotropic",
    "figure4-warped",
    "figure5-quartic",
    "map",
    "channel",
}


def made_up_point(study, h, alpha):
    """MALA's variance is least, 1000, at h = 0.2, and the others' is 10 at h = 0.05."""
    least, best = (1000, 0.2) if alpha is None else (10, 0.05)
    variance = least * max(h / best, best / h)
    mean, bounds = study.law.exact_mean + 0.1, (variance / 2, variance * 2)
    fields = {
        "parameters": {"step_size": h} if alpha is None else {"step_size": h, "alpha": alpha},
        "estimates": [
            vars(Estimate("observable", mean, 0.1, 1, 1e5, 1, variance, *bounds, False, 0))
        ],
        "rejection_rate": min(h**1.5, 0.01),
        "hybrid_rejection_rate": h**3,
        "solver_failure_rate": 0,
        "num_chains": 1000,
        "num_steps": 100,
        "num_gradients": 1 if alpha is None else 4,
        "seconds": 1 if alpha is None else 2,
        "warnings": (),
        "is_partial": False,
        "settings": {"sampler": study.label, "burn_in": 0},
    }
    return measurement_from_json(fields)


@pytest.fixture
def findings():
    return {
        study.name: [
            made_up_point(study, h, alpha)
            for h in study.grid["step_size"]
            for alpha in study.grid.get("alpha", [None])
        ]
        for study in paper.studies()
    }


def test_factors_compare_the_best_points_and_the_smallest_equal_step(findings):
    *best, equal = paper.factors(findings)
    assert [factor.paper for factor in (*best, equal)] == [20, None, 60, 500, 50, 280]
    for factor in best:
        assert factor.gain[:3] == (100, 25, 50)
        assert factor.gain[3:] == pytest.approx((100 / 2**2**0.5, 100 * 2**2**0.5))
    assert equal.parameters["step_size"] == equal.mala_parameters["step_size"] == 0.02
    assert equal.gain.per_step == pytest.approx(10_000 / 25)


def test_the_channel_has_a_factor_for_each_width_and_circulating_sampler(findings):
    factors = paper.channel_factors(findings)
    assert [(f.target, f.sampler) for f in factors][-2:] == [("0.1", "GMALA"), ("0.1", "GHMALA")]
    assert len(factors) == 8
    assert factors[-1].gain[:3] == (100, 25, 50)


def test_slopes_are_fitted_to_the_small_steps_alone(findings):
    assert [curve.slope for curve in paper.rejections(findings)] == pytest.approx([1.5] * 5 + [3])


@pytest.mark.parametrize("mean", [69.25 + 0.6, math.nan])
def test_a_wrong_mean_fails_its_check(findings, mean):
    points = findings["variance-warped-GMALA"]
    estimate = dataclasses.replace(points[0].estimates[0], mean=mean)
    points[0] = dataclasses.replace(points[0], estimates=(estimate,))
    failures = [check for check in paper.mean_checks(findings) if not check.has_passed]
    assert [(check.study, check.parameters) for check in failures] == [
        ("variance-warped-GMALA", points[0].parameters)
    ]


def test_skewed_chain_means_give_a_symmetric_score(findings):
    means = np.random.default_rng(0).exponential(69.25, (100, 4000))
    point = findings["variance-warped-MALA"][0]
    columns = means.mean(axis=0), stats.sem(means), stats.skew(means)
    points = []
    for mean, error, skewness in zip(*columns, strict=True):
        fields = {"mean": mean, "standard_error": error, "skewness": skewness}
        estimate = dataclasses.replace(point.estimates[0], **fields)
        points.append(dataclasses.replace(point, estimates=(estimate,), num_chains=100))
    z = [check.z for check in paper.mean_checks({"variance-warped-MALA": points})]
    limit = 4 * math.sqrt(6 / len(z))
    assert abs(stats.skew(z)) < limit < -stats.skew((columns[0] - 69.25) / columns[1])


def test_the_variance_studies_have_the_papers_sizes():
    sizes = {
        (s.target, s.num_chains, s.num_steps) for s in paper.studies() if s.topic == "variance"
    }
    assert sizes == {("anisotropic", 1000, 1e5), ("warped", 2000, 1e5), ("quartic", 2000, 1e5)}


@pytest.mark.slow
def test_figures_are_redrawn_from_the_saved_points_without_a_step(
    findings, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(Ensemble, "advance", lambda *_: pytest.fail("A run began."))
    content = {"seed": 0, "dtype": "float64", "is_partial": True, "studies": findings}
    write_document(tmp_path / "paper.json", "paper", content)
    assert main(["paper", "--redraw", "--out", tmp_path]) == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == FIGURES
    assert "partial" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"format": "gmala-jax", "ki', "truncated"),
        ('{"format": "gmala-jax", "kind": "paper", "version": 999}', "newer format"),
        ('{"format": "gmala-jax", "kind": "paper", "version": 1}', "damaged"),
        ("[]", "not a paper file"),
    ],
)
def test_a_bad_file_of_points_is_refused(tmp_path, text, expected, capsys):
    (tmp_path / "paper.json").write_text(text)
    assert main(["paper", "--redraw", "--out", tmp_path]) == 2
    assert expected in capsys.readouterr().err


@pytest.mark.slow
def test_the_whole_command_draws_every_figure_and_finds_the_orders(tmp_path):
    assert main(["paper", "--chains", "256", "--steps", "200", "--out", tmp_path]) == 0
    assert {path.stem for path in tmp_path.glob("*.png")} == {*FIGURES, "paths"}
    report = json.loads((tmp_path / "paper.json").read_text(), parse_constant=pytest.fail)
    assert all(check["has_passed"] for check in report["mean_checks"])
    for curve in report["rejections"]:  # Nearer to its own order than to 1, 1.5 or 3 otherwise.
        assert abs(curve["slope"] - curve["order"]) < 0.25
    assert all(factor["is_too_short"] for factor in report["factors"])
