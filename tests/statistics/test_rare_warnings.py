"""The warnings that few runs meet, and a guard that every code has its test and its manual entry.

To add a code, give it a row in a table of docs/warnings.md, and mark a test in which it arises
with `@pytest.mark.fires("code")`. tests/conftest.py fails that test if the warning does not arise.
"""

import ast
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._results.warning_codes import with_codes

ROOT = Path(__file__).parents[2]
RIPPLES_START = 2.5  # In standard deviations of x[0].


def by_code(result):
    return {warning.code: warning for warning in result.warnings}


def banana_with_a_rippled_tail(x):
    """The ripples hardly change the tail's mass, but are too steep for the bulk's step size."""
    ripples = jnp.where(x[0] > RIPPLES_START, jnp.sin(1000 * x[0]) / 2, 0)
    return -(x[0] ** 2) / 2 - (x[1] - x[0] ** 2 / 2) ** 2 / 2 + ripples


def assert_names_the_start_of_the_ripples(warning):
    """The map's coordinate is x[0] only roughly, and the probes lie some way apart."""
    radius = float(re.search(r"fails beyond ([\d.]+) standard deviations", warning)[1])
    assert radius == pytest.approx(RIPPLES_START, abs=0.5)


@pytest.mark.slow
@pytest.mark.fires("map_tails")
def test_sample_says_where_a_learned_map_fails():
    result = gj.sample(banana_with_a_rippled_tail, np.zeros(2), learn_map=True)
    assert_names_the_start_of_the_ripples(by_code(result)["map_tails"])


@pytest.mark.slow
@pytest.mark.fires("map_tails")
def test_tune_says_where_a_learned_map_fails():
    with pytest.warns(RuntimeWarning, match="The learned map fails") as caught:
        gj.tune(banana_with_a_rippled_tail, np.zeros(2), learn_map=True)
    assert_names_the_start_of_the_ripples(str(caught.pop(RuntimeWarning).message))


@pytest.mark.slow
@pytest.mark.fires("high_rhat")
def test_groups_of_chains_that_remember_their_starts_are_flagged_and_burn_in_is_the_cure():
    """The starts have a typical ℓ and lie on opposite sides, so no mean over all chains drifts."""
    starts = np.zeros((256, 100))
    starts[:, 0] = np.repeat([-10, 10], 128)
    sampler = gj.MALA(lambda x: -x @ x / 2, 0.05)
    (warning,) = gj.run(sampler, starts, key=0, num_steps=600).warnings
    assert warning.code == "high_rhat" and "x[0]" in warning
    assert gj.run(sampler, starts, key=0, num_steps=600, burn_in=200).warnings == ()


@pytest.mark.slow
@pytest.mark.fires("unvisited_mode")
def test_a_mode_that_warm_up_finds_and_no_ladder_enters_is_flagged():
    """Half of the mass lies on a parabola so thin that the draws of any Gaussian miss it."""
    width = 1e-8

    def logdensity(x):
        round_mode = -((x[0] + 5) ** 2 + x[1] ** 2) / 2
        along, across = x[0] - 5, (x[1] - (x[0] - 5) ** 2) / width
        return jnp.logaddexp(round_mode, -(along**2 + across**2) / 2 - np.log(width))

    options = {"tempering": True, "method": "mala", "num_chains": 16, "num_steps": 200}
    result = gj.sample(logdensity, np.array([5.0, 0.0]), **options)
    assert np.all(result.draws[..., 0] < 0)
    named = re.search(r"a mode near \[\s*(\S+)", by_code(result)["unvisited_mode"])[1]
    assert float(named) > 0


@pytest.mark.fires("other")
def test_a_warning_of_version_1_with_unknown_words_keeps_them():
    (warning,) = with_codes(["Something else happened."])
    assert (warning.code, warning) == ("other", "Something else happened.")


def arguments_of_calls(function, folder):
    """The positional arguments of each call of `function` in the folder's Python files."""
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == function:
                yield node.args


@pytest.fixture(scope="module")
def codes():
    """Those of the source. A code that is not written out as a string is an error here."""
    found = {ast.literal_eval(args[0]) for args in arguments_of_calls("Diagnostic", "gmala_jax")}
    return found | {"other"}  # Only `with_codes` gives this one.


def test_the_manuals_table_has_every_code_and_no_other(codes):
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == codes


def test_every_code_has_a_test_in_which_it_fires(codes):
    marks = arguments_of_calls("pytest.mark.fires", "tests")
    assert {ast.literal_eval(code) for args in marks for code in args} == codes
