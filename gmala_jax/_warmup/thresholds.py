"""The numbers that warm-up decides by, each with its reason and the target that set it.

Those of the search for modes stand with that method, in `tempering/`.
"""

# Rounds.

SHORTEST_ROUND = 10  # In steps. Fewer do not let the step size settle after a fit.
ROUND_GROWTH = 1.5  # Each round is this much longer than the last, so the last is a third of all.
# Rounds in which ℓ is still rising: after the first number an optimiser is tried, and the second is
# the most. far_millions needs about 7.
LONG_CLIMB, MOST_CLIMBS = 10, 30
# Warm-up ends after so many rounds, or one so long, on a target where nothing settles (a Cauchy).
MOST_ROUNDS, LONGEST_ROUND = 45, 450
# A shorter one says too little of how chains mix, or of a hierarchy (seeds).
INFORMATIVE_ROUND = 30
MOST_SUBSTEPS = 256  # The longest mean trajectory. accel_gp and horseshoe come near it.
FEW_SUBSTEPS = 32  # The longest in a climb or under a new map, where longer ones repay nothing.

# Where chains hardly move, what the draws for one fit may take, as a share of the longest run.
LONGEST_SNAPSHOTS = 0.05

# The step size.

TARGET_ACCEPTANCE = 0.8  # As in Stan. The kept step is shorter, and accepts about 0.9.
# A latent Gaussian map is least exact where a short round seldom goes. With 0.8, correlated_slopes
# diverges there on most keys.
NECK_ACCEPTANCE = 0.9
# log ε moves by this × the excess acceptance at each step, and four times as fast at first.
ADAPTATION_RATE = 0.4
# Of the step sizes that suited the chains in a round, the one of this rank from below is kept, to
# serve the tighter regions. A longer run meets tighter ones, and follows a longer round.
KEPT_RANK = 12
# Trajectories that end where ℓ is not finite, or diverge, at a rate that overflow does not give.
EDGE_RATE, DIVERGENCE_RATE = 0.02, 0.01
EDGE_SHARE = 0.3  # The share of trajectories that may meet a hard edge, as in a uniform box.

# The budget.

ROUND_SHARE = 0.05  # What a round may cost, as a share of the sampling that it is to speed up.
# Short rounds understate the slowest autocorrelation, so runs are this much longer than foreseen.
USUAL_OVERRUN = 2  # As on media_mix. It is allowed for only in linear coordinates.
RISK_SHARE = 0.3  # What may be lost on maps and searches that fail, as a share of the whole call.
# What a fit may ask for, as a multiple of warm-up's gradients so far. Early rounds can overstate
# the sampling that it might save a hundredfold, as on accel_gp.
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
# Chains that have yet to find a neck, or the bulk, look so many times brisker than they are. On
# correlated_slopes a draw seems to cost 60 gradients, and costs thousands.
HIDDEN_COST = 4
MOST_FITS = 10  # Each reaches further along a ridge or a neck. rosenbrock needs up to six.

# Rings.

RING_WIDTH = 0.2  # As a share of the radius. A Gaussian's is 0.5, and HMC copes down to about 0.2.
# The most that ℓ may change in a radian, and the most variance in the other directions, where
# GHMALA only diffuses. A banana is an arc of a rougher ring, and a sphere has more variance.
RING_ROUGHNESS, RING_VARIANCE = 1.0, 3.0
RING_COST = 8  # What GHMALA's draw then costs, with three Gaussian coordinates beside the ring.
RING_FITS = 3  # Each reaches further round. A ring tilted by a field needs them all.

# Control variates.

CONTROL_DRAWS = 768  # The first fit's. They afford all quadratic terms in 20 dimensions.
CONTROL_GROWTH = 2.5  # Each fit has this many times the draws of the last.
# What more draws may cost, as a share of the run that they might save, if the last fit at least
# halved that run. Otherwise they get the share of any other round.
CONTROL_SHARE = 0.5

# The search among samplers.

# What its trials may cost while they gain nothing, as a share of the sampling. It lets each of a
# family's settings be tried once on the paper's anisotropic target.
SEARCH_SHARE = 1.0
SEARCH_GAIN = 0.9  # A trial must cost less than this share of the best so far.
SHORTEST_SEARCH = 1000  # In effective draws: six trials of 160 each.
FAR_BEHIND = 3  # In fitted coordinates, no search makes up for a first trial this much costlier.
SLOW_TIME = 60  # An autocorrelation time, in steps, that repays compiling an implicit sampler.
LANGEVIN_ACCEPTANCE = 0.68  # Above MALA's optimum of 0.57, to leave some for the circulation.
# Rare regions that refuse long steps do not show in a short trial, but a rate below this does.
LEAST_ACCEPTANCE = 0.45
