"""A result's table and figure."""

import contextlib
import dataclasses
import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from rich.console import Console

import gmala_jax as gj

AWKWARD = "[red]<b>$\\oops$\x1b[0m"


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    shapes = {"beta": (32, 60), "μ": (32,), AWKWARD: (32,)}
    positions = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    sampler = gj.MALA(lambda p: -sum(jnp.sum(x**2) for x in p.values()) / 2, 0.3)
    return gj.run(sampler, positions, key=0, num_steps=500, keep_every=5)


def row(text, name):
    return next(line for line in text.splitlines() if line.startswith(name)).split()[1:]


def test_a_row_gives_the_estimates_to_the_precision_that_they_have(result):
    text = str(result.summary(None))
    cells = (float(x.replace(",", "")) for x in row(text, "beta[1]"))
    mean, error, deviation, *quantiles, ess, _, rhat = cells
    exact = np.quantile(result.draws["beta"][..., 1], [0.05, 0.5, 0.95])
    assert quantiles == pytest.approx(exact, abs=0.01)
    assert mean == pytest.approx(result.mean["beta"][1], abs=error / 10)
    assert error == pytest.approx(result.standard_error["beta"][1], 0.05)
    assert (deviation, ess, rhat) == pytest.approx(
        [field["beta"][1] for field in (result.standard_deviation, result.ess, result.rhat)], 0.005
    )
    assert text == repr(result.summary(None))
    assert "MALA: 32 chains of 500 steps" in text and "No warnings" in text


@pytest.mark.parametrize(
    ("mean", "error", "expected"),
    [
        (10000.12345, 0.0123, ["10000.123", "0.012"]),
        (-1e-5, 0.0996, ["0.00", "0.10"]),
        (1.23456e-9, 2.5e-12, ["1.2346e-09", "2.5e-12"]),
        (0.25, 0, ["0.25", "0"]),
        (np.nan, np.nan, ["nan", "nan"]),
    ],
)
def test_numbers_of_any_size_are_readable(result, mean, error, expected):
    changed = dataclasses.replace(
        result,
        mean=result.mean | {"μ": np.float64(mean)},
        standard_error=result.standard_error | {"μ": np.float64(error)},
    )
    assert changed.summary(names="μ")._rows[0][1:3] == tuple(expected)


def test_of_many_rows_the_top_level_and_the_worst_come_first(result):
    ess = result.ess | {"beta": np.arange(1000.0, 1060)[::-1]}
    rhat = result.rhat | {"beta": np.where(np.arange(60) == 7, 1.2, 1)}
    settings = result.settings | {"tuning": {"governors": ["beta_log__[3]"]}}
    summary = dataclasses.replace(result, ess=ess, rhat=rhat, settings=settings).summary(6)
    names = [cells[0] for cells in summary._rows]
    assert names == ["beta[3]", AWKWARD, "μ", "...", "beta[7]", "beta[59]", "beta[58]"]
    assert "6 of 62 rows" in str(summary) and "max_rows=None" in str(summary)
    assert len(result.summary(max_rows=None)._rows) == 62


@pytest.mark.parametrize("change", [{"observes_parameters": False}, {"is_weighted": True}])
def test_draws_of_something_else_give_no_quantiles(result, change):
    summary = dataclasses.replace(result, settings=result.settings | change).summary()
    assert "median" in str(result.summary()) and "median" in result.summary()._repr_html_()
    assert "median" not in str(summary) + summary._repr_html_()


def test_the_tuners_choice_warnings_and_partial_runs_are_shown_everywhere(result):
    settings = result.settings | {"tuning": {"choice": "MALA measured best."}}
    changed = dataclasses.replace(result, settings=settings, warnings=("Wait.",), is_partial=True)
    console = Console(file=io.StringIO())
    console.print(changed.summary())
    for text in str(changed.summary()), changed.summary()._repr_html_(), console.file.getvalue():
        assert all(part in text for part in ("MALA measured best.", "Warning: Wait.", "partial"))
    assert "1 warning, partial" in repr(changed) and len(repr(changed)) < 100


@pytest.mark.parametrize("uses_rich", [False, True])
def test_a_pipe_without_greek_gets_plain_text(result, uses_rich):
    pipe = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    with contextlib.redirect_stdout(pipe):
        (Console(force_terminal=False).print if uses_rich else print)(result.summary())
    output = pipe.buffer.getvalue()
    assert b"\\u03bc" in output and b"[red]<b>" in output and b"\x1b" not in output


def test_names_stay_text_in_a_notebook(result):
    assert "&lt;b&gt;" in result.summary()._repr_html_()
    assert result.plot(AWKWARD)._repr_png_().startswith(b"\x89PNG")


def test_a_plot_shows_the_trace_marginal_and_running_mean_of_the_draws(result):
    trace, marginal, running = result.plot(["beta[7]"]).axes
    draws = result.draws["beta"][:, :, 7]
    assert trace.get_ylabel() == "beta[7]"
    np.testing.assert_array_equal(trace.lines[0].get_data(), [np.arange(5, 501, 5), draws[0]])
    assert marginal.patches[0].get_data().values.sum() == pytest.approx(draws.size, 0.002)
    assert running.lines[0].get_ydata()[-1] == pytest.approx(draws.mean())


def test_the_default_plot_shares_its_rows_among_the_parameters(result):
    labels = [axis.get_ylabel() for axis in result.plot().axes[::3]]
    assert labels[1:] == ["μ", *(f"beta[{i}]" for i in range(6))]


@pytest.mark.filterwarnings("error")
def test_one_draw_of_one_chain_can_be_plotted(result):
    draws = jax.tree.map(lambda x: x[:1, :1], result.draws)
    assert dataclasses.replace(result, draws=draws, num_chains=1).plot("μ")._repr_png_()


@pytest.mark.parametrize(("names", "message"), [("gamma", "'gamma'.*beta"), ("beta", "60 coord")])
def test_names_that_cannot_be_plotted_are_refused(result, names, message):
    with pytest.raises(ValueError, match=message):
        result.plot(names)


def test_a_plot_without_draws_says_how_to_keep_them(result):
    with pytest.raises(ValueError, match="`keep_every`"):
        dataclasses.replace(result, draws=None).plot()
