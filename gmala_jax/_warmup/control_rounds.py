"""The rounds that control variates are fitted to. Each adds its draws to those before it."""

import jax
import numpy as np

from gmala_jax._controls.controls import Controls, train
from gmala_jax._controls.fit import most_draws
from gmala_jax._controls.obstacles import Obstacle
from gmala_jax._controls.training import Training
from gmala_jax._density.density import Point
from gmala_jax._engine.goal import most_steps
from gmala_jax._warmup import schedule
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.thresholds import CONTROL_GROWTH, LONGEST_CONTROL_ROUND
from gmala_jax._warmup.tuned import Tuned

_STEP_NUMBERS = 2**17  # In the positions of the steps that are held at once.


def fit_control_variates(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Fit to more and more draws while that can repay them, and shorten the predicted run."""
    if tuned.has_edge or tuned.has_jumps:
        obstacle = Obstacle.EDGE if tuned.has_edge else Obstacle.JUMP
        return tuned._replace(controls=Controls(None, obstacle, 0))
    request, problem, target = chains.request, chains.problem, chains.target
    chains.use(tuned.settings, tuned.positions)
    most = most_draws(problem.layout.size, problem.num_summed)
    count = min(schedule.first_control_draws(problem.layout.size, request.goal), most)
    stride = _stride(chains, tuned, count)
    points = _snapshots(chains, count, stride)
    x = np.reshape(points.original.position, (-1, problem.layout.size))
    training = Training.of(points, target, chains.rng)
    controls, gains = train(training, target, chains.rng)
    needs = [request.needed_ess(x, gains)]
    while controls.obstacle is None:
        count = min(int((CONTROL_GROWTH - 1) * controls.num_draws), most - controls.num_draws)
        price = count * (stride * tuned.settings.step_cost + 1) / tuned.cost
        if count < chains.num_chains or not schedule.wants_more_control_draws(needs, price):
            break
        later = Training.of(_snapshots(chains, count, stride), target, chains.rng)
        training = training.followed_by(later)
        controls, gains = train(training, None, chains.rng)
        needs.append(request.needed_ess(x, gains))
    return chains.tuned(controls=controls, wanted_ess=request.wanted_ess(x, gains))


def _stride(chains: TuningChains, tuned: Tuned, num_draws: int) -> int:
    """Draws that are half an autocorrelation time apart are nearly as good as independent ones."""
    cap = most_steps(chains.request.costs, chains.num_chains, tuned.settings.step_cost)
    longest = LONGEST_CONTROL_ROUND * cap * chains.num_chains / num_draws
    return max(1, int(min(tuned.time / 2, longest)))


def _snapshots(chains: TuningChains, num_draws: int, stride: int) -> Point:
    """Every `stride`-th point of the chains, shaped (chain, snapshot, ...)."""
    num_steps = stride * max(num_draws // chains.num_chains, 2)
    chains.plan(num_steps)
    sizes = np.full(chains.num_chains, chains.settings.step_size)
    room = max(1, _STEP_NUMBERS // (chains.num_chains * chains.problem.layout.size))
    parts = list[Point]()
    for done in range(0, num_steps, room):
        points = chains.record(sizes, min(room, num_steps - done)).chain.point
        kept = slice((stride - 1 - done) % stride, None, stride)
        parts.append(jax.tree.map(lambda a, kept=kept: np.moveaxis(a[kept], -1, 0).copy(), points))
    return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)
