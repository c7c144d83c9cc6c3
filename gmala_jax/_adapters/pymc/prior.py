"""A PyMC model's prior in unconstrained space, as the reference of tempering or term by term."""

import contextlib
from collections.abc import Iterator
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
    values = [_unconstrained(model, rv, rv, rv.owner.inputs) for rv in model.free_RVs]
    data = {rv: rv.type.filter_variable(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    values = clone_replace(values, data)
    generators = {v: v.type() for v in internals.graph_inputs(values) if internals.is_generator(v)}

    # Translate now, and not in `sample`: under a JAX trace the constant shapes would be traced too.
    with _refusal_to_draw():
        draw = jaxified(list(generators.values()), clone_replace(values, generators))

    def sample(key: Any) -> PyTree:
        states = list(map(internals.generator_state, jax.random.split(key, len(generators))))
        with _refusal_to_draw():
            return {v.name: x for v, x in zip(model.value_vars, draw(*states), strict=True)}

    return Law(lambda position: logp(position)[0], sample)


def prior_terms(pymc: Any, model: Any) -> PriorTerms:
    variables = {model.rvs_to_values[variable].name: variable for variable in model.free_RVs}
    terms = to_jax(model, [checked(model, logp) for logp in model.logp(model.free_RVs, sum=False)])

    def evaluate(position: PyTree) -> dict[str, Any]:
        pairs = zip(variables, map(jnp.asarray, terms(position)), strict=True)
        return {key: term for key, term in pairs if term.size}

    def draw(key: str, position: PyTree, count: int, seed: int) -> np.ndarray | None:
        variable = variables[key]
        try:
            many = pymc.distributions.shape_utils.change_dist_size(variable, count, expand=True)
            # A draw that underflows to 0, as a Dirichlet's can, would transform to NaN. That would
            # be read as a draw outside the transform's range.
            nonzero = pymc.math.switch(pymc.math.eq(many, 0), np.finfo(many.dtype).tiny, many)
            z = _unconstrained(model, variable, nonzero, many.owner.inputs)
            given_others = model.replace_rvs_by_values([z])
            # It is called once, so Python is quicker than compiling.
            options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore", "random_seed": seed}
            fn = pymc.compile(model.value_vars, given_others, allow_input_downcast=True, **options)
            return fn(*(position[value.name] for value in model.value_vars))[0]
        except NotImplementedError:
            return None

    return PriorTerms({key: variable.name for key, variable in variables.items()}, evaluate, draw)


@contextlib.contextmanager
def _refusal_to_draw() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Each operation that JAX lacks fails in a way of its own.
        reason = str(error).strip().partition("\n")[0][:200]
        raise ValueError(
            f'`reference="prior"` must draw every free variable in JAX, and cannot ({reason}). '
            "Leave `reference` out, or replace any flat prior."
        ) from error


def _unconstrained(model: Any, variable: Any, value: Any, parameters: list[Any]) -> Any:
    transform = model.rvs_to_transforms[variable]
    return transform.forward(value, *parameters) if transform else value
