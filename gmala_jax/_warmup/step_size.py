"""Step-size adaptation by stochastic approximation (Robbins and Monro, 1951), for every sampler."""

import numpy as np

from gmala_jax._warmup.thresholds import ADAPTATION_RATE, KEPT_RANK, SHORTEST_ROUND


def factor(excess: np.ndarray | float, step: int, num_steps: int = 1) -> np.ndarray:
    """The factor on a step size, after `num_steps` steps that began at index `step` of a round.

    `excess` is their acceptance rate less the target. A round's first steps adapt faster, since the
    coordinates have just changed.
    """
    gain = ADAPTATION_RATE * (4 if step <= SHORTEST_ROUND / 2 else 1)
    return np.exp(gain * num_steps * excess)


def shortest_useful(squared_gradient: np.ndarray, longest: float, dimension: int) -> np.ndarray:
    """The ε below which the integrator's own error cannot be why trajectories are refused.

    The mean of |g|² is the trace of the Hessian, so 1/|g| is a stable step in every direction, and
    a tenth of it is all but exact. What is still refused meets a jump, which no ε mends.
    """
    return 0.1 * np.minimum(squared_gradient**-0.5, longest / np.sqrt(dimension))


def common(step_sizes: np.ndarray, has_edge: bool) -> float:
    """One step size for all chains: a low quantile of those that they had during a round.

    At a hard edge the low ones come from rejections that no ε avoids, so the median is taken. The
    result is at least a quarter of the median: the run reports any chain that needs less.
    """
    low, usual = np.quantile(step_sizes, [np.clip(KEPT_RANK / step_sizes.size, 0.02, 0.5), 0.5])
    return float(usual if has_edge else max(low, usual / 4))
