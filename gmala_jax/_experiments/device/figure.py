"""The benchmark's figure: speed and variance a second against the number of chains."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from gmala_jax._experiments.device.timing import Trial
from gmala_jax._experiments.figures import colours, legend, panels, whole_decades
from gmala_jax._experiments.measurement import cost_of_step

_MARKERS = "os^DvP"
_MOST_TICKS = 3  # More labels than this would overlap.


def device_figure(title: str, trials: Sequence[Trial]) -> Figure:
    """One column of panels for each target."""
    targets = list(dict.fromkeys(trial.target for trial in trials))
    names = list(dict.fromkeys(name for trial in trials for name in trial.runs))
    figure, axes = panels(title, 2, len(targets), 3.5 + 2.4 * len(targets), 5.5, dpi=200)
    for target, (speed, variance) in zip(targets, axes.reshape(2, -1).T, strict=True):
        own = sorted((t for t in trials if t.target == target), key=lambda t: t.num_chains)
        for name, colour, marker in zip(names, colours(names), _MARKERS, strict=False):
            _draw_sampler(speed, variance, own, name, colour, marker)
        counts = [trial.num_chains for trial in own]
        ticks = counts if len(counts) <= _MOST_TICKS else [counts[0], counts[-1]]
        for axis in speed, variance:
            axis.set(xscale="log", yscale="log")
            axis.set_xticks(ticks, [f"{count:,}" for count in ticks])
            axis.xaxis.set_minor_formatter(NullFormatter())
            axis.yaxis.set_minor_formatter(NullFormatter())
            axis.set_ylim(*whole_decades(axis.dataLim.intervaly))
            axis.grid(alpha=0.25)
        speed.set_title(target, fontsize=10)
        variance.set_xlabel("chains")
    axes[0].set_ylabel("steps a second, over all chains")
    axes[len(targets)].set_ylabel("asymptotic variance a second")
    legend(figure, axes[0])
    figure.supxlabel("Bars: 95% intervals. Hollow: the run has a warning.", fontsize=9)
    return figure


def _draw_sampler(
    speed: Axes, variance: Axes, trials: list[Trial], name: str, colour: str, marker: str
) -> None:
    if not (runs := [trial.runs[name] for trial in trials if name in trial.runs]):
        return
    chains = np.array([run.num_chains for run in runs])
    seconds = np.array([cost_of_step(run, "second") for run in runs])
    estimates = (run.estimates[0] for run in runs)
    low, middle, high = seconds * np.transpose(
        [(e.variance_low, e.asymptotic_variance, e.variance_high) for e in estimates]
    )
    is_warned = [bool(run.warnings) for run in runs]
    for axis, values in (speed, 1 / seconds), (variance, middle):
        axis.plot(chains, values, marker=marker, c=colour, ms=4, lw=1, label=name)
        axis.plot(chains[is_warned], values[is_warned], marker, c=colour, mfc="white", ms=4)
    variance.vlines(chains, low, high, colour, lw=1)
