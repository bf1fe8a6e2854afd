"""What the covariance must allow for, because the weights were fitted to the same data."""

from __future__ import annotations

from functools import partial

from ..estimation.orthogonal import OrthogonalFit
from ..estimation.residuals import TwoWayResidual
from ..inference.allowances import Allowances
from .feedback import feedback
from .fit import DefaultOptions
from .regressors import Regressors, describe_regressors
from .restarts import drift


def allowances_for(
    fit: OrthogonalFit, options: DefaultOptions | None, described: Regressors | None
) -> Allowances | None:
    """Return the leverage, feedback and drift of a fit; None if its weights are plain averages.

    `options` and `described` are given if the fit is the default's.
    """
    estimate, sides = fit.estimate, fit.transform.sides
    if abs(estimate.effective_df.entity - 1) + abs(estimate.effective_df.time - 1) < 1e-9:
        return None
    # The weights of a sample split never see their own block, and separate first steps have none.
    if not isinstance(fit.transform, TwoWayResidual):
        return Allowances()
    share = partial(feedback, fit.proxies[0], [side.apply for side in sides])
    roots = sides[0].square_root(), sides[1].square_root()
    if options is None or described is None:
        return Allowances(roots, share)
    if estimate.mask is not None:  # a provisional fill can make a regressor look noisy
        described = describe_regressors(estimate.problem.net_of_absorbed, basis=described.basis)
    return Allowances(roots, share, drift(options, estimate, described))
