"""The numbers that warm-up decides by, each with its reason and the target that set it.

Names such as far_millions and kidiq are those of test targets. Tempering's numbers are in
`tempering/`.
"""

# Rounds.

SHORTEST_ROUND = 10  # In steps. Fewer do not let the step size settle after a fit.
ROUND_GROWTH = 1.5  # Each round is half as long again, so the last takes a third of all steps.
LONG_CLIMB = 10  # If ℓ is still rising after this many rounds, L-BFGS is tried again.
MOST_CLIMBS = 30  # The most rounds spent on reaching the bulk. far_millions needs about 7.
MOST_ROUNDS = 45  # The linear fits end after this many, even if nothing settles (a Cauchy).
LONGEST_ROUND = 450  # In steps. The linear fits also end after a round that is longer.
# A round of fewer steps says too little of how chains mix, or of a hierarchy (the target seeds).
INFORMATIVE_ROUND = 30
MOST_SUBSTEPS = 256  # The longest mean trajectory. accel_gp and horseshoe come near it.
FEW_SUBSTEPS = 32  # The limit before the bulk or under a new map, where more would be wasted.

# The steps that gather the draws for one fit, as a share of the run's cap. It limits the thinning
# where chains hardly move.
LONGEST_SNAPSHOTS = 0.05

# The step size.

TARGET_ACCEPTANCE = 0.8  # As in Stan. The kept step is shorter, and accepts about 0.9.
# A latent Gaussian map is least exact where a short round seldom goes. With 0.8, correlated_slopes
# diverges there on most keys.
NECK_ACCEPTANCE = 0.9
# Each step changes log ε by this × (acceptance − target), and by four times that early in a round.
ADAPTATION_RATE = 0.4
# Of all the step sizes that the chains had in a round, about the 12th smallest is kept, to serve
# the tighter regions. So a longer round keeps a lower quantile, as the longer run after it needs.
KEPT_RANK = 12
# If a larger share of trajectories ends where ℓ is not finite, the support has a hard edge.
# Overflow alone gives fewer.
EDGE_RATE = 0.02
DIVERGENCE_RATE = 0.01  # If a larger share of trajectories diverges, the round `has_diverged`.
EDGE_SHARE = 0.3  # Trajectories are shortened until only this share meets a hard edge, as in a box.

# The budget.

ROUND_SHARE = 0.05  # A round may cost this share of the predicted sampling.
# Short rounds understate the slowest autocorrelation, so a run in linear coordinates is taken to be
# this many times as long as predicted, as on media_mix.
USUAL_OVERRUN = 2
RISK_SHARE = 0.3  # What may be lost on maps and searches that fail, as a share of the whole call.
# A fit may take this many times warm-up's gradients so far. The predicted sampling alone is no
# safe limit, since early rounds can overstate it a hundredfold, as on accel_gp.
MOST_PROBES = 20
# Two costs, or two step sizes, differ by more than a round's noise if their ratio is below this.
# It was measured on radon_hierarchical.
CLEAR_GAIN = 0.7

# Maps. A cost here is in gradients for an effective draw, of which a Gaussian needs 1.

GOOD_COST = 2  # Below it there is nothing left to fit, as on kidiq.
POOR_COST = 10  # Below it no map but a linear one gains much, and chains show no sign of a neck.
# A first fit must lower the Fisher divergence to this share. More parameters alone bring about 0.9.
CLOSER_FIT = 0.6
# If a hyperparameter's standard deviation changes an effect's log precision by more than this, as
# it does for a scale known from under 22 readings, linear coordinates may hide a neck.
NECK_RATE = 0.3
# Chains that have yet to find a neck, or the bulk, seem to mix better than they do, so their cost
# is multiplied by this. On correlated_slopes a draw that costs thousands seems to cost 60.
HIDDEN_COST = 4
MOST_FITS = 10  # Each reaches further along a ridge or a neck. rosenbrock needs up to six.

# Rings.

RING_WIDTH = 0.2  # As a share of the radius. A Gaussian's is 0.5, and HMC copes down to about 0.2.
RING_ROUGHNESS = 1.0  # The most that ℓ may change in a radian. A banana is an arc that exceeds it.
RING_VARIANCE = 3.0  # The most outside the plane, where GHMALA only diffuses. A sphere exceeds it.
# GHMALA's gradients for an effective draw on a ring, measured with three more Gaussian coordinates.
RING_COST = 8
RING_FITS = 3  # Each reaches further round. A ring tilted by a field needs them all.

# Control variates.

CONTROL_DRAWS = 768  # For the first fit. They are enough for all quadratic terms in 20 dimensions.
CONTROL_GROWTH = 2.5  # Each fit has this many times the draws of the last.
# More draws may cost this share of the run that they might save, after the first fit or one that
# halved the run. Otherwise they may cost `ROUND_SHARE` of it.
CONTROL_SHARE = 0.5

# The search among samplers.

# Trials since the last improvement may cost this share of the predicted sampling. That lets each of
# a family's settings be tried once on the paper's anisotropic target.
SEARCH_SHARE = 1.0
SEARCH_GAIN = 0.9  # A trial must cost less than this share of the best so far.
SHORTEST_SEARCH = 1000  # In effective draws: six trials of 160 each.
FAR_BEHIND = 3  # Under a map, a family is given up if its first trial costs this × the best so far.
SLOW_TIME = 60  # An autocorrelation time, in steps, that repays compiling an implicit sampler.
LANGEVIN_ACCEPTANCE = 0.68  # Above MALA's optimum of 0.57, to leave some for the circulation.
# A trial with a lower acceptance rate is distrusted: its step may be too long for rare regions that
# a short trial does not visit.
LEAST_ACCEPTANCE = 0.45
