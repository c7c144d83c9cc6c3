"""Imports point only down the list of layers, and importing the package leaves JAX alone."""

import ast
import graphlib
import importlib.util
import subprocess
import sys
from pathlib import Path

import gmala_jax

ROOT = Path(gmala_jax.__file__).parent
LAYERS = [
    ("_arguments", "_system"),
    ("_density", "targets"),
    ("_maps",),
    ("_kernels",),
    ("_statistics",),
    ("_controls",),
    ("_results",),
    ("_engine",),
    ("_warmup",),
    ("_postchecks",),
    ("_adapters",),
    ("_sample", "_tune", "_run", "_fit_skew"),
    ("_experiments", "_cli"),
    ("__init__", "__main__", "_moved"),
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}

IMPORT_SCRIPT = """
import sys
import jax

before = dict(jax.config.values)
import gmala_jax

changed = [name for name, value in before.items() if jax.config.values[name] != value]
assert not changed, changed
extras = {"arviz", "bambi", "blackjax", "numpyro", "optax", "pymc"} & set(sys.modules)
assert not extras, extras
jax.config.update("jax_num_cpu_devices", 3)  # JAX refuses this once a backend has started.
assert jax.device_count("cpu") == 3
"""


def imported_names(path):
    """Every dotted name that a file imports, inside functions too."""
    package = ".".join(path.relative_to(ROOT.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def height_of(name):
    """Whatever is not a layer comes from the package's `__init__`."""
    return HEIGHTS.get(name.removeprefix("gmala_jax.").split(".")[0], HEIGHTS["__init__"])


def test_imports_point_only_down_the_layers():
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in ROOT.rglob("*.py")
        for name in imported_names(path)
        if name.split(".")[0] == "gmala_jax"
        and height_of(name) > HEIGHTS[path.relative_to(ROOT).parts[0].removesuffix(".py")]
    ]
    assert not upward


def test_no_modules_import_each_other_in_a_circle():
    paths = {
        ".".join(p.relative_to(ROOT.parent).with_suffix("").parts): p for p in ROOT.rglob("*.py")
    }
    needs = {
        module: {m for name in imported_names(path) for m in (name, name.rpartition(".")[0])}
        for module, path in paths.items()
    }
    graphlib.TopologicalSorter(needs).prepare()  # It raises a CycleError.


def test_no_module_imports_the_underscore_names_of_another():
    private = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in ROOT.rglob("*.py")
        for name in imported_names(path)
        if any(part.startswith("_") for part in name.split(".")[2:])
    ]
    assert not private


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    process = subprocess.run([sys.executable, "-c", IMPORT_SCRIPT], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
