"""Each fitted map's form on rows of NumPy arrays is its form in JAX, and compiles nothing."""

import contextlib
import functools
import gc
import pickle
import weakref
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._kernels.base import cast
from gmala_jax._maps.curved.fit import fit_curved
from gmala_jax._maps.curved.map import MOST_CURVED
from gmala_jax._maps.latent import conditional
from gmala_jax._maps.latent.fit import LatentFitter
from gmala_jax._maps.linear.fit import fit_linear
from gmala_jax._maps.linear.map import DenseMap, DiagonalMap, LowRankMap
from gmala_jax._maps.map import History, pull_back
from gmala_jax._maps.tail_check import check_tails
from tests.maps.test_curved import draws, fit_map, identity_map, random_map
from tests.maps.test_latent import fitted, with_curved_marginal

CENTRE, SCALE = np.arange(5.0), np.geomspace(0.1, 10, 5)
BASIS = np.random.default_rng(0).normal(size=(5, 5))
MAPS = {
    "diagonal": lambda: DiagonalMap(CENTRE, SCALE),
    "dense": lambda: DenseMap(CENTRE, BASIS, np.linalg.inv(BASIS)),
    "low rank": lambda: LowRankMap(CENTRE, SCALE, np.linalg.qr(BASIS)[0][:2], SCALE[:2]),
    "groups": lambda: fitted("groups")[0],
    "long walk": lambda: fitted("level")[0],
    "bent marginal": lambda: with_curved_marginal(fitted("crossed")[0]),
    "non-centred": lambda: fitted("crossed_noncentred")[0],
    "partial sums": lambda: fitted("zero_sum")[0],
    "identity": lambda: identity_map(3),
    "every term": lambda: random_map(4),
    "partly straight": lambda: random_map(MOST_CURVED + 2),
    "bananas": lambda: fit_map(*draws("bananas_8")),
    "funnel": lambda: fit_map(*draws("funnel")),
}
each_map = pytest.mark.parametrize("name", MAPS)


@functools.cache
def case(name):
    """A map, with rows of z and of gradients that are transposed views, as the chains' are."""
    map = MAPS[name]()
    z, g = np.random.default_rng(1).normal(0, 1.5, (2, len(map.centre), 8))
    return map, z.T, g.T


def on_rows(map, z, g):
    x, log_volume, score = map.inverse_rows(z)
    return x, log_volume, score(g)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0))
def in_jax(map, z, g):
    point = pull_back(map, z, lambda x: gj.Point(x, jnp.zeros(()), g))
    return point.original.position, point.logdensity, point.gradient


def assert_close(found, expected, tolerance):
    for a, b in zip(found, expected, strict=True):
        assert type(a) is np.ndarray
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * (1 + np.abs(b).max()))


@contextlib.contextmanager
def nothing_compiled():
    events = []

    def listen(event, *_, **__):
        events.append(event)

    jax.clear_caches()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not events


@each_map
@pytest.mark.slow
def test_the_log_volume_with_its_omitted_constant_is_the_jacobians(name):
    map, z, _ = case(name)
    _, log_volumes, score = map.inverse_rows(np.tile(z[0], (z.shape[1], 1)))
    identity = np.eye(z.shape[1])
    _, exact = np.linalg.slogdet(score(identity) - score(0 * identity))
    assert log_volumes[0] + map.omitted_log_volume == pytest.approx(exact, abs=1e-6)


def test_compiling_is_noticed():
    with pytest.raises(AssertionError), nothing_compiled():
        jnp.ones(3) + 1


@pytest.mark.slow
@each_map
def test_rows_agree_with_autodiff(name):
    map, z, g = case(name)
    x, log_volume, score = jax.device_get(in_jax(map, z, g))
    assert_close(on_rows(map, z, g), (x, log_volume, score), 1e-10)
    assert_close([map.forward_rows(x)], [jax.jit(jax.vmap(map.forward))(x)], 1e-8)
    assert_close(map.transform_rows(x, g), (z, log_volume, score), 1e-8)


def test_rows_agree_with_autodiff_where_polynomials_and_scales_are_bounded():
    map, z, g = case("every term")
    z = z * np.geomspace(1, 1000, len(z))[:, None]
    for row in zip(*on_rows(map, z, g), *in_jax(map, z, g), strict=True):
        assert_close([np.asarray(a) for a in row[:3]], row[3:], 1e-8)


@each_map
@np.errstate(all="ignore")
def test_bad_rows_spoil_only_themselves(name):
    map, z, g = case(name)
    x, spoilt = map.inverse_rows(z).x, np.array([np.nan, np.inf, -np.inf, 1e300, -1e300])[:, None]
    for method, rows in (functools.partial(on_rows, map), z), (map.transform_rows, x):
        found = method(np.vstack([spoilt + 0 * rows[:5], rows[5:]]), g)
        assert not np.isfinite(found[0][:3]).all(axis=1).any()
        for a, b in zip(found, method(np.ascontiguousarray(rows), g), strict=True):
            np.testing.assert_allclose(a[5:], b[5:], rtol=1e-12, atol=1e-12)  # BLAS may round anew.


@each_map
def test_float32_stays_float32(name):
    single = map, z, g = cast(case(name), np.dtype(np.float32))
    found = on_rows(*single)
    assert {a.dtype for a in (*found, *map.transform_rows(found[0], g))} == {z.dtype}
    assert_close(found, on_rows(*case(name)), 2e-3)


@each_map
def test_no_rows_give_no_rows_and_no_argument_is_changed(name):
    map, z, g = case(name)
    assert all(
        len(a) == 0 for a in (*on_rows(map, z[:0], g[:0]), *map.transform_rows(z[:0], g[:0]))
    )
    z, g = (np.broadcast_to(a, a.shape) for a in (z, g))  # These are read-only.
    map.transform_rows(on_rows(map, z, g)[0], g)


@each_map
def test_jax_leaves_compile_nothing(name):
    map, z, g = case(name)
    on_device = jax.device_put(map)
    with nothing_compiled():
        found = on_rows(on_device, z, g)
        on_device.transform_rows(found[0], g)
        assert on_device.num_array_calls > 0
    assert_close(found, on_rows(map, z, g), 1e-12)


@each_map
def test_tables_are_no_part_of_a_map_and_are_freed_with_it(name):
    map, z, g = case(name)
    map = jax.tree.map(np.copy, map)
    before = jax.tree.structure(map), pickle.dumps(map), map.work
    on_rows(map, z, g)
    assert (jax.tree.structure(map), pickle.dumps(map), map.work) == before
    leaf = weakref.ref(map.centre)
    del map
    gc.collect()
    assert leaf() is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_effects_of_a_funnel_make_one_layer(dtype):
    map = fit_map(*(rows.astype(dtype) for rows in draws("funnel")))
    assert len(map._layers.steps) == 1


def test_many_rows_of_a_latent_map_go_through_in_blocks():
    map, z, g = case("non-centred")
    z, g = np.tile(z, (5, 1)), np.tile(g, (5, 1))
    whole = on_rows(map, z, g)
    with mock.patch.object(conditional, "_BLOCK_NUMBERS", 1):
        assert_close(on_rows(map, z, g), whole, 1e-12)
        assert_close(map.transform_rows(whole[0], g), (z, *whole[1:]), 1e-8)
        assert_close([map.forward_rows(whole[0])], [z], 1e-8)


def funnel(x):
    """Points of v ~ N(0, 1) and effects that are N(0, exp 2v), with no use of JAX."""
    v, pulls = x[:, :1], x[:, 1:] * np.exp(-2 * x[:, :1])
    squares = np.sum(pulls * x[:, 1:], axis=1, keepdims=True)
    logdensity = -(v * v + squares) / 2 - pulls.shape[1] * v
    return gj.Point(x, logdensity[:, 0], np.hstack([squares - v - pulls.shape[1], -pulls]))


@pytest.mark.parametrize("fitter", [fit_linear, LatentFitter(), fit_curved])
def test_fits_and_tail_checks_compile_nothing(fitter):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 5))
    x[:, 1:] *= np.exp(x[:, :1])
    history = History(x, funnel(x).gradient, x.dtype, False, funnel, rng)
    with nothing_compiled():
        map = fitter(history, fitter(history, None))
        check_tails(map, history, 16)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(map))
