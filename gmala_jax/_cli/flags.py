"""How each command spells the options that a warning's remedy may name."""

_SHARED = {
    "num_steps": "--steps",
    "observable": "--observable",
    "checkpoint": "--checkpoint",
    "use_float64": "pass --dtype float64",
    "in_density": "",
}
COMPARE = _SHARED | {
    "run_longer": "raise --steps",
    "lift_cap": "raise --steps",
    "burn_in": "--burn-in",
    "step_size": "--step-size",
    "skew": "--alpha",
}
BENCHMARK = {
    name: COMPARE[name] for name in ("num_steps", "run_longer", "use_float64", "in_density")
}
SAMPLE = _SHARED | {
    "min_ess": "--min-ess",
    "max_standard_error": "--max-standard-error",
    "method": "--method",
    "force_map": "--learn-map",
    "tempering": "--tempering",
    "control_variates": "--control-variates",
    "reference": "--reference",
}
