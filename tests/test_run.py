"""`run` gives the right estimates, in the user's structure, for the inputs that users bring."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def gaussian(position):
    return -sum(jnp.sum(x**2) for x in jax.tree.leaves(position)) / 2


MALA = gj.MALA(gaussian, 0.5)


def assert_covers(result, truth):
    np.testing.assert_array_less(np.abs(result.mean - truth), 4 * result.standard_error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [gj.MALA, gj.GMALA, gj.GHMALA])
def test_a_scalar_normal_has_variance_one_at_step_size_one(kind):
    sampler = kind(gaussian, 1.0) if kind is gj.MALA else kind(gaussian, 1.0, [[0]])
    result = gj.run(sampler, [0] * 101, key=0, num_steps=997, burn_in=50, observable=jnp.square)
    assert_covers(result, 1)
    assert result.standard_error < 0.01 and result.warnings == ()
    assert np.isnan(result.hybrid_acceptance_rate) == (kind is not gj.GHMALA)


def test_a_nested_position_of_mixed_types_gives_the_flat_answer_in_its_own_structure():
    nested = {"a": [1, 2, 3, 4], "b": {"c": np.ones((4, 1, 2), np.float32), "d": np.zeros(4)}}
    flat = np.column_stack([nested["a"], np.ones((4, 2)), np.zeros(4)])
    found, expected = (gj.run(MALA, x, key=0, num_steps=53, keep_every=2) for x in (nested, flat))
    assert found.mean["a"].shape == () and found.ess["b"]["c"].shape == (1, 2)
    assert found.draws["b"]["c"].shape == (4, 26, 1, 2)
    assert found.state.logdensity_grad["b"]["c"].shape == (4, 1, 2)
    np.testing.assert_allclose(found.chain_means["b"]["c"][:, 0], expected.chain_means[:, 1:3])
    np.testing.assert_allclose(found.state.position["b"]["d"], expected.state.position[:, 3])


@pytest.mark.parametrize("chains", [1, 3, 131])
@pytest.mark.parametrize("steps", [1, 211])
def test_kept_draws_agree_with_the_streamed_estimates(chains, steps):
    result = gj.run(MALA, normal(chains, 3), key=0, num_steps=steps, burn_in=5, keep_every=1)
    draws = result.draws
    assert draws.shape == (result.num_chains, result.num_steps, 3) == (chains, steps, 3)
    np.testing.assert_allclose(result.chain_means, draws.mean(axis=1), atol=1e-12)
    np.testing.assert_allclose(result.standard_deviation, draws.std(axis=(0, 1)), atol=1e-12)
    np.testing.assert_array_equal(result.state.position, draws[:, -1])
    np.testing.assert_allclose(result.draw_stats["logdensity"], -(draws**2).sum(axis=2) / 2)
    assert result.acceptance_rate == pytest.approx(result.draw_stats["acceptance_rate"].mean())
    assert result.num_gradients == {1: 1, 3: 4, 131: 160}[chains] * steps  # With the padding.
    assert len(np.unique(draws[:, -1, 0])) == chains


def test_thinning_and_burn_in_select_from_one_and_the_same_path():
    whole = gj.run(MALA, normal(3, 3), key=0, num_steps=1000, keep_every=1).draws
    part = gj.run(MALA, normal(3, 3), key=0, num_steps=900, burn_in=100, keep_every=7)
    np.testing.assert_array_equal(part.draws, whole[:, 106::7])
    np.testing.assert_allclose(part.mean, whole[:, 100:].mean(axis=(0, 1)))


def test_every_kind_of_key_is_repeatable_and_another_key_differs():
    keys = 7, 7, jax.random.key(7), jax.random.PRNGKey(7), 8
    a, b, typed, legacy, other = (
        gj.run(MALA, normal(3, 3), key=key, num_steps=20, keep_every=1).draws for key in keys
    )
    assert np.array_equal(a, b) and np.array_equal(typed, legacy) and not np.array_equal(a, other)


def test_proposals_outside_the_support_poison_no_sum():
    sampler = gj.MALA(lambda x: jnp.log(x) - x, 1.0)
    result = gj.run(sampler, np.random.default_rng(0).gamma(2, size=64), key=0, num_steps=4000)
    assert_covers(result, 2)
    assert result.nonfinite_rate > 0.01 and result.state.position.min() > 0


def test_boolean_and_integer_observables_have_float_means():
    def observable(x):
        return {"is_positive": x > 0, "floor": jnp.floor(x).astype(jnp.int32)}

    result = gj.run(MALA, normal(64), key=0, num_steps=1000, observable=observable)
    for name, truth in ("is_positive", 0.5), ("floor", -0.5):
        assert abs(result.mean[name] - truth) < 4 * result.standard_error[name] < 0.04


@pytest.mark.slow
def test_float32_keeps_its_precision_over_millions_of_steps_near_ten_thousand():
    data = np.ones(1)  # In float64, which must not promote the chain.
    sampler = gj.MALA(lambda x: -jnp.sum(data * x**2) / 2, 1.0)
    starts = normal(2).astype(np.float32)
    result = gj.run(sampler, starts, key=0, num_steps=2_000_000, observable=lambda x: x + 1e4)
    assert result.state.position.dtype == result.state.logdensity.dtype == np.float32
    assert_covers(result, 1e4)
    assert result.standard_error < 0.001
    assert result.standard_deviation == pytest.approx(1, abs=4 * result.standard_error)
    assert result.num_gradients == 4_000_000 and result.warnings == ()


def test_counts_past_two_to_the_31_stay_exact():
    class Dear(gj.Proposal):
        def propose(self, *arguments):
            return gj.Euler().propose(*arguments)._replace(num_gradients=jnp.int32(100_003))

    sampler = gj.GMALA(gaussian, 0.5, [[0]], Dear())
    result = gj.run(sampler, normal(2).astype(np.float32), key=0, num_steps=50_001)
    assert result.num_gradients == 2 * 50_001 * 100_003 > 2**33


def test_weights_give_the_tilted_mean_with_an_error_bar_that_fits_its_scatter():
    """Each of 100 independent coordinates is a replicate, but for the one that is tilted."""

    def log_weight(x):
        return 1000 + 0.7 * x[0]  # Its constant would overflow if it were kept.

    sampler = gj.MALA(gaussian, 0.25)
    result = gj.run(sampler, normal(64, 101), key=0, num_steps=1000, log_weight=log_weight)
    assert_covers(result, 0.7 * (np.arange(101) == 0))
    scores = result.mean[1:] / result.standard_error[1:]
    assert np.mean(scores**2) == pytest.approx(1, abs=3 * np.sqrt(2 / 100))
    np.testing.assert_allclose(result.standard_deviation, 1, atol=0.1)
    assert result.warnings == ()


def test_a_weighted_error_bar_is_that_of_the_ratio_estimator():
    result = gj.run(MALA, normal(600), key=0, num_steps=50, keep_every=1, log_weight=lambda x: x)
    x, w = result.draws, np.exp(result.draws)
    mean = (w * x).sum() / w.sum()
    residuals = (w * (x - mean)).mean(axis=1) / w.mean()
    assert result.mean == pytest.approx(mean)
    assert result.standard_error == pytest.approx(residuals.std(ddof=1) / np.sqrt(600))


def test_strict_settings_raise_no_complaint():
    sampler = gj.GHMALA(gaussian, 0.3, [[0, 1], [-1, 0]])
    starts = normal(8, 2).astype(np.float32)
    with (
        jax.debug_key_reuse(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        options = {"observable": lambda x: (x, x > 0), "log_weight": jnp.sum, "keep_every": 3}
        result = gj.run(sampler, starts, key=jax.random.key(0), num_steps=30, burn_in=3, **options)
    assert np.isfinite(result.standard_error).all()


def test_a_run_is_silent_when_piped_and_its_bar_is_plain_if_asked_for(capsys, monkeypatch):
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    gj.run(MALA, normal(3, 3), key=0, num_steps=20, keep_every=1)
    assert tuple(capsys.readouterr()) == ("", "")
    gj.run(MALA, normal(3, 3), key=0, num_steps=20, keep_every=1, progress=True)
    out, err = capsys.readouterr()
    assert not out and "100%" in err and "\x1b" not in err


def with_a_zero_row(index):
    starts = normal(1000, 2)
    starts[index] = 0
    return starts


WARPED = gj.targets.warped
TURN = [[0, 1], [-1, 0]]
REFUSALS = {
    r"gradient.*chain 617.*x\[0\]": {
        "sampler": gj.MALA(lambda x: -jnp.sqrt(jnp.sum(x**2)), 0.1),
        "positions": with_a_zero_row(617),
    },
    "log density is not finite.*chain 1,": {
        "sampler": gj.MALA(jnp.log, 0.1),
        "positions": [1.0, -1.0],
    },
    r"scalar.*\(2,\)": {"sampler": gj.MALA(lambda x: -(x**2), 0.1)},
    "`logdensity_fn` must be traceable": {"sampler": gj.MALA(lambda x: np.sin(x).sum(), 0.1)},
    "`observable` must be traceable": {"observable": lambda x: 1 if x[0] > 0 else 0},
    "`log_weight` must return a scalar": {"log_weight": lambda x: x},
    "size 2.*3 coordinates": {"sampler": gj.GMALA(gaussian, 0.1, TURN), "positions": normal(4, 3)},
    "separable.*Midpoint": {"sampler": gj.GHMALA(WARPED.logdensity_fn, 0.1, TURN, gj.Leapfrog())},
    "round.trip": {
        "sampler": gj.GHMALA(gaussian, 0.1, TURN, gj.ChangeOfVariables(*[WARPED.forward] * 2))
    },
    r"`positions`.*\(0, 2\)": {"positions": np.zeros((0, 2))},
    r"`positions`.*\(3,\), \(4,\)": {"positions": {"a": np.zeros(3), "b": np.zeros(4)}},
    r"`positions`.*leading axis": {"positions": 1.0},
    "`num_steps`.*is 0": {"num_steps": 0},
    "`num_steps`.*is 2.5": {"num_steps": 2.5},
    "`burn_in`.*is -1": {"burn_in": -1},
    "`keep_every`.*is 0": {"keep_every": 0},
    "`key`": {"key": "seed"},
    "`sampler`": {"sampler": gaussian},
    "GB.*`keep_every`": {"num_steps": 10**13, "keep_every": 1},
    "GB.*Anderson": {
        "sampler": gj.GMALA(gaussian, 0.1, gj.PlaneRotations(10**6), gj.Linearized()),
        "positions": np.zeros((1, 10**6)),
    },
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_with_its_cause(message):
    arguments = {"sampler": MALA, "positions": normal(4, 2), "key": 0, "num_steps": 10}
    with pytest.raises((ValueError, TypeError), match=message):
        gj.run(**arguments | REFUSALS[message])
