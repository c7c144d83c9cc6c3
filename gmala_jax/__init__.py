"""MCMC in JAX: `sample` tunes itself to a model, and `compare` measures samplers on many chains.

The samplers include Poncet's (2017) non-reversible GMALA and GHMALA.
"""

from gmala_jax import _moved, targets
from gmala_jax._adapters.bijections import Bounded, Positive, Simplex
from gmala_jax._adapters.constraints import constrained
from gmala_jax._adapters.numpyro.model import from_numpyro
from gmala_jax._adapters.periodic import Periodic
from gmala_jax._adapters.pymc.model import from_pymc
from gmala_jax._density.density import Point
from gmala_jax._density.model import Model
from gmala_jax._experiments.comparison import Comparison, compare
from gmala_jax._experiments.sweep import Sweep, sweep
from gmala_jax._fit_skew import fit_skew
from gmala_jax._kernels.base import Sampler, State
from gmala_jax._kernels.change_of_variables import ChangeOfVariables
from gmala_jax._kernels.dynamics import Dynamics
from gmala_jax._kernels.external.sampler import External
from gmala_jax._kernels.integrators import Leapfrog, Rotation
from gmala_jax._kernels.midpoint import Midpoint
from gmala_jax._kernels.moves import Info, Integrator, Move, Proposal
from gmala_jax._kernels.proposals import Euler, Exponential, Linearized
from gmala_jax._kernels.samplers import GHMALA, GMALA, HMC, MALA
from gmala_jax._kernels.skews import Field, PlaneRotations
from gmala_jax._kernels.solvers import Anderson, Newton, Picard, Solution, Solver
from gmala_jax._kernels.truncation import Truncation
from gmala_jax._maps.map import Map
from gmala_jax._results.result import Result
from gmala_jax._run import run
from gmala_jax._sample import sample
from gmala_jax._statistics.arrays import asymptotic_variance, ess
from gmala_jax._statistics.diagnostic import SamplingWarning
from gmala_jax._system.installation import VERSION as _VERSION
from gmala_jax._tune import tune

__version__ = _VERSION
_moved.keep_old_paths()

__all__ = [
    "GHMALA",
    "GMALA",
    "HMC",
    "MALA",
    "Anderson",
    "Bounded",
    "ChangeOfVariables",
    "Comparison",
    "Dynamics",
    "Euler",
    "Exponential",
    "External",
    "Field",
    "Info",
    "Integrator",
    "Leapfrog",
    "Linearized",
    "Map",
    "Midpoint",
    "Model",
    "Move",
    "Newton",
    "Periodic",
    "Picard",
    "PlaneRotations",
    "Point",
    "Positive",
    "Proposal",
    "Result",
    "Rotation",
    "Sampler",
    "SamplingWarning",
    "Simplex",
    "Solution",
    "Solver",
    "State",
    "Sweep",
    "Truncation",
    "asymptotic_variance",
    "compare",
    "constrained",
    "ess",
    "fit_skew",
    "from_numpyro",
    "from_pymc",
    "run",
    "sample",
    "sweep",
    "targets",
    "tune",
]
