"""From chains that need not have mixed to a latent Gaussian map."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from gmala_jax._maps.latent.conditional import Conditional
from gmala_jax._maps.latent.exploration import Copula, climb, explore
from gmala_jax._maps.latent.interpolation import Interpolator
from gmala_jax._maps.latent.laplace import Laplace, Node
from gmala_jax._maps.latent.map import LatentGaussianMap
from gmala_jax._maps.latent.marginal import MarginalMap, fit_marginal
from gmala_jax._maps.latent.nodes import Nodes
from gmala_jax._maps.latent.partial_sums import PartialSums
from gmala_jax._maps.latent.probes import ProbeCounter, conditional_widths, probe, together
from gmala_jax._maps.latent.structure import find_structure
from gmala_jax._maps.latent.trials import Trials, draw_latent
from gmala_jax._maps.linear.fit import fit_linear
from gmala_jax._maps.map import History, OverBudget

_FEWEST_POINTS = 32
_NUM_STARTS = 6  # Nodes at the chains' own points.
_NUM_TRIALS = 64  # Values of the hyperparameters at which the map is tested, besides the tails.
_NUM_DRAWS = 128  # Draws to which the first marginal map and whitening are fitted.
_OVERDISPERSION = 1.5  # Nodes and trials spread this much wider than the marginal, to surround it.
_CHEAP_PROBES = 1000  # About the gradients to spend on nodes at random places.
_MOST_SCATTERED = 200  # The most nodes at random places.
_MOST_WAVES = 3  # The most times that nodes are added where the trials went worst.
_REACH = 4.5  # A chain is a stray if a hyperparameter is more standard deviations from the peak.
_SEPARATE = 8.0  # A peak is another mode if a coordinate is more standard deviations from this one.


class LatentFitter:
    """A `Fitter` that keeps its nodes. The first fit explores, and later ones follow the chains."""

    _sums: PartialSums | None = None
    _nodes: Nodes
    _copula: Copula
    _interpolator: Interpolator
    _draws: History

    @np.errstate(all="ignore")
    def __call__(self, history: History, previous: Any) -> LatentGaussianMap | None:
        x, g, fitted = history.positions, history.gradients, None
        with contextlib.suppress(np.linalg.LinAlgError):
            if len(x) >= _FEWEST_POINTS and x.std(axis=0).all() and g.std(axis=0).all():
                fitted = self._follow(history, previous) if previous else self._begin(history)
        return dataclasses.replace(fitted, sums=self._sums) if fitted else previous

    def _begin(self, history: History) -> LatentGaussianMap | None:
        history = history._replace(evaluate=(counter := ProbeCounter(history)))
        if (structure := find_structure(history)) is None:
            return None
        self._sums, laplace = structure
        history, p = self._summed(history), len(laplace.hyperparameters)
        num_nodes, before = p * (3 * p + 20), counter.count  # About as many as a first fit needs.
        counter.require(num_nodes * laplace.cost)
        if num_nodes * laplace.sparsity.factor.num_entries > history.most_entries:
            raise OverBudget
        widths = conditional_widths(history)[laplace.sparsity.latent]
        if not (nodes := _nodes_at(history, laplace, _starts(history.positions), widths)).found:
            return None
        counter.require(num_nodes * (counter.count - before) / len(nodes.found))
        if (copula := explore(nodes)) is None:
            return None
        self._nodes, self._copula, self._interpolator = nodes, copula, Interpolator(nodes)
        rng = history.rng
        # Nodes at random places show how the hyperparameters interact. Add more if they are cheap.
        count = np.clip(_CHEAP_PROBES // laplace.cost, 6 * p, 2 * p * (p + 3))
        nodes.add(copula.at(_OVERDISPERSION * copula.draw_depths(rng, min(count, _MOST_SCATTERED))))
        depths = _OVERDISPERSION * copula.draw_depths(rng, _NUM_TRIALS)
        conditional, radius = self._refine(
            self._interpolator.conditional(), copula.at(depths), depths
        )

        # Each draw goes further along one hyperparameter, to show tails that short rounds miss.
        own = _OVERDISPERSION * rng.normal(size=_NUM_DRAWS)
        h = copula.at(copula.draw_given(rng, np.arange(_NUM_DRAWS) % p, own))
        x = conditional.inverse_rows(draw_latent(conditional, h, rng)).x
        self._draws = history._replace(positions=x, gradients=probe(history, x)[1])
        map = _complete(conditional, radius, self._draws, None)
        counter.most = np.inf  # The map is paid for, and the schedule decides on later fits.
        if map is not None and self._may_have_another_mode(map, history):
            return dataclasses.replace(map, reach=np.asarray(np.inf))
        return map

    def _follow(self, history: History, previous: LatentGaussianMap) -> LatentGaussianMap | None:
        """Refit to the chains, since Laplace's marginal may be off. Test at and beyond them."""
        history, conditional, rng = self._summed(history), previous.conditional, history.rng
        h = rng.choice(history.positions[:, previous.governors], _NUM_TRIALS)
        x, g = (np.vstack(pair) for pair in zip(history[:2], self._draws[:2], strict=True))
        history = history._replace(positions=x, gradients=g)
        if (map := _complete(conditional, previous.radius, history, previous.marginal)) is None:
            return None
        self._interpolator.cover(self._nodes.add(h[:_NUM_STARTS]))
        depths = map.depths(h) * rng.uniform(1, 2, (len(h), 1))
        refined, radius = self._refine(conditional, map.hyperparameters_at(depths), depths)
        return map if refined is conditional else _complete(refined, radius, history, map.marginal)

    def _summed(self, history: History) -> History:
        return self._sums.seen_from(history) if self._sums else history

    def _refine(
        self, conditional: Conditional, places: np.ndarray, depths: np.ndarray
    ) -> tuple[Conditional, float]:
        """Add nodes where trials fail. Return the refitted conditional and its valid radius."""
        trials = Trials(self._nodes.history, self._copula, places, depths)
        failed = trials.run(conditional)
        for _ in range(_MOST_WAVES):
            if not len(worst := failed[: 4 + 4 * places.shape[1]]):
                break
            heights = self._nodes.add(trials.places[worst])
            trials.discard(worst[np.isfinite(heights) & (heights < self._interpolator.lowest)])
            conditional, before = self._interpolator.conditional(), len(failed)
            failed = trials.run(conditional)
            if len(failed) > before * 2 / 3 and trials.valid_radius == np.inf:
                break
        return conditional, trials.valid_radius

    def _may_have_another_mode(self, map: LatentGaussianMap, history: History) -> bool:
        """Whether a climb from the highest or the lowest stray ends at another peak with mass."""
        nodes, x = self._nodes, _starts(history.positions[map.strays(history.positions)])
        strays = _nodes_at(history, nodes.laplace, x, nodes.peak.widths).found
        if len(strays) < len(x):
            return True  # Where Newton's method fails, nothing tells how much mass there is.
        strays.sort(key=lambda node: node.height)
        for start in strays[:1] + strays[1:][-1:]:
            rival = Nodes(history, nodes.laplace)
            rival.found.append(start)
            climb(rival)
            peak = rival.peak.x[None]
            is_apart = map.strays(peak)[0] or np.abs(map.forward_rows(peak)).max() > _SEPARATE
            if is_apart and rival.peak.height > self._interpolator.lowest:
                return True
        return False


def _starts(x: np.ndarray) -> np.ndarray:
    """A few of the rows, evenly spread, from the last one back."""
    return x[:: min(-len(x) // _NUM_STARTS, -1)]


def _nodes_at(history: History, laplace: Laplace, x: np.ndarray, widths: np.ndarray) -> Nodes:
    """A node at each row's hyperparameters. Newton's method starts from the rest of that row."""
    nodes = Nodes(history, laplace)
    tasks = (nodes.expand(row[laplace.hyperparameters], Node(row, -np.inf, widths)) for row in x)
    together(history, tasks)
    return nodes


def _complete(
    conditional: Conditional, radius: Any, history: History, previous: MarginalMap | None
) -> LatentGaussianMap | None:
    """Fit the hyperparameters' own map, and whiten what is left."""
    p = conditional.num_hyperparameters
    z, _, score = conditional.transform_rows(history.positions, history.gradients)
    is_finite = np.isfinite(z + score).all(axis=1)
    z, score = z[is_finite], score[is_finite]
    own = history._replace(positions=z[:, :p].copy(), gradients=score[:, :p].copy())
    if len(z) < _FEWEST_POINTS or (marginal := fit_marginal(own, previous)) is None:
        return None
    z[:, :p], _, score[:, :p] = marginal.transform_rows(own.positions, own.gradients)
    whitening = fit_linear(history._replace(positions=z, gradients=score), None)
    return whitening and LatentGaussianMap(
        conditional.centre, conditional, marginal, whitening, np.asarray(radius), np.asarray(_REACH)
    )
