"""A new kind of map needs only its class, its fitter, and a place in `FAMILIES`."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._maps.map import FittedMap, Preimage
from gmala_jax._warmup import map_families
from tests.long_runs import assert_same


class Shifted(FittedMap):
    centre: jax.Array

    def forward(self, x):
        return x - self.centre

    def inverse(self, z):
        return z + self.centre, jnp.zeros((), z.dtype)

    def forward_rows(self, x):
        return x - self.on_host.centre

    def inverse_rows(self, z):
        return Preimage(z + self.on_host.centre, np.zeros(len(z), z.dtype), lambda g: g)


def fit_shift(history, previous):
    return Shifted(np.mean(history.positions + history.gradients, axis=0))


@pytest.mark.slow
def test_a_new_fitter_is_used_and_its_map_is_checkpointed(tmp_path):
    def sample(**options):
        options |= {"learn_map": True, "num_chains": 64, "method": "mala"}
        return gj.sample(lambda x: -jnp.sum((x - 3) ** 2) / 2, np.zeros(4), **options)

    family = map_families.CURVED._replace(name="a shift", new_fitter=lambda: fit_shift)
    with mock.patch.object(map_families, "FAMILIES", (family,)):
        sample(num_steps=10, checkpoint=tmp_path)
        whole = sample(num_steps=200)
    assert whole.settings["preconditioner"] == "Shifted"
    assert np.all(np.abs(whole.mean - 3) < 4.5 * whole.standard_error)
    assert_same(sample(num_steps=200, checkpoint=tmp_path), whole)
