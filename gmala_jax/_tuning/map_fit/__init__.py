"""Fit a change of coordinates under which the target is near N(0, I)."""

from gmala_jax._tuning.map_fit.divergence import misfit
from gmala_jax._tuning.map_fit.fit import fit_map
from gmala_jax._tuning.map_fit.scouting import scout

__all__ = ["fit_map", "misfit", "scout"]
