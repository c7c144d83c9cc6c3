"""Exact non-reversible Langevin samplers for JAX: GMALA and GHMALA (Poncet, 2017)."""

from gmala_jax import targets
from gmala_jax._adapters.bijections import Bounded, Positive, Simplex
from gmala_jax._adapters.constraints import constrained
from gmala_jax._adapters.numpyro import from_numpyro
from gmala_jax._adapters.pymc import from_pymc
from gmala_jax._engine.run import run
from gmala_jax._experiments.sweep import Sweep, sweep
from gmala_jax._kernels.base import Sampler, State
from gmala_jax._kernels.change_of_variables import ChangeOfVariables
from gmala_jax._kernels.integrators import Leapfrog, Rotation
from gmala_jax._kernels.midpoint import Midpoint
from gmala_jax._kernels.moves import Info, Integrator, Move, Proposal
from gmala_jax._kernels.proposals import Euler, Exponential, Linearized
from gmala_jax._kernels.samplers import GHMALA, GMALA, MALA
from gmala_jax._parts.density import Point
from gmala_jax._parts.dynamics import Dynamics
from gmala_jax._parts.maps import Map
from gmala_jax._parts.model import Model
from gmala_jax._parts.skews import Field, PlaneRotations
from gmala_jax._parts.solvers import Anderson, Newton, Picard, Solution, Solver
from gmala_jax._parts.truncation import Truncation
from gmala_jax._parts.versions import VERSION as _VERSION
from gmala_jax._results.result import Result
from gmala_jax._statistics.arrays import asymptotic_variance, ess
from gmala_jax._statistics.diagnostic import SamplingWarning
from gmala_jax._tuning.sample import sample
from gmala_jax._tuning.tune import tune

__version__ = _VERSION

__all__ = [
    "GHMALA",
    "GMALA",
    "MALA",
    "Anderson",
    "Bounded",
    "ChangeOfVariables",
    "Dynamics",
    "Euler",
    "Exponential",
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
    "constrained",
    "ess",
    "from_numpyro",
    "from_pymc",
    "run",
    "sample",
    "sweep",
    "targets",
    "tune",
]
