"""The test of `test_exactness.py`, at the same settings, catches each way to bias a chain."""

import jax.numpy as jnp
import pytest

import gmala_jax as gj
from tests import laws
from tests.kernel_cases import CASES
from tests.laws import slow


class UncheckedMidpoint(gj.Midpoint):
    """Rejects a solve that fails, but never asks whether the way back would be found."""

    def _move(self, dynamics, start, push, time):
        forth, _ = self._solve(dynamics, start, push, time)
        return gj.Move(dynamics.evaluate(start.position + forth.value), 0.0, forth.is_converged)


def is_caught(case, sampler, law, step=None):
    state, _ = laws.evolve(sampler, law, case.dtype, step=step)
    discrepancy = laws.joint_discrepancy(law, state)
    print(f"The largest |z| is {discrepancy:.1f} times its limit.")  # For docs/algorithms.md.
    return discrepancy > 1


@pytest.mark.parametrize("name", ["euler", slow("rotation-own-map")])
def test_a_rejection_that_does_not_flip_the_direction_is_caught(name):
    sampler, law = CASES[name].build()

    def step(key, state):
        moved, info = sampler.step(key, state)
        return moved._replace(direction=state.direction), info

    assert is_caught(CASES[name], sampler, law, step)


@pytest.mark.parametrize(
    ("name", "role"),
    [
        slow("q2-tight-picard", "proposal"),
        ("hybrid-tight-anderson", "integrator"),
        slow("hybrid-tight-newton", "integrator"),
    ],
)
def test_a_missing_reverse_check_is_caught(name, role):
    case = CASES[name]
    solver = case.options(case.dimension)[role].solver
    assert is_caught(case, *case.build(**{role: UncheckedMidpoint(solver)}))


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("linearized", "_kernels.proposals"),
        slow("q2-field", "_kernels.midpoint"),
        slow("variables-wrongly-quadratic", "_maps.map"),
    ],
)
def test_a_missing_determinant_is_caught(name, module, monkeypatch):
    monkeypatch.setattr(f"gmala_jax.{module}.log_abs_det", lambda m: jnp.zeros((), m.dtype))
    assert is_caught(CASES[name], *CASES[name].build())
