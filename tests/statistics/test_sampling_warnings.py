"""Warnings reach people and programs, and nothing after the last step costs the result."""

import contextlib
import copy
import functools
import importlib.metadata
import inspect
import pickle
import re
import warnings
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax import _sample as sample_module
from gmala_jax._cli import flags
from gmala_jax._cli.arguments import parse
from gmala_jax._engine import report
from gmala_jax._run import RUN_SPELLING
from gmala_jax._statistics.diagnostic import Diagnostic, for_target
from gmala_jax._statistics.remedies import REMEDIES
from tests.engine.checkpoints.test_interrupts import handlers  # noqa: F401
from tests.long_runs import assert_same, banana, press_ctrl_c, run, sample

ROOT = Path(__file__).parents[2]


@pytest.mark.fires("out_of_steps")
def test_sample_issues_each_of_its_warnings_from_the_callers_line():
    with pytest.warns(gj.SamplingWarning) as caught:
        result = gj.sample(
            banana, np.zeros(2), method="mala", learn_map=False, min_ess=1e6, num_steps=3
        )
    assert [str(w.message) for w in caught] == list(result.warnings)
    assert [w.message.code for w in caught] == ["too_short", "out_of_steps"]
    assert {w.filename for w in caught} == {__file__}
    assert "`min_ess`" in result.warnings[0]


def test_a_healthy_sample_issues_nothing_and_an_error_filter_does_not_lose_the_result():
    with warnings.catch_warnings(action="error"):
        sample()
        with pytest.raises(gj.SamplingWarning) as raised:
            sample(num_steps=3)
    assert raised.value.result.num_steps == 3


def test_a_warning_is_a_string_whose_code_survives_saving_and_copying(tmp_path):
    result = run(num_steps=5)
    result.save(tmp_path / "result.npz")
    copies = gj.Result.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))
    for other in *copies, copy.deepcopy(result):
        assert other.warnings == tuple(map(str, result.warnings))
        assert [w.code for w in other.warnings] == [w.code for w in result.warnings] != []


def named_in_remedies(spelling, pattern):
    texts = [Diagnostic(code, "Found.").with_remedy(spelling) for code in REMEDIES]
    assert all(text != "Found." for text in texts if text.code != "degenerate_weights")
    return set(re.findall(pattern, " ".join(texts)))


def parameters(*functions):
    return {name for function in functions for name in inspect.signature(function).parameters}


def test_a_remedy_names_only_options_that_the_caller_has():
    by_hand = parameters(gj.run, gj.Sampler.__init__, gj.GMALA.__init__, gj.Midpoint)
    assert {"burn_in", "step_size"} < named_in_remedies(RUN_SPELLING, r"`(\w+)`") <= by_hand
    tuned = sample_module.spelling(sample_module.SPELLING, None, 0.1, tempering=False)
    assert {"max_standard_error"} < named_in_remedies(tuned, r"`(\w+)`") <= parameters(gj.sample)
    tuned = sample_module.spelling(flags.SAMPLE, 100, None, tempering=False)
    for command, spelling in ("compare", flags.COMPARE), ("sample", tuned):
        assert not named_in_remedies(spelling, "`")
        for flag in named_in_remedies(spelling, r"--[\w-]+"):
            values = {"--dtype": ["float64"], "--method": ["mala"], "--learn-map": []}
            values["--tempering"] = values["--control-variates"] = []
            parse([command, "warped", flag, *values.get(flag, ["1"])])


def test_the_author_of_a_model_is_told_what_to_change_in_the_model():
    options = sample_module.spelling(sample_module.SPELLING, None, None, tempering=False)
    of_density = r"jnp\.|log density|gj\.constrained|`observable`|potential U|inside the bulk"
    assert not named_in_remedies(for_target(options, is_model=True), of_density)
    assert len(named_in_remedies(for_target(options, is_model=False), of_density)) == 6
    assert not named_in_remedies(for_target(options, is_model=False), "predictors|Potential")


def test_under_tempering_no_remedy_asks_for_it_or_for_a_map():
    options = sample_module.spelling(sample_module.SPELLING, None, None, tempering=True)
    advice = " ".join(Diagnostic(code, "").with_remedy(options) for code in REMEDIES)
    assert "`reference`" in advice and "tempering" not in advice and "learn_map" not in advice


def test_every_code_is_in_the_manual():
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    assert not [code for code in [*REMEDIES, "incomplete", "other"] if f"`{code}`" not in page]


@pytest.mark.parametrize("stage", ["diagnose", "heavy_tails", "_settings"])
@pytest.mark.fires("incomplete")
def test_a_failure_after_the_last_step_is_a_warning(stage):
    call = functools.partial(run, log_weight=None, observable=None)
    with mock.patch.object(report, stage, side_effect=MemoryError("no room")):
        result = call()
    assert [w.code for w in result.warnings] == ["incomplete"] and "no room" in result.warnings[0]
    assert_same(result, call(), ignore=("seconds", "warnings", "settings"))


def test_draws_that_cannot_be_constrained_are_kept_as_they_are():
    model = gj.Model(banana, np.zeros(2), lambda x: {"scale": jnp.exp(x[0])})
    with (
        mock.patch.object(sample_module.ModelValues, "of_draws", side_effect=MemoryError),
        pytest.warns(gj.SamplingWarning, match="unconstrained"),
    ):
        result = sample(model)
    assert result.mean["scale"] > 1 and result.draws.shape[2:] == (2,)


def test_ctrl_c_after_the_last_step_does_not_lose_the_result():
    with mock.patch.object(report, "diagnose", side_effect=lambda _: press_ctrl_c() or ()):
        assert not run(num_steps=50).is_partial


def test_a_source_tree_that_is_not_installed_has_its_versions(tmp_path):
    missing = mock.Mock(side_effect=importlib.metadata.PackageNotFoundError)
    with mock.patch.multiple(importlib.metadata, version=missing, distribution=missing):
        result = run(checkpoint=tmp_path)
        with contextlib.suppress(SystemExit):
            parse(["--version"])
    assert result.warnings == () and (tmp_path / "checkpoint.npz").exists()
    assert result.settings["versions"]["gmala-jax"] == importlib.metadata.version("gmala-jax")
