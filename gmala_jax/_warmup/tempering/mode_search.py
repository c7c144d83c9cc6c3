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
# Every rung evaluates every mode, so the modes' maps may hold only this many numbers in all.
_MOST_NUMBERS = 2**18
_FEWEST_KEPT, _MOST_KEPT = 4, 64  # Bounds on the number of modes that this leaves room for.
_NEGLIGIBLE = 1e-4  # A mode that holds at most this share of the mass is dropped.
_NOTABLE = 0.005  # A share of the mass that a user would miss.
_SHORTFALL = 0.05  # A notable mode is missed if it gets under this share of the draws it is due.
_SPIKE_HEIGHT = 5.0  # A summit whose ℓ is this far above its fitted Gaussian is a spike.
_BULK_WIDTH = 0.5  # The first width of the Gaussian that is fitted at the start, not at a summit.


class Findings(NamedTuple):
    """The modes known after a search.

    Attributes:
        has_new_modes: Whether the search added notable mass, so that another search might too.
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
    """Fit a Gaussian at the highest open summit, and a narrow one too for a spike on a slab."""
    i = np.where(is_open, summits.heights, -np.inf).argmax()
    summit, height, width = summits.positions[i], float(summits.heights[i]), summits.widths[i]
    mode = fit_mode(summit, height, width / 10, history)
    if not height - mode.logdensity(summit[None])[0] > _SPIKE_HEIGHT:
        return [mode]
    resolution = 100 * np.finfo(history.dtype).eps * np.abs(summit).max()
    return [mode, fit_mode(summit, height, max(width / 3000, resolution), history)]


def _is_new(mode: Mode, others: list[Mode], history: History) -> bool:
    """Whether `mode` is none of the `others`. A fit can slide from its summit into another."""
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
