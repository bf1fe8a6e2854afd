"""The default's statistical constants. docs/default.md shows what each ingredient is worth."""

# The first step reweights the data at most this often. A fourth round changes little on any
# design, and going on to convergence would let the factors absorb a regressor of low rank.
START_ROUNDS = 3

# A singular value s above the noise s₀ keeps (s₀/s)^FADE of itself in the first step's instrument.
# 1 merely caps it, which leaves a bias; past 4 the result no longer changes.
FADE = 4

# A side over this many times as long as the other takes shared loadings from Y − Xβ alone. Pooling
# them with X's leaves a bias of order √(N/T) standard errors; up to here its precision makes up.
LONG_SIDE = 2

# Of the Matérn kernel, in median distances. Long, so that linear functions of the proxies come
# first: they are all that a factor model needs.
LENGTH_SCALE = 2.0

# The ridge fit may spend DF_PER_ROOT · √n degrees of freedom on n points: more as n grows, but an
# ever smaller share of n. Less leaves a bias where g has several dimensions.
DF_PER_ROOT = 3.6

# ... and no more than this share of the points, so that as many are left for the estimate. Nor
# does it spend more than the other side has points, which limits what the proxies can tell.
MOST_DF_SHARE = 0.5

# Kernel eigenvectors kept for each degree of freedom. Later ones would get little weight.
DIRECTIONS_PER_DF = 1.6

# A direction whose squared singular value is under this share of the noise's edge is left alone.
# Well below 1, since a bias adds up over directions that are each too weak to be seen.
WEAKEST_SIGNAL = 0.05

# The share of an error in β that a noise vector among the proxies passes back to β̂, times √(NT).
# Perturbation theory gives 2 for the vector itself; the smoother also removes functions of it.
FEEDBACK_PER_VECTOR = 3.0

# The chance that a check warns about a sound fit, whatever the number of regressors.
CHECK_LEVEL = 0.01

# With a lagged outcome, the least T · (1 − ρ), and the least T, at which the correction was
# reliable in simulation.
LEAST_MEMORY_SPANS = 3.0
LEAST_DYNAMIC_PERIODS = 30
