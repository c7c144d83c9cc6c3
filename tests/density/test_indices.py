"""An index past the end is found wherever it changes the density, and nowhere else."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._cli.main import main
from gmala_jax._density.density import Density
from gmala_jax._density.indices import integers, overruns
from gmala_jax._density.indices.overruns import find_overrun
from gmala_jax._density.indices.ranges import CALLS
from gmala_jax._density.layout import Layout
from gmala_jax._system import jax_internals

FROM_ONE, Y = np.array([1, 2, 3, 4, 4]), np.arange(5.0)


def fit(values):
    return -jnp.sum((values - Y) ** 2) / 2


def overrun_of(fn):
    return find_overrun(Density.of(fn, Layout.of(np.zeros(4))).value_and_gradient, np.zeros(4))


def in_a_scan(x, codes):
    return jax.lax.scan(lambda level, code: (level / 2 + x[code],) * 2, 0.0, codes)[1]


def by_a_counter(x, codes):
    def add(i, values):
        return values.at[i].set(x[jnp.asarray(codes)[i]])

    return jax.lax.fori_loop(0, 5, add, jnp.zeros(5))


def with_a_rule(x, codes):
    take = jax.custom_jvp(lambda x: x[codes])
    take.defjvp(lambda xs, dxs: (take(*xs), dxs[0][codes]))
    return take(x)


WAYS_TO_INDEX = {
    "an array": lambda x, codes: x[codes],
    "unsigned codes": lambda x, codes: x[codes.astype(np.uint8)],
    "a second axis": lambda x, codes: jnp.outer(jnp.ones(9), x)[np.arange(5), codes],
    "one at a time": lambda x, codes: jnp.stack([x[code] for code in codes.tolist()]),
    "a table of data": lambda x, codes: x[0] * jnp.arange(4.0)[codes],
    "a table of codes": lambda x, codes: x[jnp.arange(4)[codes]],
    "a write": lambda x, codes: jnp.zeros(4).at[codes].add(Y) @ x,
    "vmap": lambda x, codes: jax.vmap(lambda code: x[code])(codes),
    "jit": jax.jit(lambda x, codes: x[codes]),
    "checkpoint": jax.checkpoint(lambda x, codes: x[codes]),
    "cond": lambda x, codes: jax.lax.cond(x[0] < 9, lambda: x[codes], lambda: Y),
    "scan": in_a_scan,
    "a counter": by_a_counter,
    "custom_jvp": with_a_rule,
}


@pytest.mark.parametrize("way", WAYS_TO_INDEX)
def test_codes_from_one_are_found_and_codes_from_zero_pass(way):
    take = WAYS_TO_INDEX[way]
    overrun = overrun_of(lambda x: fit(take(x, FROM_ONE)))
    assert (overrun.highest, overrun.size) == (4, 4)
    assert overrun_of(lambda x: fit(take(x, FROM_ONE - 1))) is None


@pytest.mark.parametrize("way", sorted(WAYS_TO_INDEX.keys() - {"scan", "a counter"}))
def test_codes_in_range_are_cleared_without_compiling(way, compilations):
    codes = FROM_ONE - 1
    density = Density.of(lambda x: fit(WAYS_TO_INDEX[way](x, codes)), Layout.of(np.zeros(4)))
    with mock.patch.object(overruns, "Compiled", side_effect=AssertionError):
        assert find_overrun(density.value_and_gradient, np.zeros(4)) is None
    assert not compilations


SIGNED = np.array([-7, -4, -1, 0, 3, 8])
ARITHMETIC = {
    "signs": lambda i: (-i, abs(i), jnp.sign(i), jnp.minimum(i, 2) * jnp.maximum(i, -2) + 1),
    "division": lambda i: (i // 3, i % 3, jax.lax.div(i, 3), jax.lax.rem(i, 3)),
    "logic": lambda i: ((i < 0) & (i >= -4) | ~(i != 3), (i <= 0) == (i > -2), i & 5, ~i),
    "overflow": lambda i: (i.astype(np.uint8) - 1, i.astype(np.int8) * 100, i.astype(bool)),
    "shapes": lambda i: (i.reshape(2, 3).T[1], i[::-1], i[1::2], jnp.stack([i, -i], 1), i[:, None]),
    "joins": lambda i: (jnp.append(i, jnp.arange(3)), jnp.indices((2, 3)), jnp.copy(i)),
    "a table": lambda i: i[np.array([[5, 0], [-1, 2]])],
    "triangles": lambda _: (jnp.tril_indices(4, -1), jnp.triu_indices(3)),
    "sums": lambda i: (jnp.cumsum(i), i.sum(), jnp.zeros(4, int).at[i].add(i)),
    "floats": lambda _: jnp.asarray(SIGNED * 1.0).astype(int),
}


@pytest.mark.parametrize("kind", ARITHMETIC)
def test_integers_on_the_host_are_those_of_jax(kind):
    def perform(equation, operands):
        if equation.primitive.name in CALLS:
            return jax_internals.interpret(*jax_internals.inner_jaxprs(equation), operands, perform)
        results = integers.results_of(equation, operands)
        assert results is not None, equation
        return results

    ours = jax_internals.interpret(jax.make_jaxpr(ARITHMETIC[kind])(SIGNED), [SIGNED], perform)
    for a, b in zip(ours, jax.tree.leaves(jax.jit(ARITHMETIC[kind])(SIGNED)), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("codes", [lambda: jnp.sort(FROM_ONE), lambda: jnp.asarray(FROM_ONE + 0.5)])
def test_an_overrun_is_found_in_codes_that_the_host_cannot_compute(codes):
    assert overrun_of(lambda x: fit(x[codes().astype(int)])).highest == 4


def uniforms(codes):
    return jax.vmap(jax.random.uniform)(jax.random.split(jax.random.key(0), 4)[codes])


LEGAL = {
    "negative": lambda x: x[-FROM_ONE],
    "clip": lambda x: x.at[FROM_ONE].get(mode="clip"),
    "fill": lambda x: x.at[FROM_ONE].get(mode="fill", fill_value=0),
    "one clipped": lambda x: x.at[jnp.asarray(4)].get(mode="clip"),
    "wrap": lambda x: jnp.take(x, FROM_ONE, mode="wrap"),
    "drop": lambda x: jnp.zeros(4).at[FROM_ONE].add(Y, mode="drop") @ x,
    "segment_sum": lambda x: jax.ops.segment_sum(Y, FROM_ONE, 4) @ x,
    "dynamic_slice": lambda x: jax.lax.dynamic_slice(x, [4], [1]),
    "repeat": lambda x: jnp.repeat(x, jnp.array([2, 3, 0, 0]), total_repeat_length=5),
    "behind where": lambda x: jnp.where(FROM_ONE < 4, x[FROM_ONE], 0),
    "times a mask": lambda x: (FROM_ONE < 4) * x[FROM_ONE],
    "a masked sum": lambda x: jnp.zeros(4).at[FROM_ONE].add((FROM_ONE < 4) * x[0]) @ x,
    "masked keys": lambda x: x[0] * jnp.where(FROM_ONE < 4, uniforms(FROM_ONE), 0),
    "from the position": lambda x: x[(9 * x[0]).astype(int)],
}


@pytest.mark.parametrize("way", LEGAL)
def test_an_index_that_is_meant_or_harmless_passes(way):
    assert overrun_of(lambda x: fit(LEGAL[way](x))) is None


@pytest.mark.parametrize("price", [3e5, 1e9])
def test_an_overrun_is_not_lost_in_the_rounding_of_a_large_density(price):
    start, prices = np.zeros(4, np.float32), np.full(5, price, np.float32)
    density = Density.of(lambda x: -jnp.sum((prices - x[FROM_ONE]) ** 2), Layout.of(start))
    assert find_overrun(density.value_and_gradient, start).highest == 4


@pytest.mark.parametrize(
    ("codes", "size", "index", "cause"),
    [
        ([1, 2, 3, 4], 4, 4, "subtract 1"),
        ([1, 2, 4], 3, 4, "have gaps"),
        ([0, 1, 3], 3, 3, "from 0 to 3.*have gaps"),
        ([0, 1, -99], 3, -99, "missing value"),
    ],
)
def test_a_numpyro_model_is_refused_with_the_index_the_size_and_the_cause(
    codes, size, index, cause
):
    numpyro = pytest.importorskip("numpyro")

    def grouped(group):
        effects = numpyro.sample("effects", numpyro.distributions.Normal().expand([size]))
        numpyro.sample("y", numpyro.distributions.Normal(effects[group]), obs=1.0)

    model = gj.from_numpyro(grouped, np.array(codes))
    message = rf"index {index} on an axis of size {size}, in `effects\[group\]`.*{cause}"
    sampler, starts = gj.MALA(model.logdensity_fn, 0.1), {"effects": np.zeros((2, size))}
    for call in gj.sample, gj.tune, lambda _: gj.run(sampler, starts, key=0, num_steps=9):
        with pytest.raises(ValueError, match=message) as refusal:
            call(model)
        assert ("subtract" in str(refusal.value)) == (cause == "subtract 1")


@pytest.mark.slow
@pytest.mark.parametrize("where", ["likelihood", "deterministic", "write"])
def test_a_pymc_model_is_refused(where):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        effects, group = pm.Normal("effects", shape=4), pm.Data("group", FROM_ONE)
        if where == "deterministic":
            pm.Deterministic("fitted", effects[group])
        mean = {"likelihood": effects[group], "write": effects[group].inc(Y).sum()}
        pm.Normal("y", mean.get(where, effects[0]), observed=Y)
    # It quotes no line of PyTensor's, and offers no remedy that only JAX code can use.
    with pytest.raises(ValueError, match=r"index 4 on an axis of size 4\. .* subtract 1\.$"):
        gj.sample(gj.from_pymc(model))


@pytest.mark.fires("index_out_of_range")
def test_a_plain_density_and_an_observable_run_with_a_warning():
    starts, options = np.zeros((8, 4)), {"key": 0, "num_steps": 5}
    sampler = gj.MALA(lambda x: fit(x[FROM_ONE]) - x @ x, 0.1)
    (first, *_) = gj.run(sampler, starts, **options).warnings
    assert first.code == "index_out_of_range" and first.startswith("The log density uses")
    sampler = gj.MALA(lambda x: -x @ x, 0.1)
    (first, *_) = gj.run(sampler, starts, observable=lambda x: x[FROM_ONE], **options).warnings
    assert first.startswith("The observable uses the index 4")


@pytest.mark.slow
def test_sample_and_tune_warn_of_a_plain_density():
    def logdensity(x):
        return -jnp.sum((x - jnp.arange(4.0)[FROM_ONE[:4]]) ** 2)

    assert [w.code for w in gj.sample(logdensity, np.zeros(4)).warnings] == ["index_out_of_range"]
    with pytest.warns(RuntimeWarning, match="index 4"):
        gj.tune(logdensity, np.zeros(4))


def test_the_command_refuses_a_model(tmp_path, capsys):
    pytest.importorskip("numpyro")
    (tmp_path / "data.csv").write_text("group,y\n1,0.5\n2,0.7\n")
    (tmp_path / "grouped.py").write_text(
        "import numpyro, numpyro.distributions as dist\n"
        "def model(group, y):\n"
        "    mu = numpyro.sample('mu', dist.Normal().expand([2]))\n"
        "    numpyro.sample('y', dist.Normal(mu[group]), obs=y)\n"
    )
    assert main(["sample", tmp_path / "grouped.py", "--data", tmp_path / "data.csv"]) == 2
    assert "`mu[group]` (grouped.py, line 4)" in capsys.readouterr().err
