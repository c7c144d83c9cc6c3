"""Drawings of measurements. Names that came from the user are never read as mathtext."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from gmala_jax._experiments.measurement import Measurement, slowest
from gmala_jax._experiments.tables import parameter
from gmala_jax._results.plot import NotebookFigure
from gmala_jax._results.text import printable

COLOURS = {"MALA": "#555555", "GMALA": "#e69f00", "GHMALA": "#0072b2"}
_OTHER_COLOURS = "#009e73", "#cc79a7", "#d55e00", "#56b4e9"  # With those, Okabe and Ito's palette.
_SYMBOLS = {"step_size": "h", "alpha": "α"}
_STYLES = ("o", "-"), ("s", "--"), ("^", ":"), ("D", "-."), ("v", "-"), ("P", "--")
_MOST_PANELS = 4


def colours(names: Iterable[str]) -> list[str]:
    """The paper's three samplers keep their colours, and any others take turns."""
    others = itertools.cycle(_OTHER_COLOURS)
    return [COLOURS.get(name) or next(others) for name in names]


def panels(
    title: str, rows: int, columns: int, width: float, height: float, dpi: int = 130
) -> tuple[Figure, Any]:
    """Return a figure and its axes, in one flat array."""
    figure = NotebookFigure(figsize=(width, height), dpi=dpi, layout="constrained")
    figure.suptitle(printable(title), parse_math=False)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def legend(figure: Figure, axis: Any) -> None:
    box = figure.legend(*axis.get_legend_handles_labels(), loc="outside right center", fontsize=9)
    box.set_frame_on(False)
    for text in box.get_texts():
        text.set_parse_math(False)


def log_x(axis: Any, name: str) -> None:
    axis.set_xscale("log")
    axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
    axis.xaxis.set_major_formatter("{x:g}")
    axis.xaxis.set_minor_formatter(NullFormatter())
    axis.set_xlabel(symbol(name), parse_math=False)


def whole_decades(values: Iterable[float]) -> tuple[float, float]:
    """Limits for a log axis that holds the values, and has at least two labelled ticks."""
    logs = [math.log10(value) for value in values if 0 < value < math.inf] or [0]
    return 10.0 ** math.floor(min(logs) - 0.05), 10.0 ** math.ceil(max(logs) + 0.05)


def symbol(name: str) -> str:
    return _SYMBOLS.get(name, printable(name))


def variance_figure(title: str, sweeps: Mapping[str, Sequence[Measurement]]) -> Figure:
    """Variance against the grid's first parameter, one curve for each value of the others."""
    every = [point for points in sweeps.values() for point in points]
    first = every[0]
    indices, along = slowest(first, _MOST_PANELS), next(iter(first.parameters))
    figure, axes = panels(title, len(indices), 1, 8.5, 1.8 + 2.8 * len(indices))
    for axis, index in zip(axes, indices, strict=True):
        for label, points in sweeps.items():
            _variance_curves(axis, label, points, along, index)
        values = [point.parameters[along] for point in every]
        if all(isinstance(value, float | int) and value > 0 for value in values):
            log_x(axis, along)
        axis.set_xlabel(symbol(along), parse_math=False)
        if any(0 < point.estimates[index].asymptotic_variance < math.inf for point in every):
            axis.set_yscale("log")
        name = "" if len(first.estimates) == 1 else f" of {printable(first.estimates[index].label)}"
        axis.set_ylabel(f"asymptotic variance{name}", parse_math=False)
        axis.grid(alpha=0.25)
    legend(figure, axes[0])
    figure.supxlabel("Bars: 95% intervals. Hollow: the run is too short.", fontsize=9)
    return figure


def _variance_curves(
    axis: Any, label: str, points: Sequence[Measurement], along: str, index: int
) -> None:
    curves: dict[str, list[Measurement]] = {}
    for point in points:
        others = [
            f"{symbol(k)} = {parameter(v)}" for k, v in point.parameters.items() if k != along
        ]
        curves.setdefault(", ".join([label, *others]), []).append(point)
    for count, (name, curve) in enumerate(curves.items()):
        values = [point.parameters[along] for point in curve]
        is_numeric = all(isinstance(value, float | int) for value in values)
        x = np.array(values if is_numeric else [parameter(v).replace("$", r"\$") for v in values])
        order = np.argsort(x) if is_numeric else np.arange(len(x))
        estimates = [curve[i].estimates[index] for i in order]
        x, y = x[order], np.array([estimate.asymptotic_variance for estimate in estimates])
        marker, line = _STYLES[count % len(_STYLES)]
        (drawn,) = axis.plot(x, y, marker=marker, ls=line, c=COLOURS.get(label), ms=5, label=name)
        colour = drawn.get_color()
        axis.vlines(
            x, *np.transpose([(e.variance_low, e.variance_high) for e in estimates]), colour
        )
        is_short = [estimate.is_too_short for estimate in estimates]
        axis.plot(x[is_short], y[is_short], marker, c=colour, mfc="white", ms=5, zorder=3)
