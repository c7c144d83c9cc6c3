"""Finding modes: climb from many points, and fit a Gaussian at each new summit.

A ladder alone can miss a narrow mode, which holds almost no mass on its middle rungs. A climb needs
only to start in that mode's basin.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from gmala_jax._maps.map import History
from gmala_jax._warmup.ascent import Summits, ascend
from gmala_jax._warmup.tempering.modes import Mode, fit_mode, most_shares, owners

_MOST_FITS = 128  # In one search.
_FEWEST_KEPT, _MOST_KEPT, _MOST_NUMBERS = 4, 64, 2**18  # Every rung evaluates every mode kept.
_NEGLIGIBLE = 1e-4  # A mode that holds at most this share of the mass is dropped.
_NOTABLE = 0.005  # A share of the mass that a user would miss.
_SHORTFALL = 0.05  # Of the draws that such a mode should get, below which it counts as missed.
_SPIKE_HEIGHT = 5.0  # In ℓ.
_BULK_WIDTH = 0.5


class Findings(NamedTuple):
    """The modes known after a search.

    Attributes:
        has_news: Whether it added a notable one, so that another search might too.
        is_crowded: Whether notable mass had to be left out.
    """

    modes: tuple[Mode, ...]
    has_new_modes: bool
    is_crowded: bool


def search(known: Sequence[Mode], starts: np.ndarray, history: History) -> Findings:
    summits = ascend(history.evaluate, starts)
    modes, is_open = list(known), summits.has_converged.copy()
    for mode in known:
        is_open &= ~mode.explains(summits.positions, summits.heights)
    if not known:  # Where no climb ends, the highest will do.
        is_open[summits.heights.argmax()] = True
    for _ in range(_MOST_FITS):
        if not is_open.any():
            break
        for mode in _fits_at_highest(summits, is_open, history):
            is_open &= ~mode.explains(summits.positions, summits.heights)
            if _is_new(mode, modes, history):
                modes.append(mode)
    if not known:  # A hierarchy's summit is in its neck, and its mass is elsewhere.
        bulk = fit_mode(starts[0], -np.inf, _BULK_WIDTH, history)
        if all(
            bulk.log_mass > other.log_mass + 1 and not bulk.is_twin_of(other) for other in modes
        ):
            modes.append(bulk)
    return _keep_notable(modes, len(known), summits.heights[is_open])


def _fits_at_highest(summits: Summits, is_open: np.ndarray, history: History) -> list[Mode]:
    """A summit that towers over its Gaussian is a spike on a slab, and gets a second."""
    i = np.where(is_open, summits.heights, -np.inf).argmax()
    summit, height, width = summits.positions[i], float(summits.heights[i]), summits.widths[i]
    mode = fit_mode(summit, height, width / 10, history)
    if not height - mode.logdensity(summit[None])[0] > _SPIKE_HEIGHT:
        return [mode]
    resolution = 100 * np.finfo(history.dtype).eps * np.abs(summit).max()
    return [mode, fit_mode(summit, height, max(width / 3000, resolution), history)]


def _is_new(mode: Mode, others: list[Mode], history: History) -> bool:
    """A fit from a shallow summit can slide into a deep mode, where it is a poor copy."""
    if any(map(mode.is_twin_of, others)):
        return False
    centre = np.asarray(mode.map.centre)[None]
    if not history.evaluate(centre).logdensity[0] > mode.height + 1 > -np.inf:
        return True
    top = ascend(history.evaluate, centre)
    return not any(other.explains(top.positions, top.heights).any() for other in others)


def _keep_notable(modes: list[Mode], num_known: int, unfitted_heights: np.ndarray) -> Findings:
    masses, size = most_shares(modes), sum(map(np.size, jax.tree.leaves(modes[0].map)))
    ranked = np.argsort(-masses, kind="stable")
    room = np.clip(_MOST_NUMBERS // size, _FEWEST_KEPT, _MOST_KEPT)
    kept = sorted(i for i in ranked[:room] if masses[i] >= _NEGLIGIBLE)
    is_rival = unfitted_heights > max(mode.height for mode in modes) + np.log(_NOTABLE)
    return Findings(
        tuple(modes[i] for i in kept),
        has_new_modes=bool(masses[num_known:].sum() > _NOTABLE),
        is_crowded=bool(masses[ranked[room:]].sum() > _NOTABLE or is_rival.any()),
    )


@np.errstate(all="ignore")
def unvisited(modes: Sequence[Mode], draws: np.ndarray) -> list[Mode]:
    """The modes that may hold notable mass, and got far fewer of the draws than that."""
    visits = np.bincount(owners(modes, draws), minlength=len(modes))
    most = most_shares(modes)
    is_missed = (most > _NOTABLE) & (visits + 1 < _SHORTFALL * np.minimum(most, 0.1) * len(draws))
    visited = [mode for mode, flag in zip(modes, is_missed, strict=True) if not flag]
    return [
        mode
        for mode, flag in zip(modes, is_missed, strict=True)
        if flag and not any(other.covers(mode) for other in visited)
    ]
