"""What JAX does not promise is used in one module, which says so when a name is gone."""

import ast
import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._system import jax_internals

UNPROMISED = re.compile(r"\b(jaxlib|jax\.(core|extend|experimental|interpreters|_src))\b")


def test_no_other_module_reaches_into_jax():
    def names(path):
        kinds = ast.Import | ast.ImportFrom | ast.Attribute
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        return " ".join(ast.unparse(node) for node in nodes if isinstance(node, kinds))

    paths = Path(gj.__file__).parent.rglob("*.py")
    assert [path.name for path in paths if UNPROMISED.search(names(path))] == ["jax_internals.py"]


def test_a_missing_name_is_reported_with_a_remedy():
    with pytest.raises(ImportError, match=r"needs jax\.core\.gone.*Upgrade"):
        jax_internals._required("jax.core", "gone")


def test_a_run_does_without_the_accessor_that_jax_will_delete(monkeypatch):
    jaxpr_class = type(jax.make_jaxpr(lambda: 0)())
    if jaxpr_class is not jax_internals._Jaxpr:
        pytest.skip("Before jax 0.12 it is the only way into a closed jaxpr.")
    accessor, callers = jaxpr_class.jaxpr, []

    def watched(jaxpr):
        callers.append(Path(sys._getframe(1).f_code.co_filename))
        return accessor.fget(jaxpr)

    monkeypatch.setattr(jaxpr_class, "jaxpr", property(watched))  # JAX itself still uses it.
    sampler = gj.MALA(lambda x: -jax.jit(jax.numpy.sum)(x[np.arange(2)] ** 6), 0.1)
    assert gj.run(sampler, np.zeros((3, 2)), key=0, num_steps=2).num_steps == 2
    assert not [path for path in callers if Path(gj.__file__).parent in path.parents]
