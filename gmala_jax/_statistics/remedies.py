"""What to do about each kind of warning, by its code.

A clause that names an option in braces is offered only to a caller who has that option.
`run_longer`, `lift_cap`, `force_map`, `tempering` and `use_float64` stand for whole phrases.
"""

REMEDIES: dict[str, tuple[str, ...]] = {
    "runaway": (
        "check its sign (pass the log density, not the potential U)",
        "give every parameter a proper prior",
        "if it is only very wide, raise {step_size}",
    ),
    "periodic": (
        "declare the angles, as in gj.constrained(logdensity_fn, start, gj.Periodic(period)), "
        "and shape any starts like that model's initial_position",
    ),
    "stuck": ("lower {step_size}", "check the sign and the gradient of the log density"),
    "stuck_coordinate": ("raise {step_size}", "centre that parameter", "in float32, {use_float64}"),
    "stuck_chains": (
        "start inside the bulk",
        "lower {step_size}",
        "give the sampler {jitter} or a {truncation}",
        "reparametrise a funnel",
        "if they sit in a narrow mode, weigh it with {tempering}",
    ),
    "separate_modes": (
        "weigh the modes with {tempering}",
        "break the symmetry",
        "study each mode alone",
    ),
    "few_round_trips": ("{run_longer}", "give a {reference} that is nearer to the target"),
    "normalizers_differ": (
        "{run_longer}",
        "check that your own {reference} is normalised, draws from its own density, and covers "
        "the target",
    ),
    "unvisited_mode": ("reparametrise so that it is nearer to a Gaussian", "study it alone"),
    "many_modes": ("break the symmetry, for example by ordering a mixture's parts",),
    "too_short": (
        "{run_longer} tenfold",
        "tune {step_size}",
        "if that does not help, look for separate modes or an improper density",
        "for modes of very different widths, use {tempering}",
    ),
    "drift": ("raise {burn_in}", "{run_longer}", "start inside the bulk"),
    "high_rhat": ("raise {burn_in}", "{run_longer}", "look for separate modes"),
    "broken_identity": ("raise {burn_in}", "lower {step_size}", "reparametrise a funnel"),
    "divergences": (
        "reparametrise the model, for example by non-centring it",
        "lower {step_size}",
        "insist on a learned map with {force_map}",
    ),
    "heavy_tails": (
        "give {observable} a logarithm or a tail probability of it instead",
        "read its quantiles from the draws",
        "if its moments are finite, {run_longer}",
    ),
    "nonfinite_gradient": (
        "give the unused branch a safe argument, as in jnp.sqrt(jnp.where(x > 0, x, 1))",
        "bring a truncation's far bounds nearer or drop them",
    ),
    "rounding": (
        "in float32, {use_float64}",
        "drop the density's constant terms",
        "centre the data and the parameters",
    ),
    "lost_mass": ("weigh the modes with {tempering}", "reparametrise a funnel"),
    "prior_mass": (
        "give that variable a proper prior on its whole range",
        "subtract the log of each entry's mass from the normalizer",
    ),
    "solver_failures": (
        "lower h * alpha, the product of {step_size} and the strength of {skew}",
        "allow the {solver} more iterations",
        "choose another {method}",
    ),
    "degenerate_weights": (
        "check {log_weight}",
        "sample a density that is closer to the weighted one and has heavier tails",
    ),
    "nonfinite_observable": (
        "make it finite wherever the density is positive, for example with jnp.where",
    ),
    "control_variates": (
        "mend what any other warning names first",
        "if the density does jump, leave out {control_variates}",
    ),
    "map_tails": ("reparametrise the model, for example by non-centring it",),
    "constant_observable": (
        "for a rare event, set {num_steps} in place of a precision",
        "sample a density under which it is common, and reweight",
    ),
    "out_of_steps": ("{lift_cap}",),
    "stalled": (
        "mend what the other warnings name first",
        "if the chains sit in separate modes, weigh them with {tempering}",
        "if the tails are heavy, give {observable} a logarithm or a tail probability",
    ),
    "interrupted": ("with a {checkpoint}, repeat the call to go on",),
}
