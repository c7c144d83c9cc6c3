"""Codes for warnings that were stored without one."""

from collections.abc import Iterable, Sequence

from gmala_jax._statistics.diagnostic import Diagnostic

# Every way in which a warning of version 1 could begin. Those words are fixed for good.
_VERSION_1_OPENINGS = {
    "The chains run away": "runaway",
    "The chains are stuck:": "stuck",
    "The chains are stuck in": "stuck_coordinate",
    "Chain": "stuck_chains",
    "The chains disagree": "separate_modes",
    "The run is too short": "too_short",
    "The chains are still drifting": "drift",
    "The chains were still drifting": "drift",
    "The nested R-hat": "high_rhat",
    "The draws break an identity": "broken_identity",
    "Rounding swamps": "rounding",
    "The solver failed": "solver_failures",
    "The importance weights": "degenerate_weights",
    "The observable is NaN": "nonfinite_observable",
    "The learned map fails": "map_tails",
    "The observable never changed": "constant_observable",
    "`num_steps` ran out": "out_of_steps",
    "The run stopped short": "stalled",
    "The run was interrupted": "interrupted",
}


def with_codes(texts: Iterable[str], codes: Sequence[str] | None = None) -> tuple[Diagnostic, ...]:
    """Join stored warnings to their `codes`, which version 1 did not have."""
    if codes is not None:
        return tuple(Diagnostic.stored(*pair) for pair in zip(codes, texts, strict=True))
    return tuple(text if isinstance(text, Diagnostic) else _from_version_1(text) for text in texts)


def _from_version_1(text: str) -> Diagnostic:
    codes = (code for opening, code in _VERSION_1_OPENINGS.items() if text.startswith(opening))
    return Diagnostic.stored(next(codes, "other"), text)
