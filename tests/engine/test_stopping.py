"""`sample` stops when its goal is met or warns that it is not, and says what warm-up decided."""

from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._engine import stopping
from gmala_jax._engine.goal import Forecast, Goal, Lengths
from gmala_jax._statistics.shortfall import of_convergence
from gmala_jax._warmup import budget

START = np.zeros(3)


def skewed(x):
    """The logarithms of exponential variables."""
    return jnp.sum(x - jnp.exp(x))


def codes(result):
    return [warning.code for warning in result.warnings]


def assert_arviz_passes(draws):
    """`draws` are shaped (chain, draw, ...)."""
    az = pytest.importorskip("arviz")
    # On an array, ArviZ 1 wants to be told the quantiles that it otherwise takes by default.
    tail = {} if az.__version__.startswith("0.") else {"prob": az.rcParams["stats.ci_prob"]}
    for chains in np.moveaxis(np.reshape(draws, (*draws.shape[:2], -1)), -1, 0):
        assert az.ess(chains, method="bulk") >= 1000
        assert az.ess(chains, method="tail", **tail) >= 1000
        assert az.rhat(chains) <= 1.01


@pytest.fixture(scope="module")
def default():
    return gj.sample(skewed, START)


def test_with_no_option_arviz_passes_the_draws_of_a_skewed_density(default):
    assert default.warnings == ()
    assert_arviz_passes(default.draws)


def test_with_no_option_arviz_passes_the_constrained_parameters_of_a_numpyro_model():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(np.ones(3)))
        scale = numpyro.sample("scale", dist.HalfNormal(1.0))
        numpyro.sample("y", dist.Normal(shares, scale), obs=np.array([1.5, -0.4, 0.9]))

    with mock.patch.object(stopping, "of_convergence", wraps=of_convergence) as judge:
        result = gj.sample(gj.from_numpyro(model))
    assert result.warnings == ()
    assert result.draws["shares"].shape[2:] == (3,) and result.draws["scale"].min() > 0
    for name in "shares", "scale":
        assert_arviz_passes(result.draws[name])
    # The unconstrained draws would often pass at the same look, so see which were judged.
    judged, names, *_ = judge.call_args.args
    np.testing.assert_allclose(judged[names().index("shares[2]")], result.draws["shares"][..., 2])


@pytest.mark.fires("out_of_steps")
def test_reaching_the_cap_is_a_warning_that_names_what_is_short():
    with (
        mock.patch.object(budget, "most_steps", return_value=60),
        pytest.warns(gj.SamplingWarning) as caught,
    ):
        result = gj.sample(skewed, START, learn_map=False)
    assert result.num_steps == 60 and "stalled" not in codes(result)
    (warning,) = (w.message for w in caught if getattr(w.message, "code", "") == "out_of_steps")
    assert "of x[" in str(warning)


@pytest.mark.slow
@pytest.mark.fires("stalled")
def test_an_error_bar_that_does_not_shrink_ends_the_run_as_stalled():
    result = gj.sample(lambda x: -jnp.log1p(x @ x), np.zeros(1), max_standard_error=0.01)
    assert result.standard_error > 0.01 and "out_of_steps" not in codes(result)
    (warning,) = (w for w in result.warnings if w.code == "stalled")
    assert "standard error of x[0]" in warning


def test_dear_steps_lower_the_cap_but_not_the_draws_that_progress_is_judged_by():
    dear = Forecast(
        40, autocorrelation_time=5, least_steps=0, most_steps=3200, step_cost=0.1, call_cost=30
    )
    lengths = Lengths.of(Goal(None), dear)
    assert lengths.first_look <= 200 and 1000 < lengths.patience < lengths.most_steps


# Looks are 20% apart, so a run that reaches twice its goal has gone on for some other reason.
@pytest.mark.parametrize("min_ess", [300, 2500])
def test_min_ess_replaces_the_usual_goal_whether_lower_or_higher(min_ess):
    result = gj.sample(skewed, START, min_ess=min_ess, learn_map=False)
    assert min_ess <= result.ess.min() < 2 * min_ess
    assert not {"out_of_steps", "stalled"} & set(codes(result))


def test_max_standard_error_bounds_the_worst_error_bar_of_the_observable():
    scales = np.array([1, 10, 1])
    options = {"observable": lambda x: scales * x, "learn_map": False}
    result = gj.sample(skewed, START, max_standard_error=0.3, **options)
    assert 0.3 / np.sqrt(2) < result.standard_error.max() <= 0.3
    assert result.warnings == ()


def test_of_two_precisions_the_harder_one_decides():
    by_ess = gj.sample(skewed, START, min_ess=600, max_standard_error=10, learn_map=False)
    by_error = gj.sample(skewed, START, min_ess=1, max_standard_error=0.05, learn_map=False)
    assert by_ess.ess.min() >= 600 and by_error.standard_error.max() <= 0.05


def slow_bulk(x):
    """Away from the tails, the sign changes only once in 125 draws."""
    sign = np.where(np.arange(x.shape[1]) // 125 % 2, 1, -1)
    return np.where(np.abs(x) < 1.1, sign * np.abs(x), x)


def slow_tail(x):
    """Each chain has its lowest twentieth in one visit."""
    low = np.argsort(x, axis=1)[:, : x.shape[1] // 20]
    rows = [
        np.insert(np.delete(row, i), (len(row) - len(i)) // 2, row[i])
        for row, i in zip(x, low, strict=True)
    ]
    return np.array(rows)


def unequal_widths(x):
    return x * np.linspace(1, 2, len(x))[:, None]


@pytest.mark.parametrize(
    ("spoil", "min_ess", "fault"),
    [(slow_bulk, 2000, "bulk ESS"), (slow_tail, 1000, "tail ESS"), (unequal_widths, 10, "R-hat")],
)
def test_any_one_check_of_any_one_parameter_holds_the_run_back(spoil, min_ess, fault):
    values = np.random.default_rng(0).normal(size=(40, 8, 1000))
    names = [f"p{i}" for i in range(40)]
    assert of_convergence(values, names.copy, min_ess).factor <= 1
    values[37] = spoil(values[37])
    # Its halves now agree exactly, so it is the last to be judged.
    halves = values[37].reshape(16, -1)
    halves -= halves.mean(axis=1, keepdims=True)
    factor, finding = of_convergence(values, names.copy, min_ess)
    assert factor > 1 and f"the {fault} of p37" in finding


def words(result):
    return " ".join(str(result.summary()).split())


def test_the_summary_says_what_was_tried_and_dropped_and_why(default):
    dropped = [d for d in default.settings["tuning"]["decisions"] if d["decision"] == "dropping"]
    assert dropped and words(default).count("It tried and dropped") == 1
    for decision in dropped:
        assert f"{decision['subject']} ({decision['reason']})" in words(default)


def test_the_summary_has_no_such_line_where_nothing_was_tried():
    assert "dropped" not in words(gj.sample(skewed, START, learn_map=False, num_steps=50))


def test_every_decision_has_a_reason(default):
    decisions = default.settings["tuning"]["decisions"]
    assert len(decisions) > 3 and decisions[-1]["decision"] == "done"
    for decision in decisions:
        assert type(decision["reason"]) is str and decision["reason"].strip()


def test_the_decisions_and_the_summary_survive_save_and_load(default, tmp_path):
    default.save(tmp_path / "result.npz")
    loaded = gj.Result.load(tmp_path / "result.npz")
    assert loaded.settings["tuning"] == default.settings["tuning"]
    assert "It tried and dropped" in words(loaded) and words(loaded) == words(default)


@pytest.mark.slow
def test_a_run_that_is_stuck_near_its_goal_ends_too():
    def two_modes(x):
        return jnp.logaddexp(-8 * (x[0] - 8) ** 2, -8 * (x[0] + 8) ** 2)

    result = gj.sample(two_modes, np.zeros(1), min_ess=12)
    assert "stalled" in [warning.code for warning in result.warnings]
