"""What an index past the end means for a call: a model is refused, and a plain density warned."""

import numpy as np

from gmala_jax._density.indices.overruns import find_overrun
from gmala_jax._engine.workload import Problem
from gmala_jax._statistics.diagnostic import Diagnostic, warning_on_failure


def check_indices(problem: Problem, position: np.ndarray) -> tuple[Diagnostic, ...]:
    """Return a warning of an index out of range, or raise if it is in a NumPyro or PyMC model.

    JAX raises no error for such an index. A plain density may rely on that, but in a model it is
    a mistake.
    """
    density, is_model = problem.density, problem.density.sites is not None
    functions = (
        ("The log density", density.value_and_gradient, is_model),
        ("The observable", problem.observable, is_model and problem.observes_parameters),
        ("The log weight", problem.log_weight, False),
    )
    warnings = list[Diagnostic]()
    for subject, fn, is_of_model in functions:
        overrun = None
        with warning_on_failure("its indices could not be checked", warnings):
            overrun = fn and find_overrun(fn, position)
        if overrun and is_of_model:
            raise ValueError(overrun.describe("The model"))
        if overrun:
            return (Diagnostic("index_out_of_range", overrun.describe(subject)),)
    return tuple(warnings[:1])
