"""The bar says how long the call will still take."""

import jax.numpy as jnp
import numpy as np

import gmala_jax as gj
from gmala_jax._engine.progress import Pace


def test_the_time_left_follows_a_total_that_keeps_changing():
    pace = Pace()
    assert pace.time_left(0, 0, 1000) == ""
    assert pace.time_left(1, 100, None) == ""
    assert pace.time_left(2, 200, 1200) == "0:00:10 left"
    assert pace.time_left(3, 300, 12_300) == "0:02:00 left"


def test_the_pace_is_that_of_the_last_seconds_and_of_the_present_phase():
    pace = Pace()
    for second in range(20):
        pace.time_left(second, second, 10_000)
    for second in range(20, 30):
        left = pace.time_left(second, 100 * second, 3900)
    assert left == "0:00:10 left"
    assert pace.time_left(30, 10, 50) == ""
    assert pace.time_left(31, 20, 50) == "0:00:03 left"


def test_the_bar_of_sample_shows_it(capsys):
    gj.sample(lambda x: -jnp.sum(x**2) / 2, np.zeros(2), num_steps=300, progress=True)
    assert "0:00:00 left" in capsys.readouterr().err
