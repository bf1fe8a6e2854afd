"""Each donor's error when it is left out and imputed as if it were treated."""

from __future__ import annotations

import numpy as np

from ..linalg.grids import Array
from ..messages import track
from .covariance import TimeCovariance
from .forecast import Forecast
from .means import Averager
from .patterns import Patterns

_PERMUTATIONS = 999


def placebo_errors(averager: Averager, members: Array) -> Array:
    """Return the donors' errors had they been treated like the flagged entities, as a grid.

    A donor keeps only the history that most of those have. In the periods of that history its
    error is that of a forecast from the rest of it. Other cells, and other entities, have NaN.
    """
    fit, donors = averager.fit, averager.fit.donors
    targets = fit.cells.treated[members].any(axis=0)
    history = ~targets & (fit.cells.untreated[members].mean(axis=0) >= 0.5)
    residuals = np.zeros(fit.grid.shape)
    residuals[donors.rows] = donors.residuals * (1 + 1 / donors.count)
    if found := fit.imputer.neighbours.get(int(fit.imputer.groups[members].min())):
        residuals[found.donors] = found.left_out(residuals)

    errors = np.full(fit.grid.shape, np.nan)
    n_free = donors.candidates.contrasts.free.shape[1]
    for fold in averager.folds:
        rows = donors.rows[fold.members]
        rows = rows[~members[rows] & ((fit.cells.untreated[rows] & history).sum(axis=1) >= n_free)]
        if len(rows):
            seen = fit.cells.untreated[rows] & history
            errors[rows] = forecast_errors(fold.covariance, residuals[rows], seen)
    return np.where(fit.cells.untreated & (targets | history), errors, np.nan)


def forecast_errors(covariance: TimeCovariance, residuals: Array, seen: Array) -> Array:
    """Return each cell less its forecast from the other seen cells of its row."""
    patterns, precision = Patterns(seen), covariance.precision
    forecast = Forecast.of(covariance, patterns)
    first = np.unique(patterns.numbers, return_index=True)[1]
    each = Forecast.of(covariance, Patterns(seen[first])).error_covariances
    unseen = [each.times(np.tile(row, (len(first), 1))) @ row for row in precision]
    diagonal = (np.diag(precision) - np.transpose(unseen))[patterns.numbers]  # that of Pᵢ
    diagonal = np.where(diagonal > 1e-9 * np.diag(precision), diagonal, np.nan)
    return np.where(seen, forecast.scores(residuals) / diagonal, forecast.errors(residuals))


def permutation_pvalue(averager: Averager, cohorts: list[Array]) -> tuple[float, float]:
    """Return the treated entities' mean effect less the donors', and its two-sided p-value.

    Each never-treated donor is given the dates of one treated entity. Under the null, and with
    adoption at random, its placebo effect and theirs are exchangeable.
    """
    fit = averager.fit
    treated, never = fit.cells.treated, ~fit.cells.ever_treated
    sizes = np.array([members.sum() for members in cohorts])
    ranking = np.argsort((fit.grid**2).sum(axis=1), kind="stable")  # free of the labels
    assigned = np.random.default_rng(0).choice(len(sizes), len(ranking), p=sizes / sizes.sum())
    assigned, theirs = assigned[np.argsort(ranking)], []
    for number, members in enumerate(track(cohorts, "placebos")):
        errors = placebo_errors(averager, members)[never & (assigned == number)]
        errors = errors[:, treated[members].any(axis=0)]
        theirs.append(np.nanmean(errors[np.isfinite(errors).any(axis=1)], axis=1))
    own = (fit.gaps[0] * treated).sum(axis=1)[~never] / treated.sum(axis=1)[~never]
    pool = np.sort(np.concatenate([own, *theirs]))
    if len(pool) == len(own):
        raise ValueError(
            "The permutation test needs entities that are never treated, and seen both before and "
            "after an adoption. Use results.pvalues instead."
        )
    difference = own.mean() - np.concatenate(theirs).mean()
    own, pool = own.mean() - pool.mean(), pool - pool.mean()
    if sizes.sum() == 1:
        return float(difference), float(np.mean(np.abs(pool) >= abs(own) * (1 - 1e-12)))
    rng, draws = np.random.default_rng(0), track(range(_PERMUTATIONS), "permutations")
    means = np.array([rng.choice(pool, sizes.sum(), replace=False).mean() for _ in draws])
    return float(difference), float((1 + np.sum(np.abs(means) >= abs(own))) / (1 + len(means)))
