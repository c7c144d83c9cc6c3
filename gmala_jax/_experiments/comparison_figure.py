"""A comparison as a figure that is as wide as a printed page."""

import math
from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from gmala_jax._experiments import tables
from gmala_jax._experiments.figures import colours, panels, whole_decades
from gmala_jax._experiments.measurement import UNITS, Measurement, cost_of_step, slowest
from gmala_jax._results.text import printable

_MOST_ROWS = 4
_PAGE_WIDTH = 7.0  # In inches.


def comparison_figure(title: str, runs: Mapping[str, Measurement]) -> Figure:
    """One row of panels for each of the coordinates in which the first sampler is slowest."""
    baseline = next(iter(runs.values()))
    indices = slowest(baseline, _MOST_ROWS)
    height = 0.7 + len(indices) * (0.6 + 0.26 * len(runs))
    figure, axes = panels(title, len(indices), len(UNITS), _PAGE_WIDTH, height, dpi=200)
    for row, index in zip(axes.reshape(len(indices), -1), indices, strict=True):
        for axis, unit in zip(row, UNITS, strict=True):
            _draw_variances(axis, runs, index, unit)
        row[0].set_yticks(range(len(runs)), list(map(printable, runs)), parse_math=False)
        if (name := baseline.estimates[index].label) != "observable":
            row[0].set_title(printable(name), loc="left", fontsize=9, parse_math=False)
    for axis, unit in zip(axes[-len(UNITS) :], UNITS, strict=True):
        axis.set_xlabel(f"asymptotic variance a {unit}", fontsize=9)
    key = "Lower is better. Bars: 95% intervals."
    if any(run.warnings for run in runs.values()):
        key += " Hollow: the run has a warning."
    figure.supxlabel(key, fontsize=8)
    return figure


def _draw_variances(axis: Axes, runs: Mapping[str, Measurement], index: int, unit: str) -> None:
    drawn = []
    for place, (run, colour) in enumerate(zip(runs.values(), colours(runs), strict=True)):
        estimate, cost = run.estimates[index], cost_of_step(run, unit)
        value = cost * estimate.asymptotic_variance
        if not 0 < value < math.inf:
            text = tables.number(value) or tables.UNKNOWN
            where = axis.get_yaxis_transform()
            axis.text(0.5, place, text, transform=where, ha="center", va="center", fontsize=8)
            continue
        bounds = cost * estimate.variance_low, cost * estimate.variance_high
        axis.plot(bounds, (place, place), "-|", c=colour, lw=1.2)
        axis.plot(value, place, "o", c=colour, mfc="white" if run.warnings else colour, ms=4)
        drawn += [value, *bounds]
    axis.set(yticks=[], ylim=(len(runs) - 0.5, -0.5), xscale="log")
    axis.set_xlim(*whole_decades(drawn))
    axis.xaxis.set_minor_formatter(NullFormatter())
    axis.tick_params(labelsize=8)
    axis.grid(axis="x", alpha=0.25)
