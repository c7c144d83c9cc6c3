"""A result's draws as a figure: traces, marginals and running means."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gmala_jax._density.circles import by_coordinate
from gmala_jax._results.fields import ResultFields
from gmala_jax._results.rows import Rows, draws_of_rows
from gmala_jax._results.shortlist import for_plot
from gmala_jax._results.text import printable, size
from gmala_jax._statistics.angles import about_mean

_MOST_ROWS = 40
_MOST_POINTS = 2000
_LONGEST_UPRIGHT_LABEL = 18  # In characters.
_CHAIN_COLOURS = "#0072b2", "#e69f00", "#009e73", "#cc79a7"


class NotebookFigure(Figure):
    """A figure that shows in a notebook whether or not pyplot was ever imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def plot(result: ResultFields, names: str | Sequence[str] | None = None) -> Figure:
    if not result._has_draws:
        raise ValueError(
            "`plot` needs draws, and this run kept none. Pass `keep_every` to `run`, no larger "
            "than `num_steps`."
        )
    rows = Rows.of_draws(result)
    chosen = for_plot(rows) or [0] if names is None else rows.named(names)
    if not 0 < len(chosen) <= _MOST_ROWS:
        raise ValueError(
            f"`names` selects {len(chosen)} coordinates, and a figure holds 1 to {_MOST_ROWS}. "
            f"Name single coordinates, such as {rows.labels[chosen[0] if chosen else 0]!r}."
        )
    periods = by_coordinate(result.settings.get("draw_periods", {}), rows.layout)
    ladder = result.settings.get("tempering")
    heights = [1.6] * len(chosen) + [2.0] * bool(ladder)
    figure = NotebookFigure(figsize=(11, 0.9 + sum(heights)), layout="constrained")
    cells = figure.add_gridspec(len(heights), 3, width_ratios=(3, 1.4, 2), height_ratios=heights)
    grid = np.array(
        [[figure.add_subplot(cells[i, j]) for j in range(3)] for i in range(len(chosen))]
    )
    if ladder:
        _draw_ladder(figure.add_subplot(cells[-1, :]), ladder)
    has_long_label = any(len(rows.labels[row]) > _LONGEST_UPRIGHT_LABEL for row in chosen)
    series = draws_of_rows(result.draws, rows.layout, chosen)
    for row, draws, axes in zip(chosen, series, grid, strict=True):
        # Centre an angle on its mean, so that the jump at ±period/2 does not split the bulk.
        values = about_mean(draws, periods[row]) if periods[row] else draws
        steps = (result.settings.get("keep_every") or 1) * np.arange(1, values.shape[1] + 1)
        _draw_row(axes, steps, np.where(np.isfinite(values), values, np.nan))
        label = printable(rows.labels[row])
        # A long label would run into those above and below it, so it lies level instead.
        level = {"rotation": 0, "ha": "right", "va": "center"} if has_long_label else {}
        axes[0].set_ylabel(label, parse_math=False, usetex=False, **level)
    traces = f"Traces of {min(len(_CHAIN_COLOURS), result.num_chains)} of the chains"
    for axis, title in zip(grid[0], (traces, "Marginal", "Running mean"), strict=True):
        axis.set_title(title, fontsize="medium")
    for axis, label in zip(grid[-1], ("step", "value", "step"), strict=True):
        axis.set_xlabel(label)
    grid[0, 2].legend(frameon=False, fontsize="small", loc="upper right")
    caveat = "; the draws are not weighted" if result.settings.get("is_weighted") else ""
    title = f"{result.settings.get('sampler', 'Run')}, {size(result.num_chains, result.num_steps)}"
    figure.suptitle(title + caveat, parse_math=False)
    return figure


def _draw_ladder(axis: Any, ladder: dict[str, Any]) -> None:
    rates, target = ladder["swap_rejection_rates"], ladder["target_rung"]
    wide, fitted = ladder["round_trips"]
    colours = [_CHAIN_COLOURS[pair >= target] for pair in range(len(rates))]
    axis.bar(np.arange(len(rates)) + 0.5, rates, color=colours)
    axis.set_xticks([0, target, len(rates)], ["wide", "target", "fitted"])
    axis.set(ylim=(0, 1), xlabel="rung", ylabel="swap rejection")
    title = f"Round trips: {wide:,} from the wide reference, {fitted:,} from the fitted one"
    axis.set_title(title, fontsize="medium")
    axis.spines[["top", "right"]].set_visible(False)


def _draw_row(axes: Any, steps: np.ndarray, values: np.ndarray) -> None:
    trace, marginal, running = axes
    thinned = slice(None, None, -(-len(steps) // _MOST_POINTS))
    marker = "." if len(steps) < 20 else None
    spread = np.linspace(0, len(values) - 1, min(len(values), len(_CHAIN_COLOURS))).astype(int)
    for chain, colour in zip(spread, _CHAIN_COLOURS, strict=False):
        trace.plot(steps[thinned], values[chain, thinned], c=colour, lw=0.6, marker=marker)

    finite = values[~np.isnan(values)]
    if finite.size:  # A few far draws must not squeeze the rest into one bin.
        low, high = np.quantile(finite, [0.0005, 0.9995]).astype(float)
        pad = max(0.02 * (high - low), 1e-6 * abs(high)) or 0.5
        count = int(np.clip(finite.size**0.5 / 2, 5, 60))
        edges = np.linspace(low - pad, high + pad, count + 1)
        marginal.stairs(np.histogram(finite, edges)[0], edges, fill=True, color="0.6")
    marginal.set_yticks([])
    marginal.spines.left.set_visible(False)

    means = (values.cumsum(axis=1, dtype=float) / np.arange(1, len(steps) + 1))[:, thinned]
    mean = means.mean(axis=0)
    running.plot(steps[thinned], mean, c="black", lw=1, marker=marker, label="all chains")
    if len(values) > 1:
        band = 2 * means.std(axis=0, ddof=1) / len(values) ** 0.5
        label = "± 2 standard errors"
        running.fill_between(steps[thinned], mean - band, mean + band, fc="0.85", label=label)
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
