"""Another library's kernel in `run`: the same sums, a true count, and the warnings that apply."""

from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from tests.long_runs import assert_same

blackjax = pytest.importorskip("blackjax")
STARTS = np.random.default_rng(0).normal(size=(64, 2))


def normal(x):
    return -x @ x / 2


def mala(step_size=0.5, logdensity_fn=normal):
    return gj.External(logdensity_fn, lambda fn: blackjax.mala(fn, step_size))


def own(step, logdensity_fn=normal):
    """A kernel whose state is its position. `step` maps the density, a key and x to the next x."""

    def build(fn):
        return SimpleNamespace(init=lambda x: x, step=lambda key, x: (step(fn, key, x), None))

    return gj.External(logdensity_fn, build)


def run(sampler, positions=STARTS, num_steps=500, **options):
    return gj.run(sampler, positions, key=0, num_steps=num_steps, **options)


def codes(result):
    return [warning.code for warning in result.warnings]


def test_blackjaxs_mala_and_ours_have_the_same_variance_and_count():
    starts = np.random.default_rng(0).normal(size=(1000, 2))
    theirs, ours = run(mala(), starts), run(gj.MALA(normal, 0.5), starts)
    assert theirs.num_gradients == ours.num_gradients >= 1000 * 500
    assert not theirs.warnings and np.all(abs(theirs.mean) < 4.5 * theirs.standard_error)
    # Each variance rests on 1000 chains, so its logarithm errs by √(2/1000).
    ratio = theirs.asymptotic_variance / ours.asymptotic_variance
    assert np.all(abs(np.log(ratio)) < 4.5 * np.sqrt(4 / 1000))
    assert theirs.acceptance_rate == pytest.approx(ours.acceptance_rate, abs=0.003)


def in_a_loop(fn, key, x):
    turns = jax.random.randint(key, (), 1, 6)

    def goes_on(carry):
        return (carry[0] < turns) & (fn(carry[1]) < 1)

    return jax.lax.while_loop(goes_on, lambda c: (c[0] + 1, c[1] + jax.grad(fn)(c[1]) / 9), (0, x))[
        1
    ]


def in_a_branch(fn, key, x):
    descend = jax.jit(lambda x: x + jax.grad(fn)(x) / 9)
    return jax.lax.cond(jax.random.bernoulli(key), descend, lambda x: descend(descend(x)), x)


def in_a_scan(fn, key, x):
    return jax.lax.scan(lambda x, h: (x + h * jax.grad(fn)(x), x), x, jnp.full(3, 0.1))[1][-1]


def in_a_batch(fn, key, x):
    tries = x + jax.random.normal(key, (7, 2))
    return tries[jax.vmap(fn)(tries).argmax()]


@pytest.mark.parametrize(
    ("step", "count"), [(in_a_loop, 5 + 6), (in_a_branch, 1 + 2), (in_a_scan, 3), (in_a_batch, 7)]
)
def test_every_evaluation_is_counted_with_those_of_chains_that_wait(step, count):
    assert run(own(step), num_steps=4).num_gradients == count * 64 * 4


@pytest.mark.slow
def test_the_count_for_nuts_is_what_the_density_sees():
    calls = []

    @jax.custom_jvp
    def counted(x):
        return normal(x)

    @counted.defjvp
    def _(primals, tangents):
        def slope(x):
            calls.append(x.size // 2)
            return -x

        gradient = jax.pure_callback(slope, *primals, *primals, vmap_method="expand_dims")
        return normal(*primals), gradient @ tangents[0]

    sampler = gj.External(counted, lambda fn: blackjax.nuts(fn, 0.4, np.ones(2)))
    run(sampler, num_steps=1)
    start, calls[:] = sum(calls), []
    first, second = run(sampler, num_steps=1), run(sampler, num_steps=20)
    assert sum(calls) - 2 * start == second.num_gradients - first.num_gradients > 64 * 19 * 7


@pytest.mark.parametrize(
    "step",
    [
        lambda fn, key, x: x + jax.grad(normal)(x) / 9 + jax.random.normal(key, x.shape),
        lambda fn, key, x: x + jax.hessian(fn)(x) @ x / 9 + jax.random.normal(key, x.shape),
    ],
    ids=["another function", "hessian"],
)
def test_a_count_that_cannot_be_known_is_shown_as_unknown(step, tmp_path):
    run(own(step), num_steps=4).save(tmp_path / "result.npz")
    result = gj.Result.load(tmp_path / "result.npz")
    assert np.isnan([result.num_gradients, result.num_warmup_gradients]).all()
    assert "gradients is unknown" in str(result.summary())
    found = gj.sweep(lambda _: own(step), {"_": [0]}, STARTS, key=0, num_steps=4)
    assert "unknown" in found.table()
    with pytest.raises(ValueError, match="gradients are unknown"):
        found.best(per="gradient")


def test_a_state_with_keys_and_counts_resumes_bit_for_bit_and_another_kernel_is_refused(tmp_path):
    class State(NamedTuple):
        position: dict
        key: jax.Array
        clock: float

    def sampler(scale):
        def step(_, state):
            key, own_key = jax.random.split(state.key)
            a = state.position["a"] / 2 + scale * jax.random.normal(own_key) + jnp.sin(state.clock)
            return State({"a": a}, key, state.clock + 0.5), None

        parts = SimpleNamespace(init=lambda x, rng_key: State(x, rng_key, 0), step=step)
        return gj.External(lambda x: -(x["a"] ** 2) / 2, lambda fn: parts)

    starts, path = {"a": np.zeros(64)}, tmp_path / "run.npz"
    whole = run(sampler(1.0), starts, 30, keep_every=3)
    assert len(set(whole.state.position["a"])) == 64
    assert np.ptp(whole.draws["a"].mean(axis=0)) > 2  # The clock of 0 became a float.
    run(sampler(1.0), starts, 11, keep_every=3, checkpoint=path)
    with pytest.raises(ValueError, match="other settings: `build`"):
        run(sampler(1.1), starts, 30, keep_every=3, checkpoint=path)
    assert_same(run(sampler(1.0), starts, 30, keep_every=3, checkpoint=path), whole)


def test_an_accelerators_layout_gives_the_same_chains(request):
    on_cpu = run(mala(), keep_every=100)
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(run(mala(), keep_every=100).draws, on_cpu.draws, atol=1e-9)


def test_a_stuck_kernel_is_warned_of_without_our_samplers_options():
    result = run(mala(1e4))
    assert codes(result) == ["stuck"]
    assert "jitter" not in result.warnings[0]


@pytest.mark.slow
def test_an_edge_raises_no_alarm_and_a_nan_gradient_does():
    def exponential(x):
        return jnp.where(jnp.all(x > 0), -jnp.sum(x), -jnp.inf)

    def faulty(x):
        return normal(x) + jnp.where(x[1] < 1, 0, jnp.sqrt(x[1] - 1)) * 0

    result = run(mala(0.3, exponential), abs(STARTS), 3000, burn_in=200)
    assert not result.warnings and result.nonfinite_rate > 0.1
    assert "nonfinite_gradient" in codes(run(mala(0.5, faulty), 1.1 + abs(STARTS)))


@pytest.mark.slow
def test_a_biased_kernel_breaks_an_identity():
    def build(fn):
        def init(x):
            return dict(
                zip(("logdensity", "logdensity_grad"), jax.value_and_grad(fn)(x), strict=True),
                position=x,
            )

        def step(key, state):
            noise = jax.random.normal(key, (2,))
            return init(state["position"] + state["logdensity_grad"] / 2 + noise), None

        return SimpleNamespace(init=init, step=step)

    assert codes(run(gj.External(normal, build), burn_in=50)) == ["broken_identity"]


def test_a_step_that_overflows_is_a_counted_rejection():
    result = run(own(lambda fn, key, x: jnp.where(jax.random.bernoulli(key), -x, jnp.nan)))
    assert result.nonfinite_rate == pytest.approx(0.5, abs=4.5 * 0.5 / (64 * 500) ** 0.5)
    assert result.acceptance_rate == pytest.approx(1 - result.nonfinite_rate)
    assert np.isfinite(result.mean).all()


def parts(init=lambda x: x, step=lambda key, state: (state, None)):
    return lambda fn: SimpleNamespace(init=init, step=step)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (blackjax.mala(normal, 0.1), "`build` must be a function"),
        (blackjax.mala, "of the log density alone"),
        (lambda fn: fn, "`init` and `step`"),
        (parts(step=lambda key, x: x), "must return a pair"),
        (parts(step=lambda key, x: (x[:1], None)), "shaped like the old one"),
        (parts(init=lambda x: {"place": x}), "under the name `position`"),
        (parts(step=lambda key, x: (np.sin(x), None)), "must be traceable"),
    ],
)
def test_a_kernel_of_the_wrong_form_is_told_the_right_one(build, message):
    with pytest.raises(TypeError, match=message):
        run(gj.External(normal, build))
