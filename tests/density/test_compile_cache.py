"""Compiled code is shared only between densities that compute the same thing."""

import functools
import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gmala_jax as gj
from gmala_jax._density import compile_cache
from gmala_jax._density.density import Density
from gmala_jax._density.layout import Layout


def with_jvp(fn):
    wrapped = jax.custom_jvp(lambda x: fn(x))
    wrapped.defjvp(lambda xs, dxs: (wrapped(*xs), jax.grad(fn)(*xs) * dxs[0]))
    return wrapped


def with_vjp(fn):
    wrapped = jax.custom_vjp(lambda x: fn(x))
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, dy: (dy * jax.grad(fn)(x),))
    return wrapped


WRAPPERS = {
    "jit": jax.jit,
    "filter_jit": eqx.filter_jit,
    "partial of jit": lambda fn: functools.partial(jax.jit(lambda a, x: a * fn(x)), 1.0),
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "checkpoint": jax.checkpoint,
    "cond": lambda fn: lambda x: jax.lax.cond(x < 1e9, fn, jnp.negative, x),
    "scan": lambda fn: lambda x: jax.lax.scan(lambda c, _: (fn(c), None), x, length=1)[0],
}


def around(data, wrappers):
    """N(the mean of `data`, 1), with the data at the bottom of the wrappers."""

    def fn(m):
        return -jnp.mean((data - m) ** 2) / 2

    for name in wrappers:
        fn = WRAPPERS[name](fn)
    return lambda x: fn(x[0])


def program_of(fn):
    return Density.of(fn, Layout.of(np.zeros(2))).value_and_gradient.program


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    wrappers=st.lists(st.sampled_from(list(WRAPPERS)), min_size=1, max_size=3),
    size=st.sampled_from([1, 7, 128, 129, 200, 5000, 100_000]),
    changed=st.floats(0, 1, exclude_max=True),
    convert=st.sampled_from([np.asarray, jnp.asarray]),
)
@example(["jit"], 200, 0.5, np.asarray)
@example(["custom_vjp"], 5000, 0.5, jnp.asarray)
@pytest.mark.slow
def test_data_that_differ_in_one_entry_never_share_compiled_code(wrappers, size, changed, convert):
    @jax.jit
    def evaluate(density, x):  # Cached by the program, as the engine's loop is.
        return density(x)

    for shift in 0, 5:
        data = np.linspace(0, 1, size)
        data[int(changed * size)] += shift
        density = Density.of(around(convert(data), wrappers), Layout.of(np.zeros(1)))
        logdensity, gradient = evaluate(density.value_and_gradient, np.zeros(1))
        np.testing.assert_allclose(logdensity, -np.mean(data**2) / 2, rtol=1e-12)
        np.testing.assert_allclose(gradient, [data.mean()], rtol=1e-12)


@pytest.mark.parametrize("wrapper", ["jit", "custom_vjp"])
def test_each_data_set_gets_its_own_posterior_and_its_own_observable(wrapper):
    for centre in 0, 5:
        data = np.random.default_rng(0).normal(centre, 1, 200)
        residual = jax.jit(lambda x, data=data: jnp.mean(x[0] - data))
        sampler, starts = gj.MALA(around(data, [wrapper]), 0.5), np.zeros((64, 1))
        options = {"burn_in": 50, "observable": lambda x, f=residual: (x[0], f(x))}
        result = gj.run(sampler, starts, key=0, num_steps=200, **options)
        errors = np.subtract(result.mean, [data.mean(), 0]) / result.standard_error
        assert np.all(np.abs(errors) < 4.5)


def with_slope(slope, curvature=0.0):
    """One value, with a first and a second derivative that are whatever the rules say."""
    gradient = jax.custom_jvp(lambda x: slope * jnp.ones_like(x))
    gradient.defjvp(lambda xs, dxs: (gradient(xs[0]), np.full(2, curvature) * dxs[0]))
    fn = jax.custom_jvp(lambda x: jnp.sum(x))
    fn.defjvp(lambda xs, dxs: (fn(xs[0]), jnp.sum(gradient(xs[0]) * dxs[0])))
    return fn


def on_host(fn):
    def density(x):
        y = jax.lax.stop_gradient(x[0])
        return x[1] * jax.pure_callback(fn, y, y, vmap_method="expand_dims")

    return density


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (lambda a: lambda x: a * x[0], 2.0, 3.0),
        (lambda a: lambda x: x[0] / a, 0.0, -0.0),
        (lambda i: lambda x: x[i], 0, 1),
        (with_slope, 2.0, 3.0),
        (functools.partial(with_slope, 2.0), 2.0, 3.0),
        (on_host, np.cos, np.sin),
        (lambda a: around(np.full(500, a), ["custom_vjp", "jit"]), 2.0, 3.0),
        (lambda a: lambda x: jax.scipy.special.xlogy(a, jax.nn.relu(x[0])), 2.0, 3.0),
    ],
)
def test_a_program_equals_a_fresh_copy_and_nothing_that_differs(make, one, other):
    assert program_of(make(one)) == program_of(make(one)) != program_of(make(other))


def test_a_copy_for_values_has_the_first_derivative_in_its_key_and_traces_no_second():
    def key(fn):
        density = Density.of(fn, Layout.of(np.zeros(2)))
        return density.value_and_gradient.for_values().program.fingerprint

    with mock.patch.object(jax, "jacfwd") as jacfwd:
        assert key(with_slope(2.0, 1.0)) == key(with_slope(2.0, 5.0)) != key(with_slope(3.0))
    jacfwd.assert_not_called()


def test_different_programs_compile_side_by_side_and_equal_ones_once():
    cache, both_compiling, compiled = compile_cache._Cache(), threading.Barrier(2), []

    def get(key):
        def compile():
            compiled.append(key)
            both_compiling.wait(timeout=30)
            return lambda: key

        return cache.get(key, compile, [])()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(get, "aabb")) == list("aabb")
    assert sorted(compiled) == ["a", "b"]


def short_run(fn, dimension=1):
    gj.run(gj.MALA(fn, 0.5), np.zeros((4, dimension)), key=0, num_steps=2)


@pytest.mark.parametrize(
    ("wrappers", "convert"),
    [([], np.asarray), ([], jnp.asarray), (["jit"], np.asarray), (["custom_jvp"], jnp.asarray)],
)
def test_the_data_are_freed_after_the_call(wrappers, convert):
    data = convert(np.random.default_rng(0).normal(size=4321))
    watcher = weakref.ref(data)
    short_run(around(data, wrappers))
    del data
    for _ in range(3):  # Each collection can let go of what the next one frees.
        gc.collect()
    assert watcher() is None
    assert all(array.shape != (4321,) for array in jax.live_arrays())


def test_only_the_programs_used_last_are_kept(monkeypatch):
    monkeypatch.setattr(compile_cache, "_CACHE", compile_cache._Cache())
    monkeypatch.setattr(compile_cache, "MOST_PROGRAMS", 2)
    traced = []

    def double(x):
        traced.append(len(x))
        return 2 * x

    for size in 1, 2, 1, 3, 1, 2:
        assert compile_cache.Compiled(double)(np.ones(size)).sum() == 2 * size
    assert traced == [1, 2, 3, 2]


def test_an_option_that_xla_does_not_know_is_dropped():
    compiled = compile_cache.Compiled(jnp.negative, options={"xla_cpu_no_such_option": True})
    assert compiled(np.ones(())) == -1
