"""The rivals of the default imputation: additive effects, and a factor model by least squares."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..comparators.interactive import interactive_estimate
from ..estimation.absorbed_fit import free_terms
from ..estimation.estimate import Estimate
from ..estimation.fixed_effects import two_way_estimate
from ..estimation.problem import Problem
from ..factors.least_squares import fit_factor_model
from ..linalg.grids import Array
from ..linalg.regressions import RowRegression
from .assignment import Assignment
from .donors import Donors
from .forecast import Forecast
from .patterns import Patterns
from .tuning import POLICY


def factor_sample(cells: Assignment, rank: int) -> Array | None:
    """Flag the never-treated entities, if they are enough in every period."""
    never = ~cells.ever_treated
    fewest = cells.untreated[never].sum(axis=0).min()
    return never if fewest >= rank + POLICY.least_donors else None


def fit_factors(controls: Problem, cells: Assignment, rank: int) -> tuple[Estimate, Array]:
    """Fit the untreated cells with `rank` factors; return the fit, and its g in every cell.

    As in Xu (2017) the factors come from the entities that are never treated, if those suffice:
    least squares on a panel with a missing corner need not have a minimum.

    References
    ----------
    Xu (2017), Generalized synthetic control method, Political Analysis.
    """
    data = controls.data
    if data.within_cells is not None and len(data.x):  # rows within cells tell β, additive or not
        additive = two_way_estimate(controls)
        net = replace(data, values=data.residual(additive.params)[None], within_cells=None)
        return additive, fit_factors(replace(controls, data=net), cells, rank)[1]
    never = factor_sample(cells, rank) if rank else None
    sample = controls if never is None else controls.take(np.flatnonzero(never), 0)
    values = sample.data.values
    search = partial(
        fit_factor_model, rank=rank, weights=sample.cell_weights, absorbed=sample.absorbed
    )
    if len(values) > 1:
        fit = search(values)
    else:  # the search needs a regressor; one that is zero changes nothing
        fit = replace(search(np.concatenate([values, 0 * values]), n_starts=1), params=np.empty(0))
    estimate = interactive_estimate(sample, fit)
    if never is None:
        return estimate, estimate.effects
    by_period = (estimate.effects - fit.loadings @ fit.factors.T).mean(axis=0)
    rest = controls.data.residual(fit.params) - by_period
    basis = np.linalg.qr(np.column_stack([free_terms(controls), fit.factors]))[0]
    return estimate, by_period + rest - RowRegression(basis, controls.cell_weights).residual(rest)


def cross_validated_rank(donors: Donors, cells: Assignment) -> int:
    """Return the number of factors that best predicts held-out donors in the treated periods.

    Each fold of donors is given the treated entities' histories, and is forecast with factors
    from the other folds. A further factor must lower the mean squared error by a notable share.
    """
    n_periods, n_free = donors.candidates.contrasts.free.shape
    histories = cells.untreated[cells.ever_treated]
    spare = histories.sum(axis=1) - n_free - 1
    most = int(max(min(np.median(spare), donors.count // 3, POLICY.most_factors), 0))
    patterns, losses = Patterns(histories[spare >= min(most, spare.max())]), np.zeros(most + 1)
    for rank in range(most + 1):
        for fold in replace(donors, rank=rank).folds():
            errors = Forecast.of(fold.covariance, patterns).error_covariances
            errors = errors.around(fold.spread)
            losses[rank] += len(fold.members) * errors.traces(np.eye(n_periods)).sum()
    return int(np.argmin(losses * (1 + POLICY.gain_per_factor) ** np.arange(most + 1)))
