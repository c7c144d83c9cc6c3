"""A PyMC model's prior in unconstrained space, as the reference of tempering or term by term."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.pymc import internals
from gmala_jax._adapters.pymc.graphs import checked, jaxified, to_jax
from gmala_jax._density.prior_terms import PriorTerms
from gmala_jax._density.reference import Law
from gmala_jax._density.types import PyTree


def prior(model: Any) -> Law:
    """The law of the free variables, with the observed ones held at their data."""
    from pytensor.graph.replace import clone_replace

    logp = to_jax(model, [checked(model, model.logp(model.free_RVs))])
    values = [_unconstrained(model, variable, variable) for variable in model.free_RVs]
    data = {rv: rv.type.filter_variable(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    values = clone_replace(values, data)
    generators = {v: v.type() for v in internals.graph_inputs(values) if internals.is_generator(v)}

    def sample(key: Any) -> PyTree:
        states = list(map(internals.generator_state, jax.random.split(key, len(generators))))
        try:
            draw = jaxified(list(generators.values()), clone_replace(values, generators))
            return {v.name: x for v, x in zip(model.value_vars, draw(*states), strict=True)}
        except Exception as error:  # Each operation that JAX lacks fails in a way of its own.
            reason = str(error).strip().partition("\n")[0][:200]
            raise ValueError(
                f'`reference="prior"` must draw every free variable in JAX, and cannot ({reason}). '
                "Replace any flat prior, or leave `reference` out."
            ) from error

    return Law(lambda position: logp(position)[0], sample)


def prior_terms(pymc: Any, model: Any) -> PriorTerms:
    variables = {model.rvs_to_values[variable].name: variable for variable in model.free_RVs}

    def evaluate(position: PyTree) -> dict[str, Any]:
        logps = model.logp(list(variables.values()), sum=False)
        terms = to_jax(model, [checked(model, logp) for logp in logps])(position)
        return {k: jnp.asarray(t) for k, t in zip(variables, terms, strict=True) if np.size(t)}

    def draw(key: str, position: PyTree, count: int, seed: int) -> np.ndarray | None:
        variable = variables[key]
        try:
            many = pymc.distributions.shape_utils.change_dist_size(variable, count, expand=True)
            given_others = model.replace_rvs_by_values([_unconstrained(model, variable, many)])
            # It is called once, so Python is quicker than compiling.
            options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "random_seed": seed}
            fn = pymc.compile(model.value_vars, given_others, allow_input_downcast=True, **options)
            return fn(*(position[value.name] for value in model.value_vars))[0]
        except NotImplementedError:
            return None

    return PriorTerms({key: variable.name for key, variable in variables.items()}, evaluate, draw)


def _unconstrained(model: Any, variable: Any, draws: Any) -> Any:
    transform = model.rvs_to_transforms[variable]
    return transform.forward(draws, *draws.owner.inputs) if transform else draws
