"""Whether the chains mix: each check returns a warning, or None."""

import numpy as np
from scipy import special

from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.estimates import NUM_SUPERCHAINS, nested_rhat
from gmala_jax._statistics.run_record import RunRecord, listed, worst

# A batch this many autocorrelation times long understates that time by about 5%.
LEAST_TIMES = 10
HIGH_RHAT = 1.01
# A chain that should have moved this often does not stay put by chance.
_MANY_MOVES = 20


def frozen(record: RunRecord) -> Diagnostic | None:
    moves, num_steps = record.moves, record.totals.num_steps
    usual = np.median(moves) if num_steps >= _MANY_MOVES else moves.mean()
    if usual < min(0.01 * num_steps, _MANY_MOVES) and record.observed.num_draws >= _MANY_MOVES:
        return Diagnostic(
            "stuck",
            f"The chains are stuck: they moved in {moves.mean() / num_steps:.2%} of their steps, "
            "so the draws repeat the starts and the ESS is not the number of draws.",
        )
    is_still = record.batches(record.rows.position).variance == 0
    if is_still.any() and num_steps >= _MANY_MOVES:
        return Diagnostic(
            "stuck_coordinate",
            f"The chains are stuck in {record.monitored_names[np.argmax(is_still)]}: a step is "
            "too small to change its floating-point value.",
        )
    return None


def stuck_chains(record: RunRecord) -> Diagnostic | None:
    """Chains that sat still for much of the run have found a place where h is too large."""
    moves = record.moves
    usual = np.median(moves)
    spread = max(1.48 * np.median(np.abs(moves - usual)), usual**0.5 / 2)
    is_stuck = (moves < 0.02 * usual) | (moves < min(0.5 * usual, usual - 10 * spread))
    if usual < _MANY_MOVES or not is_stuck.any():
        return None
    chains = sorted(np.flatnonzero(is_stuck), key=moves.__getitem__)
    subject = f"Chain {chains[0]} is" if len(chains) == 1 else "Chains {} are"
    return Diagnostic(
        "stuck_chains",
        f"{subject.format(listed(list(map(str, chains))))} stuck: chain {chains[0]} moved "
        f"{moves[chains[0]]:,.0f} times, and a typical one {usual:,.0f}. The step is too large for "
        "some region, so the estimates give it the wrong weight.",
    )


def separate_modes(record: RunRecord) -> Diagnostic | None:
    """Each chain mixes well where it is, and yet they disagree."""
    batches = record.watched.merged(max(4, len(record.watched.longest().lengths)))
    if batches.num_chains == 1 or len(batches.lengths) < 3:
        return None
    chains = batches.contrast(batches.num_chains)
    between = chains.between * chains.between_degrees / batches.num_draws
    length = batches.num_steps / len(batches.lengths)
    mixes_locally = chains.within / length < 0.25 * (batches.variance - between)
    ratio = chains.between / chains.within
    # By chance, the means of long chains differ by a small share of the spread. Between modes they
    # differ by much of it. So a gap that R-hat would pass needs far stronger evidence.
    is_wide = between > (HIGH_RHAT**2 - 1) * batches.variance
    is_real = chains.is_significant(record.level**2) | is_wide & chains.is_significant(record.level)
    i = worst(ratio, mixes_locally & (ratio > 5) & is_real)
    if i is None:
        return None
    means = batches.chain_means()[i]
    return Diagnostic(
        "separate_modes",
        f"The chains disagree on {record.watched_names[i]}, with means from {means.min():.4g} "
        f"(chain {means.argmin()}) to {means.max():.4g} (chain {means.argmax()}), though each "
        "mixes where it is. They seem to sit in separate modes, whose weights then come from the "
        "starts.",
    )


def too_short(record: RunRecord) -> Diagnostic | None:
    batches = record.watched.longest()
    share = batches.scatter() / (batches.num_draws * batches.variance)
    i = worst(share, is_slow(record.watched, record.level))
    if batches.num_draws < _MANY_MOVES or batches.num_steps == 1:
        finding = "there are too few steps to measure an autocorrelation time"
    elif i is not None:
        times, needed = len(batches.lengths) / share[i], len(batches.lengths) * LEAST_TIMES
        finding = (
            f"each chain covers at most about {times:.1f} autocorrelation times of "
            f"{record.watched_names[i]} and needs {needed:.0f}"
        )
    else:
        return None
    return Diagnostic(
        "too_short",
        f"The run is too short: {finding}, so the asymptotic variance is understated and the "
        "error bars may be too.",
    )


def high_rhat(record: RunRecord) -> Diagnostic | None:
    """Few draws alone can lift R-hat, so the superchains must also differ beyond chance."""
    batches = record.watched
    if batches.num_chains == 1:
        return None
    superchains = batches.longest().contrast(min(NUM_SUPERCHAINS, batches.num_chains))
    rhat = nested_rhat(batches)
    i = worst(rhat, (rhat > HIGH_RHAT) & superchains.is_significant(record.level))
    if i is None:
        return None
    return Diagnostic(
        "high_rhat",
        f"The nested R-hat of {record.watched_names[i]} is {rhat[i]:.3f}: groups of chains "
        "still remember where they started.",
    )


def least_ess(num_batches: int, level: float = 0.5) -> float:
    """The ESS below which a run is too short for so many batches, at this rate of false alarms."""
    chance = special.chdtri(num_batches - 1, level) / num_batches
    return (num_batches - 1) / min(chance / LEAST_TIMES, 0.5)


def is_slow(batches: Batches, level: float) -> np.ndarray:
    """Whether even the longest batches are too short, beyond chance."""
    batches = batches.longest()
    ess = batches.degrees * batches.num_draws * batches.variance / batches.scatter()
    return ess < least_ess(batches.degrees + 1, level)
