"""What the default's standard errors need to know about weights that were fitted to the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .._arrays import Array, PanelArrays
from .._geometry import Proxies
from ..default.errors import Adaptation
from ..default.exogenous import exogenous_variables
from ..default.feedback import feedback
from ..default.proxies import weighted_proxies
from ..estimation.orthogonal import OrthogonalFit, fit_orthogonal
from ..estimation.residuals import TwoWayResidual
from ..proxies import EigenfunctionProxy


@dataclass(frozen=True)
class _Restarted:
    """The default's proxies, with `start` in place of the first step."""

    start: Array
    rank: int
    joint: bool

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        return weighted_proxies(data, params, self.rank, self.joint, self.start)


def adaptation_of(fit: OrthogonalFit) -> Adaptation | None:
    """Describe the weights to the covariance. Those of a split never see their own block."""
    transform, df = fit.transform, fit.estimate.effective_df
    if abs(df.entity - 1) + abs(df.time - 1) < 1e-9:  # plain averaging adapts to nothing
        return None
    if not isinstance(transform, TwoWayResidual):
        return Adaptation((None, None), 0.0)
    sides = transform.entity, transform.time
    share = feedback(fit.proxies[0], [side.apply for side in sides])
    return Adaptation((sides[0].square_root(), sides[1].square_root()), share, drift(fit))


def drift(fit: OrthogonalFit) -> Array | None:
    """Return how far β̂ moves when it takes the place of the first step, if that can matter.

    The refresh keeps the first step's coefficient of a regressor without a full noise floor. On
    real panels up to half of its error reaches β̂, and the residuals do not show that.
    """
    proxy, estimate = fit.method.proxy, fit.estimate
    if not isinstance(proxy, EigenfunctionProxy) or proxy.n_proxies is not None:
        return None
    variables = exogenous_variables(estimate.problem.net_of_known, 0)
    if all(x.floor == 1 for x in variables if x.position <= len(estimate.params)):
        return None
    restarted = _Restarted(estimate.params, fit.tuning["factors"], proxy.source != "residual")
    again = fit_orthogonal(estimate.problem, replace(fit.method, proxy=restarted, refresh=0))
    return again.estimate.params - estimate.params
