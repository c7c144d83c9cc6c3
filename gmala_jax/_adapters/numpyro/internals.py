"""Every private, undocumented or experimental name of NumPyro that the package uses.

A new release may change any of them, so this is the file to check against it. funsor is used only
through NumPyro.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from gmala_jax._adapters.unpromised import Library
from gmala_jax._density.types import PyTree, Scalar
from gmala_jax._system.installation import import_extra

Site = dict[str, Any]

_NUMPYRO = Library("numpyro", tested_version="0.22")
_SCAN_MARK = "_control_flow_done"

# Documented, but as experimental.


def constrain(model: Callable[[], Any], position: PyTree, deterministic: bool = False) -> PyTree:
    """Return the latent sites' constrained values, and the deterministic sites if asked."""
    constrain_fn = _NUMPYRO.find("numpyro.infer.util", "constrain_fn")
    return constrain_fn(model, (), {}, position, return_deterministic=deterministic)


def potential_energy(model: Callable[[], Any], position: PyTree, is_enumerated: bool) -> Scalar:
    energy = _NUMPYRO.find("numpyro.infer.util", "potential_energy")
    return energy(model, (), {}, position, enum=is_enumerated)


def log_probs(model: Callable[[], Any], values: PyTree) -> dict[str, Any]:
    """Each site's term of the log density."""
    return _NUMPYRO.find("numpyro.infer.util", "compute_log_probs")(model, (), {}, values)[0]


def enumerated(model: Callable[[], Any], first_free_dim: int) -> Callable[[], Any]:
    """`model`, with all the values of each discrete latent site along an axis of their own."""
    return _from_funsor("enum")(_from_funsor("config_enumerate")(model), first_free_dim)


def summed_log_density(enumerated_model: Callable[[], Any], values: PyTree) -> Scalar:
    return _from_funsor("log_density")(enumerated_model, (), {}, values)[0]


def _from_funsor(name: str) -> Any:
    import_extra("funsor", extra="numpyro")
    return _NUMPYRO.find("numpyro.contrib.funsor", name)


# Undocumented.


def messenger() -> Any:
    """The base class of effect handlers, whose `process_message` sees each site."""
    return _NUMPYRO.find("numpyro.primitives", "Messenger")


def provenance(fn: Callable[..., PyTree], arguments: dict[str, Any]) -> PyTree:
    """For each value of `fn(**arguments)`, the names of the arguments that it depends on."""
    return _NUMPYRO.find("numpyro.ops.provenance", "eval_provenance")(fn, **arguments)


def plates(site: Site) -> Sequence[Any]:
    """The plates around a site, each with a `name`, a `dim` and a `size`."""
    return _entry(site, "cond_indep_stack")


def scale(site: Site) -> Any:
    """The weight of a site's log density, or None."""
    return _entry(site, "scale")


def drop_scale(site: Site) -> None:
    if scale(site) is not None:
        site["scale"] = None


def base(law: Any) -> Any:
    """The distribution inside a masked, an expanded or an independent one."""
    return _NUMPYRO.attribute(law, "base_dist")


def base_constraint(independent: Any) -> Any:
    return _NUMPYRO.attribute(independent, "base_constraint")


def _entry(site: Site, key: str) -> Any:
    if key not in site:
        raise _NUMPYRO.lacks(f"site[{key!r}]")
    return site[key]


# Private.


def mask(masked_law: Any) -> Any:
    """Which entries of a `MaskedDistribution` count."""
    return _NUMPYRO.attribute(masked_law, "_mask")


def is_in_scan(site: Site) -> bool:
    if not _marks_scans(_SCAN_MARK):
        raise _NUMPYRO.lacks(f"site[{_SCAN_MARK!r}]")
    return bool(site.get(_SCAN_MARK))


@functools.cache
def _marks_scans(mark: str) -> bool:
    """Whether NumPyro still sets `mark` in a scan. Other sites lack it, so run a trial scan."""
    numpyro, marks = import_extra("numpyro"), []

    def step(carry: None, y: Any) -> tuple[None, Any]:
        return carry, numpyro.sample("y", numpyro.distributions.Normal(), obs=y)

    def trial() -> None:
        with numpyro.handlers.block(), numpyro.handlers.trace() as trace:
            import_extra("numpyro.contrib.control_flow").scan(step, None, jnp.zeros(1))
        marks.append(trace["y"].get(mark))

    jax.eval_shape(trial)
    return bool(marks[0])
