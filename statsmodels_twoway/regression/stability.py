"""Whether the estimate of a short panel hinges on one of its periods."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..estimation.estimate import Estimate
from ..estimation.fixed_effects import regressor_gram
from ..exceptions import IdentificationWarning
from ..fitting.findings import Findings
from ..inference.clustering import has_few_periods
from ..inference.distributions import critical_f
from ..inference.matrices import Covariance, ratios
from ..inference.resampling import Refitter
from ..linalg.grids import inverse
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
    findings: Findings[Any], found: Covariance, refitter: Refitter, names: list[str], widen: bool
) -> Covariance:
    """Fit again without each period; warn if that takes β̂ out of its own confidence region.

    So few periods settle the weights only roughly, and errors at fixed weights miss that. With
    `widen`, the covariance of those estimates is added to the fit's own.
    """
    params = findings.estimate.params
    moves = refitter.leaving_out(1, np.arange(refitter.problem.data.shape[1])) - params
    moves = moves[np.isfinite(moves).all(axis=1)]
    distances = np.einsum("tk,kl,tl->t", moves, inverse(found.matrix), moves) / len(params)
    if distances.max(initial=0.0) <= critical_f(TUNING.check_level, len(params), found.df):
        return found
    worst = int((np.abs(moves).max(axis=0) / np.sqrt(np.diag(found.matrix))).argmax())
    estimates = params[worst] + moves[:, worst]
    if widen:
        moves = moves - moves.mean(axis=0)
        found = replace(found, matrix=found.matrix + moves.T @ moves / len(moves))
    message = (
        f"The estimate hinges on single periods. As each is left out in turn, the coefficient of "
        f"{names[worst]} runs from {estimates.min():.3g} to {estimates.max():.3g}. "
        + "The errors were widened by that spread. " * widen
        + "Report the range; see results.leave_one_out('time')."
    )
    findings.notes.append(warn(message, IdentificationWarning))
    return found
