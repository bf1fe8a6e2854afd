"""Whether the estimate of a short panel hinges on one of its periods."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..estimation.estimate import Estimate
from ..estimation.fixed_effects import regressor_gram
from ..exceptions import IdentificationWarning
from ..fitting.findings import Inferred
from ..inference.clustering import has_few_periods
from ..inference.distributions import critical_f
from ..inference.matrices import ratios
from ..inference.resampling import Refitter
from ..linalg.grids import Array, inverse
from ..messages import warn
from ..tuning import TUNING


def may_hinge(estimate: Estimate) -> bool:
    """Say whether the panel is short, and the fit leaves little of some combination of X."""
    problem, data = estimate.problem, estimate.problem.data
    if not (data.ordered and has_few_periods(data.shape)) or data.endogenous or data.outcome_lags:
        return False
    left = ratios(estimate.gram, regressor_gram(problem))[0][0]
    return data.shape[1] > TUNING.fewest_for_factors and left < TUNING.thin_variation


def allow_for_hinging(
    inferred: Inferred, refitter: Refitter, params: Array, names: list[str], widen: bool
) -> None:
    """Fit again without each period; warn if that takes β̂ out of its own confidence region.

    So few periods settle the weights only roughly, and errors at fixed weights miss that. With
    `widen`, the covariance of those estimates is added to the fit's own.
    """
    moves = refitter.leaving_out(1, np.arange(refitter.problem.data.shape[1])) - params
    moves, found = moves[np.isfinite(moves).all(axis=1)], inferred.covariance
    distances = np.einsum("tk,kl,tl->t", moves, inverse(found.matrix), moves) / len(params)
    if distances.max(initial=0.0) <= critical_f(TUNING.check_level, len(params), found.df):
        return
    worst = int((np.abs(moves).max(axis=0) / np.sqrt(np.diag(found.matrix))).argmax())
    estimates = params[worst] + moves[:, worst]
    if widen:
        moves = moves - moves.mean(axis=0)
        inferred.covariance = replace(found, matrix=found.matrix + moves.T @ moves / len(moves))
    message = (
        f"The estimate hinges on single periods. As each is left out in turn, the coefficient of "
        f"{names[worst]} runs from {estimates.min():.3g} to {estimates.max():.3g}. "
        + "The errors were widened by that spread. " * widen
        + "Report the range; see results.leave_one_out('time')."
    )
    inferred.notes.append(warn(message, IdentificationWarning))
