"""The rank-normalised ESS and R-hat of Vehtari et al. (2021), as ArviZ reports them."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from gmala_jax._system.hardware import num_cores

_FEWEST_DRAWS = 4  # Each half of a chain needs a variance.
_BATCH_VALUES = 2**16  # Series are taken in batches that fit a core's cache.
_FIRST_LAGS = 12  # Chains that mix well need no more, and these cost less than an FFT.


class RankDiagnostics(NamedTuple):
    """One entry for each series.

    Attributes:
        tail_ess: The least at the quantiles of ArviZ 0 (5% and 95%) and ArviZ 1 (11% and 89%).
        rhat: The greater of the rank-normalised R-hat and the folded one.
    """

    bulk_ess: np.ndarray
    tail_ess: np.ndarray
    rhat: np.ndarray


def rank_diagnostics(values: np.ndarray) -> RankDiagnostics:
    """Judge values shaped (series, chain, draw).

    A series that is constant or not finite passes, with an infinite ESS and an R-hat of 1. With
    under four draws a chain every series fails, with an ESS of 0 and an infinite R-hat.
    """
    num_series, num_chains, num_draws = values.shape
    if num_draws < _FEWEST_DRAWS:
        return RankDiagnostics(*(np.full(num_series, worst) for worst in (0.0, 0.0, np.inf)))
    bulk_ess, tail_ess, rhat = (np.full(num_series, best) for best in (np.inf, np.inf, 1.0))
    table = _score_table(num_chains * (num_draws - num_draws % 2))

    def judge(part: slice) -> None:
        for rows, batch in _varying_batches(values[part]):
            rows = rows + part.start
            bulk_ess[rows], tail_ess[rows], rhat[rows] = _diagnose(batch, table)

    # NumPy sorts without the interpreter's lock, so threads share the work where there is much.
    size = -(-num_series // min(num_cores(), values.size // (4 * _BATCH_VALUES) + 1))
    with ThreadPoolExecutor() as pool:
        list(pool.map(judge, (slice(i, i + size) for i in range(0, num_series, size))))
    return RankDiagnostics(bulk_ess, tail_ess, rhat)


def split_rhat(values: np.ndarray) -> np.ndarray:
    """The split R-hat of the values themselves, with the conventions of `rank_diagnostics`."""
    if values.shape[-1] < _FEWEST_DRAWS:
        return np.full(len(values), np.inf)
    rhat = np.ones(len(values))
    for rows, batch in _varying_batches(values):
        rhat[rows] = _rhat(_split(batch).astype(float, copy=False))
    return rhat


def _varying_batches(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of a few series that are finite and vary, and their values made contiguous."""
    num_series, num_chains, num_draws = values.shape
    size = max(1, _BATCH_VALUES // (num_chains * num_draws))
    dtype = np.result_type(values.dtype, np.float32)
    for start in range(0, num_series, size):
        batch = np.ascontiguousarray(values[start : start + size], dtype)
        least, most = batch.min((1, 2)), batch.max((1, 2))
        rows = np.flatnonzero((-np.inf < least) & (least < most) & (most < np.inf))
        if rows.size:
            yield start + rows, batch if rows.size == len(batch) else batch[rows]


def _diagnose(values: np.ndarray, table: np.ndarray) -> RankDiagnostics:
    halves = _split(values)
    scores, ordered = _normal_scores(halves, table)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    folded_scores, _ = _normal_scores(np.abs(halves - median[:, None, None]), table)
    if halves.size < values.size:  # The middle draw is in neither half, but counts for a quantile.
        ordered = np.sort(values.reshape(len(values), -1))
    tails = halves <= _tail_quantiles(ordered)[..., None, None]
    tail_ess = _ess(np.concatenate(tails, dtype=np.float32)).reshape(len(tails), -1).min(0)
    return RankDiagnostics(_ess(scores), tail_ess, np.maximum(_rhat(scores), _rhat(folded_scores)))


def _split(values: np.ndarray) -> np.ndarray:
    """Split each chain into halves, without the middle draw if the length is odd."""
    num_series, _, num_draws = values.shape
    half = num_draws // 2
    if num_draws % 2:
        values = np.delete(values, half, axis=-1)
    return values.reshape(num_series, -1, half)


def _score_table(size: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1½, 2, ..., `size`. Ties can share a half rank."""
    ranks = np.arange(2, 2 * size + 1) / 2
    return special.ndtri((ranks - 3 / 8) / (size + 1 / 4)).astype(np.float32)


def _normal_scores(values: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The score of each value's average rank in its series, and each series in order."""
    size = values[0].size
    offsets = np.arange(0, values.size, size)[:, None]
    order = values.reshape(-1, size).argsort()
    order += offsets
    ordered = values.take(order)
    is_new = np.ones(ordered.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=is_new[:, 1:])
    starts = np.flatnonzero(is_new)
    lengths = np.diff(starts, append=values.size)
    first_ranks = starts - starts // size * size  # Several times quicker than `%`.
    scores = np.empty(values.size, table.dtype)
    scores[order.ravel()] = table.take(2 * first_ranks + lengths - 1).repeat(lengths)
    return scores.reshape(values.shape), ordered


def _tail_quantiles(ordered: np.ndarray) -> np.ndarray:
    """The bounds of the four tails, shaped (tail, series).

    Each pair is rounded as its ArviZ rounds it, which decides on which side tied values fall.
    """
    size, outer, inner = ordered.shape[1], np.array([0.05, 0.95]), np.array([1 - 0.89, 0.89])
    weight, rank = np.modf(size * outer + (1 - outer))
    above = rank.astype(int)
    interpolated = (1 - weight) * ordered[:, above - 1] + weight * ordered[:, above]
    return np.hstack([interpolated, ordered[:, ((size - 1) * inner).astype(int)]]).T


def _rhat(chains: np.ndarray) -> np.ndarray:
    num_draws = chains.shape[-1]
    means = chains.mean(-1)
    centred = chains - means[..., None]
    within = np.vecdot(centred, centred).mean(-1, dtype=float) / (num_draws - 1)
    between = means.var(-1, ddof=1, dtype=float)
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.sqrt((num_draws - 1) / num_draws + between / within)
    return np.where(np.isnan(rhat), 1.0, rhat)  # A series of two values can fold to a constant.


def _ess(chains: np.ndarray) -> np.ndarray:
    """The ESS of each series' mean. One that is constant counts all its draws."""
    _, num_chains, num_draws = chains.shape
    size = num_chains * num_draws
    means = chains.mean(-1)
    centred = chains - means[..., None]
    between = means.var(-1, ddof=1, dtype=float)
    num_lags = 2 * max(1, (num_draws - 1) // 2)
    times = np.ones(len(chains))
    rows = np.flatnonzero(chains.min((1, 2)) < chains.max((1, 2)))
    for lags in sorted({min(_FIRST_LAGS, num_lags), num_lags}):
        if rows.size:
            covariances = _autocovariances(centred[rows], lags)
            variance = covariances[:, :1]
            within = variance * num_draws / (num_draws - 1)
            correlations = 1 - (within - covariances) / (variance + between[rows, None])
            correlations[:, 0] = 1
            time, is_truncated = _geyer_time(correlations)
            times[rows] = np.maximum(time, 1 / np.log10(size))
            rows = rows[~is_truncated]
    return size / times


def _autocovariances(centred: np.ndarray, num_lags: int) -> np.ndarray:
    """The autocovariances, averaged over the chains and shaped (series, lag)."""
    num_series, num_chains, num_draws = centred.shape
    if num_lags <= _FIRST_LAGS:
        # With zeros between the chains, one product a lag serves them all.
        padded = np.zeros((num_series, num_chains, num_draws + num_lags), centred.dtype)
        padded[..., :num_draws] = centred
        joined = padded.reshape(num_series, -1)
        shifted = np.lib.stride_tricks.sliding_window_view(joined, joined.shape[1] - num_lags, 1)
        sums = np.vecdot(shifted[:, :1], shifted[:, :num_lags])
    else:
        length = fft.next_fast_len(num_draws + num_lags, real=True)
        spectra = np.asarray(fft.rfft(centred, length))
        power = (np.abs(spectra) ** 2).sum(1, dtype=float)
        sums = np.asarray(fft.irfft(power, length))[:, :num_lags]
    return sums.astype(float) / (num_chains * num_draws)


def _geyer_time(correlations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Autocorrelation times by Geyer's initial monotone sequence, and whether it has ended."""
    even = correlations[:, ::2]
    pairs = even + correlations[:, 1::2]
    num_positive = np.logical_and.accumulate(pairs > 0, axis=1).sum(1)
    rows, last = np.arange(len(pairs)), np.minimum(num_positive, pairs.shape[1] - 1)
    is_kept = np.arange(pairs.shape[1]) < last[:, None]
    total = np.minimum.accumulate(pairs, axis=1).sum(1, where=is_kept)
    # The even lag of the first pair left out steadies the estimate for antithetic chains.
    extra = np.where(pairs[rows, last] < 0, np.maximum(even[rows, last], 0), even[rows, last])
    return 2 * total - 1 + extra, num_positive < pairs.shape[1]
