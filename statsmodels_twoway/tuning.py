"""Every threshold that can move an estimate, an error or a warning, each with its reason.

Not here are guards against rounding error, the stopping rules of searches that converge far inside
a standard error, and limits on size that only refuse a fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The thresholds of the regressions. Most were chosen by simulation."""

    # Steps 1 and 2 of the default: the first step and the proxies.
    # R₁ is this many times min(N, T)^(1/3): more factors than most panels show.
    rank_multiplier: float = 2.0
    # ... but leaves this many points of the shorter side to each factor.
    points_per_factor: int = 3
    # The noise is evened out in this many rounds over min(N, T), for short sides settle slowly.
    noise_rounds: int = 60
    # Noise whose log variance has a smaller standard deviation than this makes no false factor.
    harmless_spread: float = 0.25
    # A fourth round changes little, and convergence would let factors absorb a regressor.
    first_step_rounds: int = 3
    # A singular value s above the noise s₀ keeps (s₀/s)^fade of itself in the first instrument. 1
    # leaves a bias; past 4 nothing changes.
    fade: float = 4.0
    # A side over this many times the other takes shared loadings from Y − Xβ alone. Pooling them
    # with X's leaves a bias of order √(N/T) standard errors.
    long_side: float = 2.0
    # At this skewness of its noise, what Y − Xβ shows beyond its clear factors counts half.
    tolerated_skewness: float = 1.0
    # A regressor begins to count as noisy if the first share of its cells moves from period to
    # period, and counts in full from the second.
    moving_shares: tuple[float, float] = (0.2, 0.35)
    # A regressor that is common within groups keeps at least this fraction of its floor. At 1
    # hardly any of it is left, and at 0.01 a faint factor still biases β.
    group_floor: float = 0.1
    # On a large grid a floor is judged on at most so many periods ...
    sampled_periods: int = 64
    # ... and about so many cells, which is enough for a quartile.
    sampled_cells: int = 20000
    # The basis of the regressors is chosen on about so many cells.
    basis_cells: int = 5000
    # The edge of the noise is extrapolated from so many singular values past the factors.
    edge_points: int = 8
    # The first of those lies about this far along the curve that leads to the edge.
    edge_offset: float = 0.75

    # A response takes proxies from X as its first squared singular value goes from the first
    # multiple of the noise's edge to the second. Weaker factors bias less than their proxies would
    # cost.
    response_factor: tuple[float, float] = (2.0, 3.0)

    # Steps 3 to 5: the ridge, its pruning and the refresh.
    # The kernel's, in median distances. It is long, so that linear functions come first.
    length_scale: float = 2.0
    # The ridge spends this many times √n degrees of freedom on n points. Less leaves a bias where g
    # has several dimensions.
    df_per_root: float = 3.6
    # The same over time with a lagged outcome, whose coefficient smoothing biases.
    dynamic_df_per_root: float = 1.0
    # It spends at most this share of the points, so that as many are left for β̂ ...
    most_df_share: float = 0.5
    # ... or this share, if the user raises its flexibility ...
    most_flexible_share: float = 0.75
    # ... and at most so many degrees of freedom, for speed.
    most_df: int = 100
    # Kernel eigenvectors kept for each degree of freedom. Later ones get little weight.
    directions_per_df: float = 1.6
    # A direction under this share of the noise's edge is pruned. It is well below 1, since a bias
    # adds up over directions that are each too weak to see.
    weakest_signal: float = 0.05
    # Below this value of 1/N + 1/T a refresh moves β̂ by under a tenth of an error.
    refresh_above: float = 1 / 150
    # With a lagged outcome the first step is further off, and needs so many.
    dynamic_refreshes: int = 3
    # refresh=True stops at this change of β, in standard errors ...
    refresh_tolerance: float = 0.0001
    # ... or gives up after so many.
    most_refreshes: int = 100

    # Holes and absorbed effects.
    # Under this observed share of cells, a fill extrapolates too far to inform the proxies.
    sparse_below: float = 0.5
    # Rounds of the provisional fill of each variable. More would let it feed on itself.
    fill_rounds: int = 6
    # The same for Y − Xβ, which starts from those fills, unless the grid is sparse.
    refill_rounds: int = 3
    # A factor enters a fill only above this multiple of the noise ...
    fill_margin: float = 1.3
    # ... and the margin widens once under this share of the cells is observed.
    dense_above: float = 0.7
    # The margin before a rank rule, wide so that the fill makes no factor of noise.
    rank_fill_margin: float = 2.0
    # The ridge's fill stops at this relative error of the residuals, over the fourth root of their
    # number. It keeps β̂ within a tenth of an error on real panels with little noise.
    ridge_fill_tolerance: float = 0.004
    # The fill of other weights stops at this relative error ...
    fill_tolerance: float = 0.0002
    # ... and has failed if it inflates them by this factor; sound fills stay within 1.01.
    most_fill_growth: float = 1.05
    # The pull towards the additive fit, which settles holes that kernel weights leave open.
    fill_pull: float = 0.001
    # The search for absorbed effects is damped by this penalty, since effects that the weights
    # remove are unidentified.
    absorb_damping: float = 0.01
    # Up to so many groups are absorbed exactly, as dummies; more are searched for.
    most_absorbed_dummies: int = 100

    # Seasons that drift bias β by two errors before their test has power at the usual level.
    drift_level: float = 0.02
    # A regressor is sought to be free of noise on a complete block of so many periods.
    noiseless_block: int = 12

    # Approximations on long sides; docs/speed.md measures their errors.
    # The longest short side that is decomposed exactly, and not by Krylov iteration.
    exact_svd_limit: int = 256
    # Landmarks of the Nyström form of the kernel, for each degree of freedom.
    landmarks_per_df: float = 2.2
    # A side of middling length gets up to so many more, as its error matters more ...
    extra_landmarks: int = 100
    # ... while points times landmarks stays under this, up to which they are cheap.
    landmark_budget: float = 400000.0
    # With no more points than this for each landmark, the exact kernel is as quick.
    points_per_landmark: float = 1.5
    # The points from which landmarks are chosen.
    landmark_candidates: int = 2400
    # Heavy tails need so many further landmarks for each outlier ...
    landmarks_per_outlier: int = 3
    # ... up to this many in all.
    most_outlier_landmarks: int = 300

    # Standard errors.
    # The share of an error in β that a noise vector among the proxies passes back, times √(NT).
    # Perturbation theory gives 2; the smoother also removes functions of the vector.
    feedback_per_vector: float = 3.0
    # The feedback at most doubles an error, since its formula is for small shares.
    most_feedback: float = 0.5
    # The scale of the bias that holes may hide; see `allowances.py`.
    hidden_share: float = 0.02
    # Below this leverage, a cluster's own residuals measure its noise well enough.
    notable_leverage: float = 0.02
    # A difference of covariances is worth this share of its df in a joint test.
    two_way_joint_share: float = 2 / 3
    # A direction that follows the loudest noise holds twice the variance of a fixed one: (√N + √T)²
    # against N + T. The specification test allows for that.
    contrast_inflation: float = 2.0
    # The usual number of draws.
    bootstrap_reps: int = 499
    # Past so many clusters the jackknife leaves out random blocks of them ...
    most_single_deletions: int = 500
    # ... of which it makes so many.
    jackknife_blocks: int = 100

    # Warnings.
    # The chance that a check warns of a sound fit, whatever the number of regressors.
    check_level: float = 0.01
    # The checks look at this many times R₁ factors.
    probed_factors: float = 1.5
    # With less of its variation left, a regressor's coefficient hinges on the fit of g.
    little_variation: float = 0.01
    # With less than the first share left, a short panel is fitted again without each period. From
    # the second on, the errors include the whole spread of those estimates.
    thin_variation: tuple[float, float] = (0.05, 0.03)
    # One cluster with this share of the information is like one of three treated entities.
    heavy_cluster: float = 0.3
    # The default's errors allow for that, so it warns only once a cluster has this share.
    dominant_cluster: float = 0.6
    # Montiel Olea and Pflueger's critical value for a bias of 10%.
    weak_instruments: float = 23.1
    # The least T · (1 − ρ) at which the correction for a lagged outcome was reliable ...
    least_memory_spans: float = 3.0
    # ... and the least T.
    least_dynamic_periods: int = 30
    # A regressor is recognised as a lagged outcome up to this lag.
    longest_lag: int = 60
    # With fewer periods, sums by period measure a variance too roughly to cluster by them ...
    short_panel: int = 15
    # ... unless a test finds shocks that a period's entities share. What it finds, and likewise the
    # test for seasons, begins to count at the first p-value, and counts in full at the second.
    blended_levels: tuple[float, float] = (0.01, 0.002)
    # With fewer entities or periods, one factor would leave no noise to tell it from.
    fewest_for_factors: int = 4
    # A difference from two-way fixed effects of so many standard errors gets a note.
    notable_difference: float = 2.0
    # An entity with fewer observations adds little.
    nearly_empty: int = 5
    # A factor left in residuals is clear at this multiple of the noise's edge; weak dependence
    # stays below it.
    clear_factor: float = 1.5
    # Residuals are clipped at so many robust standard deviations before that is judged.
    outlier: float = 3.0

    # Poisson regression.
    # Its steps stop at this size, in standard errors, or give up after so many.
    poisson_tolerance: float = 0.1
    most_poisson_steps: int = 30
    # A linear smoother can fit a negative mean, so a fitted mean is at least this share of the
    # two-way fit's. This moves predictions only.
    least_relative_mean: float = 0.05

    # The other estimators and smoothers.
    # A factor model that predicts this multiple of the largest value in a hole has no minimum ...
    runaway: float = 200.0
    # ... and its holes then get this share of a cell's weight.
    anchor: float = 0.001
    # Kernels, series and k-means spend min(2.5 √n, n/2.5) degrees of freedom.
    other_df_per_root: float = 2.5
    # With more points, each kernel regression of the additive smoother is binned ...
    exact_kernel_limit: int = 1000
    # ... on so many bins for each bandwidth.
    bins_per_bandwidth: int = 16
    # Its product kernel then has at most this rank ...
    most_pivots: int = 300
    # ... or leaves this share of the kernel unexplained.
    pivot_tolerance: float = 0.0001
    # The series smoother stops at this degree ...
    most_degree: int = 8
    # ... and at so many terms, beyond which they are collinear.
    most_terms: int = 200
    # With holes its fit is shrunk by this share, since spells are too short for polynomials.
    series_shrinkage: float = 0.001
    # Cross-validation tries bandwidths from the first value to the second, in so many steps.
    cv_bandwidths: tuple[float, float, int] = (8.0, 0.02, 27)


TUNING = Tuning()


@dataclass(frozen=True)
class PolicyTuning:
    """The thresholds of `treatment_effects`. All were chosen by simulation."""

    # Step 1, the covariance over time.
    # A candidate pays this much log-likelihood for each parameter; 1 is Akaike's criterion.
    penalty_per_parameter: float = 0.8
    # Candidates count by this power of their likelihood, since none of them is the true model.
    covariance_temper: float = 0.2
    # More factors than this no longer improve a forecast.
    most_factors: int = 10
    # A factor that makes less of the variance in its own direction is left to the noise.
    faintest_factor: float = 0.02
    # Refits skip the kinds of noise whose weight was under this share of the largest.
    negligible_odds: float = 1e-3
    # With this many never-treated entities in every pair of periods, Σ is learnt from them alone.
    enough_donors: int = 30
    # With holes, Σ is found by EM, which stops at this relative change or after so many rounds.
    em_tolerance: float = 3e-3
    most_em_rounds: int = 60

    # Step 2, the mean paths.
    # The candidates for κ, the variance of a cohort's mean loading relative to that of one
    # entity's. Zero is adoption at random, and has half of the prior weight.
    selections: tuple[float, ...] = (0.0, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
    # Cohorts that adopt close together share one shift of their loadings, in this many groups.
    most_groups: int = 5
    # At most this share of the information on a shift is put down to sampling error in the
    # factors, so that the correction for it at most doubles the shift.
    most_spurious: float = 0.5

    # Step 3, the neighbours.
    # The ridge penalties, relative to the kernel's largest eigenvalue. The first turns it off.
    penalties: tuple[float, ...] = (1e3, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)
    # Penalties count by this power of their leave-one-out likelihood, which is noisy.
    neighbour_temper: float = 0.5
    # The kernel's degrees of freedom, before the penalty.
    neighbour_df: float = 25.0
    # Its landmarks for each outlier. More would move the ATT by under a fiftieth of an error.
    neighbour_landmarks: int = 1
    # A neighbour must be seen in this share of the periods, and the step needs so many of them.
    neighbour_coverage: float = 0.8
    fewest_neighbours: int = 10

    # In a study of counts, an entity's size is shrunk as if its sampling variance were this many
    # times larger. Sizes are skewed, and a scale that is too small costs far more than one too
    # large.
    size_doubt: float = 6.0

    # Cross-validation of a factor model adds a factor only if it lowers the error by this share.
    gain_per_factor: float = 0.05

    # Errors and warnings.
    # The donors are left out in this many folds.
    folds: int = 10
    # A period needs this many untreated entities, so that leaving one out says something.
    least_donors: int = 4
    # Errors that are measured on fewer donors, or fewer clusters, get a warning.
    few_donors: int = 10
    # So many periods before adoption are held out together, whatever is displayed.
    held_out_leads: int = 5
    # The estimates of two such fits may be correlated by at most this, so that a joint test
    # never divides by a variance that is only the error of that correlation.
    most_correlation: float = 0.98
    # The slow paths along which weights and subgroups may differ, beside the factors.
    slow_paths: int = 3
    # The mean loading is tilted for at most so many subgroups, the largest.
    most_subgroups: int = 100
    # The fit warns when its pre-trend test, or its carryover test, rejects at this level.
    pretrend_level: float = 0.01


POLICY = PolicyTuning()


def ramp(value: float, start: float, end: float) -> float:
    """Return 0 up to `start`, 1 from `end` on, and a straight line between: no result may jump."""
    return min(max((value - start) / (end - start), 0.0), 1.0)


def evidence(pvalue: float, levels: tuple[float, float]) -> float:
    """Return 0 for a p-value above the first level, 1 below the second, and a `ramp` in its log."""
    return ramp(math.log(pvalue + 1e-300), *map(math.log, levels))


@dataclass(frozen=True)
class DynamicTuning:
    """The thresholds of `dynamic_panel`. All were chosen by simulation."""

    # A further factor begins to count at the first p-value of the fit, and in full at the second.
    rank_levels: tuple[float, float] = (0.05, 0.02)
    # Short panels cannot show more factors than this.
    most_factors: int = 5
    # The rounds in which F and D are learnt at each β. The moments allow for what is left.
    factor_rounds: int = 2
    # The moment on the errors' memory weights lag h by this to the power h.
    memory_decay: float = 0.6
    # A step of β moves the fit by at most this share of the errors' standard deviation.
    longest_step: float = 0.3
    # The strength of identification is measured so many standard errors from the estimate.
    probe: float = 2.5
    # With less strength the coefficients are refused; errors are divided by any that is under 1.
    least_strength: float = 0.4


DYNAMIC = DynamicTuning()
