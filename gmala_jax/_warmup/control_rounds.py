"""The rounds that control variates are fitted to. Each adds its draws to those before it."""

import numpy as np

from gmala_jax._controls.controls import Controls, train
from gmala_jax._controls.fit import most_draws
from gmala_jax._controls.obstacles import Obstacle
from gmala_jax._controls.training import Training
from gmala_jax._warmup import schedule
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.thresholds import CONTROL_GROWTH
from gmala_jax._warmup.tuned import Tuned


def fit_control_variates(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Fit to more and more draws while that can repay them, and shorten the predicted run."""
    if tuned.has_edge or tuned.has_jumps:
        obstacle = Obstacle.EDGE if tuned.has_edge else Obstacle.JUMP
        return tuned._replace(controls=Controls(None, obstacle, 0))
    request, problem, target = chains.request, chains.problem, chains.target
    chains.use(tuned.settings, tuned.positions)
    most = most_draws(problem.layout.size, problem.num_summed)
    count = min(schedule.first_control_draws(problem.layout.size, request.goal), most)
    stride = chains.stride(count)
    points = chains.snapshots(count, stride)
    x = np.reshape(points.original.position, (-1, problem.layout.size))
    training = Training.of(points, target)
    controls, gains = train(training, target, chains.rng)
    needs = [request.needed_ess(x, gains)]
    while controls.obstacle is None:
        count = min(int((CONTROL_GROWTH - 1) * controls.num_draws), most - controls.num_draws)
        price = count * (stride * tuned.settings.step_cost + 1) / tuned.cost
        if count < chains.num_chains or not schedule.wants_more_control_draws(needs, price):
            break
        later = Training.of(chains.snapshots(count, stride), target)
        training = training.followed_by(later)
        controls, gains = train(training, target, chains.rng)
        needs.append(request.needed_ess(x, gains))
    return chains.tuned(controls=controls, wanted_ess=request.wanted_ess(x, gains))
