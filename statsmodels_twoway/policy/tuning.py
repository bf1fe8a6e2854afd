"""The thresholds of policy studies, each with its reason."""

from dataclasses import dataclass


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
    # A neighbour must be seen in this share of the periods, and the step needs so many of them.
    neighbour_coverage: float = 0.8
    fewest_neighbours: int = 10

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
    # The mean loading is tilted for at most so many subgroups, the largest.
    most_subgroups: int = 100
    # The fit warns when its pre-trend test, or its carryover test, rejects at this level.
    pretrend_level: float = 0.01


POLICY = PolicyTuning()
