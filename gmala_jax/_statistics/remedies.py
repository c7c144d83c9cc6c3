"""What to do about each kind of warning, by its code.

A clause that names an option in braces is offered only to a caller who has that option.
`run_longer`, `lift_cap`, `force_map`, `tempering` and `use_float64` stand for whole phrases.
`in_model` and `in_density` stand for no text: they keep a clause for the author of a NumPyro, PyMC
or Bambi model, or for the author of a plain log density.
"""

_STANDARDISE = "{in_model}standardise the predictors"
_NON_CENTRE = "{in_model}write group effects non-centred, as a mean plus a scale times offsets"
_FUNNEL = "{in_density}reparametrise a funnel"

REMEDIES: dict[str, tuple[str, ...]] = {
    "runaway": (
        "{in_density}check its sign (pass the log density, not the potential U)",
        "give every parameter a proper prior",
        "{in_model}check the sign of any Potential or factor",
        "if it is only very wide, raise {step_size}",
    ),
    "periodic": (
        "{in_density}declare the angles, as in gj.constrained(logdensity_fn, start, "
        "gj.Periodic(period)), and shape any starts like that model's initial_position",
        "{in_model}give each angle a circular prior in radians, such as VonMises",
    ),
    "stuck": (
        "lower {step_size}",
        "{in_density}check the sign and the gradient of the log density",
        _STANDARDISE,
        "{in_model}take out any rounding or hard threshold on a parameter",
    ),
    "stuck_coordinate": ("raise {step_size}", "centre that parameter", "in float32, {use_float64}"),
    "stuck_chains": (
        "{in_density}start inside the bulk",
        "lower {step_size}",
        "give the sampler {jitter} or a {truncation}",
        _FUNNEL,
        "{in_model}tighten any very wide prior",
        _NON_CENTRE,
        "if they sit in a narrow mode, weigh it with {tempering}",
    ),
    "separate_modes": (
        "weigh the modes with {tempering}",
        "break the symmetry, for example by ordering a mixture's means",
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
        "{in_density}if that does not help, look for separate modes or an improper density",
        "{in_model}if that does not help, tighten the priors of what the data cannot tell apart",
        "for modes of very different widths, use {tempering}",
    ),
    "drift": ("raise {burn_in}", "{run_longer}", "{in_density}start inside the bulk", _STANDARDISE),
    "high_rhat": ("raise {burn_in}", "{run_longer}", "look for separate modes"),
    "broken_identity": ("raise {burn_in}", "lower {step_size}", _FUNNEL, _NON_CENTRE),
    "divergences": (
        "{in_density}reparametrise the model, for example by non-centring it",
        "{in_model}write group effects in their other form (non-centred suits groups with few "
        "data, and centred suits those with many)",
        "{in_model}tighten the priors on scales",
        "lower {step_size}",
        "insist on a learned map with {force_map}",
    ),
    "heavy_tails": (
        "{in_density}give {observable} a logarithm or a tail probability of it instead",
        "{in_density}read its quantiles from the draws",
        "{in_model}report its median and quantiles, which still hold",
        "{in_model}give it, or the scale above it, a prior with lighter tails",
        "if its moments are finite, {run_longer}",
    ),
    "nonfinite_gradient": (
        "{in_density}give the unused branch a safe argument, as in "
        "jnp.sqrt(jnp.where(x > 0, x, 1))",
        "{in_model}make both branches of each where or switch finite, by clipping their arguments",
        "bring a truncation's far bounds nearer or drop them",
    ),
    "rounding": (
        "in float32, {use_float64}",
        "{in_density}drop the density's constant terms",
        "centre the data and the parameters",
    ),
    "lost_mass": ("weigh the modes with {tempering}", _FUNNEL, _NON_CENTRE),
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
        "{in_density}make it finite wherever the density is positive, for example with jnp.where",
        "{in_model}make it finite for all values of the parameters, or leave it out of the model",
    ),
    "control_variates": (
        "mend what any other warning names first",
        "if the density does jump, leave out {control_variates}",
    ),
    "map_tails": (
        "{in_density}reparametrise the model, for example by non-centring it",
        _NON_CENTRE,
    ),
    "constant_observable": (
        "for a rare event, set {num_steps} in place of a precision",
        "sample a density under which it is common, and reweight",
    ),
    "out_of_steps": ("{lift_cap}",),
    "stalled": (
        "mend what the other warnings name first",
        "if the chains sit in separate modes, weigh them with {tempering}",
        "{in_density}if the tails are heavy, give {observable} a logarithm or a tail probability",
        "{in_model}tighten the priors of that variable and of any that it trades off against",
    ),
    "interrupted": ("with a {checkpoint}, repeat the call to go on",),
}
