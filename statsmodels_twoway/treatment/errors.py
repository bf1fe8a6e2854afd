"""How far the mean effects may be off, judged by the donors' errors when they are left out."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from .._arrays import Array
from .forecast import Cohort

_LEVEL = 0.95


def cell_covariance(cohort: Cohort, n_treated: int) -> Array:
    """Return the covariance over a cohort's targets of the donors' errors, at a scale of one."""
    seen = np.isfinite(cohort.placebos)
    errors, donors = np.nan_to_num(cohort.placebos) / cohort.scales[:, None], seen.any(axis=1)
    values, vectors = np.linalg.eigh(errors.T @ errors / np.maximum(1.0 * seen.T @ seen, 1))
    ratio = _tail_ratio(errors[donors].sum(axis=1) / seen[donors].sum(axis=1))
    tails = 1 + (ratio**2 - 1) / n_treated  # the shape of one error fades in a mean over many
    return tails * vectors * np.maximum(values, 0.0) @ vectors.T


def satterthwaite_df(own: Array, scores: Array, n_donors: float) -> float:
    """Return the fewest degrees of freedom of the variances ``own + Σ scores²``.

    They are few when the treated resemble only a few donors, whose `scores` then dominate.
    """
    most, variances = max(n_donors - 1, 1.0), own + (scores**2).sum(axis=1) + 1e-300
    noise = (own / variances) ** 2 / most + ((scores**2 / variances[:, None]) ** 2).sum(axis=1) / 3
    return 1 / max(float(noise.max()), 1 / most)


def _tail_ratio(errors: Array) -> float:
    """Return by how much a t interval must widen to cover another such error, by their ranks."""
    by_ranks = np.quantile(np.abs(errors), _LEVEL, method="weibull")
    usual = stdtrit(max(len(errors) - 1, 1), (1 + _LEVEL) / 2) * np.sqrt(np.mean(errors**2))
    return max(float(by_ranks / (usual or 1.0)), 1.0)


def selection_biases(cohorts: list[Cohort]) -> list[Array]:
    """Return an allowance for each treated cell's bias, if treatment depends on entities' effects.

    A history shows those effects with noise, so the weights over entities adjust too little. The
    treated are taken to differ as much in what remains as in what was adjusted for. The placebos
    already hold the bias of a random choice of entities, so only the part of the adjustment that
    chance does not explain counts.
    """
    total = sum(float(cohort.adjustments.sum()) for cohort in cohorts)
    chance = sum(_chance_variance(cohort) for cohort in cohorts)
    share = np.sqrt(1 - chance / total**2) if total**2 > chance else 0.0
    return [share * _shortfall(cohort) * cohort.adjustments for cohort in cohorts]


def _chance_variance(cohort: Cohort) -> float:
    """Return the variance of a cohort's total adjustment, if its entities were drawn at random."""
    donors, size = np.isfinite(cohort.placebos).any(axis=1), len(cohort.rows)
    theirs = np.nansum(cohort.unadjusted - cohort.placebos, axis=1)[donors]
    return float(np.mean(theirs**2) * size * (1 + size / len(theirs)))


def _shortfall(cohort: Cohort) -> float:
    """Return the variance of the effects that the adjustment misses, over that which it finds.

    Effects last, so only the covariances between a donor's errors count as missed. The ratio is
    held to one: an adjustment that finds less says little about the effects.
    """
    count = len(cohort.targets)
    left, whole = (np.sum(np.nansum(e, axis=1) ** 2) for e in (cohort.placebos, cohort.unadjusted))
    lasting = (left - np.nansum(cohort.placebos**2)) * count / (count - 1) if count > 1 else left
    return float(np.clip(lasting / max(whole - left, 1e-9 * whole, 1e-300), 0.0, 1.0))
