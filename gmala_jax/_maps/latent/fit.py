"""From chains that need not have mixed to a latent Gaussian map."""

import contextlib

import numpy as np

from gmala_jax._maps.latent.conditional import Conditional
from gmala_jax._maps.latent.exploration import Marginal, explore
from gmala_jax._maps.latent.hyperparameters import find_hyperparameters
from gmala_jax._maps.latent.interpolation import Interpolator
from gmala_jax._maps.latent.laplace import Laplace, Node
from gmala_jax._maps.latent.map import LatentGaussianMap
from gmala_jax._maps.latent.marginal import MarginalMap, fit_marginal
from gmala_jax._maps.latent.nodes import Nodes
from gmala_jax._maps.latent.probes import conditional_widths, probe, together
from gmala_jax._maps.latent.sparsity import find_sparsity
from gmala_jax._maps.latent.trials import draws_given, tail_places, try_at
from gmala_jax._maps.linear.fit import fit_linear
from gmala_jax._maps.map import History

_FEWEST_POINTS, _NUM_DRAWS, _NUM_STARTS, _NUM_TRIALS = 32, 128, 4, 64
_OVERDISPERSION = 1.5
_MOST_WAVES = 3
DEBUG=0

class LatentFitter:
    """A `Fitter` that keeps its nodes. The first fit explores, and later ones follow the chains."""

    _nodes: Nodes
    _marginal: Marginal
    _interpolator: Interpolator

    @np.errstate(all="ignore")
    def __call__(self, history: History, previous: LatentGaussianMap | None) -> LatentGaussianMap | None:
        x, g = history.positions, history.gradients
        with contextlib.suppress(np.linalg.LinAlgError):
            if len(x) >= _FEWEST_POINTS and x.std(axis=0).all() and g.std(axis=0).all():
                return self._follow(history, previous) or previous if previous else self._begin(history)
        return previous

    def _begin(self, history: History) -> LatentGaussianMap | None:
        if (nodes := _first_nodes(history)) is None or (marginal := explore(nodes)) is None:
            return None
        self._nodes, self._marginal, rng = nodes, marginal, history.rng
        self._interpolator = Interpolator(nodes, marginal)
        depths = _OVERDISPERSION * marginal.draw_depths(rng, _NUM_TRIALS + 8 * len(marginal.centre))
        nodes.add(marginal.at(depths[_NUM_TRIALS:]))
        depths = depths[:_NUM_TRIALS]
        conditional = self._interpolator.conditional()
        conditional, radius = self._refined(conditional, marginal.at(depths), np.abs(depths).max(axis=1))
        h = marginal.at(marginal.draw_depths(rng, _NUM_DRAWS))
        x = conditional.inverse_rows(draws_given(conditional, h, rng)).x
        return _completed(conditional, radius, history._replace(positions=x, gradients=probe(history, x)[1]), None)

    def _follow(self, history: History, previous: LatentGaussianMap) -> LatentGaussianMap | None:
        """Laplace's marginal may be off, or bent. So try at the chains' places, and beyond them."""
        conditional, rng = previous.conditional, history.rng
        if (map := _completed(conditional, previous.radius, history, previous.marginal)) is None:
            return None
        h = rng.choice(history.positions[:, map.governors], _NUM_TRIALS)
        self._interpolator.cover(self._nodes.add(h[:_NUM_STARTS]))
        z = map.marginal.forward_rows(conditional.standardised(h)) * rng.uniform(1, 2, (len(h), 1))
        h = conditional.centre[map.governors] + conditional.unit[: h.shape[1]] * map.marginal.inverse_rows(z).x
        refined, radius = self._refined(conditional, h, np.abs(z).max(axis=1))
        return map if refined is conditional else _completed(refined, radius, history, map.marginal)

    def _refined(self, conditional: Conditional, places: np.ndarray, depths: np.ndarray) -> tuple[Conditional, float]:
        """Add nodes where trials go worst, at `places` or in the tails. Return the valid radius too."""
        history = self._nodes.history
        far, far_depths = tail_places(self._marginal, history.rng)
        places, depths = np.vstack([far, places]), np.append(far_depths, depths)
        trials, has_mass = try_at(conditional, history, places, depths), np.ones(len(places), bool)
        for _ in range(_MOST_WAVES):
            if not len(worst := trials.worst(4 + 4 * places.shape[1])):
                break
            heights = self._nodes.add(places[worst])
            has_mass[worst] = ~np.isfinite(heights) | (heights > self._interpolator.lowest)
            conditional, before = self._interpolator.conditional(), trials
            trials = try_at(conditional, history, places, depths)
            trials.errors[~has_mass] = 0
            if len(trials.worst(len(places))) > 0.7 * len(before.worst(len(places))):
                break
        return conditional, trials.valid_radius


def _first_nodes(history: History) -> Nodes | None:
    """Find the structure, and expand at a few of the chains' points."""
    widths = conditional_widths(history)
    if not (p := len(hyperparameters := find_hyperparameters(history, widths))):
        return None
    sparsity = find_sparsity(history, np.delete(np.arange(len(widths)), hyperparameters), widths)
    if DEBUG and sparsity: print("hyper", hyperparameters, "colours", sparsity.colours.max()+1, "entries", len(sparsity.rows))
    if sparsity is None or p * (3 * p + 20) * (sparsity.colours.max() + 5) > history.most_probes:
        return None
    nodes, x = Nodes(history, Laplace(hyperparameters, sparsity, history.dtype)), history.positions
    starts = [Node(row, -np.inf, widths[sparsity.latent]) for row in x[:: -len(x) // _NUM_STARTS]]
    together(history, (nodes.expand(nodes.place(start), start) for start in starts))
    return nodes if nodes.found else None


def _completed(
    conditional: Conditional, radius: float, history: History, previous: MarginalMap | None
) -> LatentGaussianMap | None:
    """Fit the hyperparameters' own map, and whiten what is left."""
    p = conditional.num_hyperparameters
    z, _, score = conditional.transform_rows(history.positions, history.gradients)
    z, score = _finite(z, score)
    own = history._replace(positions=z[:, :p].copy(), gradients=score[:, :p].copy())
    if len(z) < _FEWEST_POINTS or (marginal := fit_marginal(own, previous)) is None:
        return None
    z[:, :p], _, score[:, :p] = marginal.transform_rows(own.positions, own.gradients)
    z, score = _finite(z, score)
    whitening = fit_linear(history._replace(positions=z, gradients=score), None)
    return whitening and LatentGaussianMap(conditional.centre, conditional, marginal, whitening, np.asarray(radius))


def _finite(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_finite = np.isfinite(z + score).all(axis=1)
    return z[is_finite], score[is_finite]
