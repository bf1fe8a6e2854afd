"""What the covariance must allow for, because the weights were fitted to the same data."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from ..estimation.orthogonal import Method, OrthogonalFit, fit_orthogonal
from ..estimation.residuals import TwoWayResidual
from ..inference.allowances import Allowances
from ..linalg.grids import Array
from .feedback import feedback
from .proxies import SpectralProxies
from .regressors import Regressors, as_observed


def allowances_for(fit: OrthogonalFit, method: Method) -> Allowances | None:
    """Return the leverage, feedback and drift of a fit; None if its weights are plain averages."""
    if abs(fit.effective_df.entity - 1) + abs(fit.effective_df.time - 1) < 1e-9:
        return None
    # The weights of a sample split never see their own block, and separate first steps have none.
    if not isinstance(fit.transform, TwoWayResidual):
        return Allowances()
    entity, time = fit.transform.sides
    roots = entity.square_root(), time.square_root()
    (proxies,) = fit.proxies
    if not isinstance(proxies, SpectralProxies):
        return Allowances(roots)
    share = partial(feedback, proxies, [entity.apply, time.apply])
    return Allowances(roots, share, _drift(fit, method, proxies.regressors))


def _drift(fit: OrthogonalFit, method: Method, regressors: Regressors) -> Array | None:
    """Return how far β̂ moves when the fit is restarted from it; None if that cannot matter.

    The refresh keeps the first step's coefficient of a regressor without a full noise floor. On
    real panels up to half of its error reaches β̂, and the residuals do not show that.
    """
    if as_observed(fit.problem, regressors).all_noisy:
        return None
    return fit_orthogonal(fit.problem, replace(method, refresh=0), fit.params).params - fit.params
