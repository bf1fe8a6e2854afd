"""The options of a nonparametric model, resolved once into a way to fit it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..default.allowances import allowances_for
from ..default.fit import DefaultOptions, fit_default, usual_refreshes
from ..default.regressors import Regressors, as_written
from ..estimation.data import PanelArrays
from ..estimation.estimate import Estimate
from ..estimation.orthogonal import Method, OrthogonalFit, fit_orthogonal
from ..estimation.passes import completed
from ..estimation.problem import Problem
from ..estimation.separate import fit_separately
from ..estimation.splitting import fit_split
from ..estimation.traits import ProxyTraits, SmootherTraits
from ..inference.allowances import Allowances
from ..inference.covariance import CovarianceRequest
from ..inference.matrices import Covariance
from ..inference.rows import row_covariance
from ..inference.split_medians import median_covariance, median_estimate
from ..messages import track
from ..proxies import MomentProxy
from ..smoothers import AverageSmoother
from ..tuning import TUNING


@dataclass(frozen=True)
class Plan:
    """How to fit one panel, and any part of it.

    Attributes
    ----------
    method : Method
        With the number of refreshes that this panel needs.
    default : DefaultOptions or None
        Given if the proxies are the default's, so that `fit_default` does the work.
    """

    method: Method
    default: DefaultOptions | None
    proxy: ProxyTraits
    smoother: SmootherTraits
    corrects_lags: bool

    @classmethod
    def of(cls, method: Method, data: PanelArrays) -> Plan:
        """Resolve a method for a panel."""
        if min(data.shape) < TUNING.fewest_for_factors:
            method = Method(MomentProxy(), AverageSmoother())
        proxy, smoother = ProxyTraits.of(method.proxy), SmootherTraits.of(method.smoother)
        corrects_lags = method.bias_correction and bool(data.outcome_lags)
        if method.refresh is None:
            method = replace(method, refresh=usual_refreshes(data.shape, corrects_lags))
        default = None
        if proxy.is_default and method.split is None and not smoother.is_separate:
            own: Any = method.proxy
            steps: dict[str, Any] = {
                "ridge" if smoother.is_default else "smoother": method.smoother
            }
            joint = own.source != "residual"
            default = DefaultOptions(method.refresh, corrects_lags, own.n_factors, joint, **steps)
        return cls(method, default, proxy, smoother, corrects_lags)

    @property
    def is_plain(self) -> bool:
        """Whether the estimator is two-way fixed effects."""
        return self.smoother.is_plain

    @property
    def learns_from_noise(self) -> bool:
        """Whether its weights follow the outcome's own noise, with no allowance for skewness."""
        is_guarded = self.default is not None and self.smoother.is_ridge
        return not (is_guarded or self.method.split or self.proxy.name == "observed")

    @property
    def has_thin_products(self) -> bool:
        """Whether its matrix products are too thin for BLAS to share among threads."""
        return self.proxy.has_rank and self.smoother.is_ridge and self.method.split is None

    def describe(self) -> dict[str, str]:
        """Return the plan's lines of the summary."""
        method = self.method
        joint = method.bias_correction and getattr(method.proxy, "source", None) != "residual"
        corrections = ["proxies from X"] * joint + ["lags"] * self.corrects_lags
        medians = f", median of {method.n_splits}" * (method.n_splits > 1)
        return {
            "Proxy": self.proxy.name if self.smoother.needs_proxies else "none",
            "Smoother": self.smoother.name,
            "Split": (method.split or "none") + medians,
            "Bias correction": ", ".join(corrections) or "none",
            **({"First steps": "one for each variable"} if self.smoother.is_separate else {}),
        }

    def fit(self, problem: Problem) -> PlanFit:
        """Estimate the coefficients."""
        method = self.method
        if self.default is not None:
            fit, described = fit_default(problem, self.default)
            return PlanFit(self, fit.estimate, fit, [fit.estimate], described)
        if method.split is None:
            fit = (fit_separately if self.smoother.is_separate else fit_orthogonal)(problem, method)
            return PlanFit(self, fit.estimate, fit, [fit.estimate])
        rng = np.random.default_rng(method.random_state)
        seeds = [method.random_state, *rng.integers(2**32, size=method.n_splits - 1).tolist()]
        fits = [
            fit_split(problem, replace(method, random_state=seed))
            for seed in (track(seeds, "splits") if seeds[1:] else seeds)
        ]
        estimate, central = median_estimate([fit.estimate for fit in fits])
        return PlanFit(self, estimate, fits[central], [fit.estimate for fit in fits])

    def refit(self, problem: Problem) -> Estimate:
        """Return the estimate alone, as resampling needs."""
        return self.fit(problem).estimate


@dataclass(frozen=True)
class PlanFit:
    """What a plan found.

    Attributes
    ----------
    estimate : Estimate
        Over several sample splits, their median.
    orthogonal : OrthogonalFit
        The fit behind it, or that of the split nearest to it.
    splits : list of Estimate
        That of each split; just one if there is none.
    described : Regressors or None
        What the default learnt about the regressors, if it did the fit.
    """

    plan: Plan
    estimate: Estimate
    orthogonal: OrthogonalFit
    splits: list[Estimate]
    described: Regressors | None = None

    @cached_property
    def as_observed(self) -> Regressors:
        """The factors of the user's own regressors, with additive effects in any holes."""
        data = self.estimate.problem.net_of_absorbed
        if self.described is not None and len(data.stack) == 2 and data.mask is None:
            return self.described  # nothing was mixed or filled
        return as_written(data, self.described)

    @property
    def regressors(self) -> Regressors:
        """Those with the holes completed, if some regressor may be all structure."""
        data = self.estimate.problem.net_of_absorbed
        if data.mask is None or (self.described is not None and self.described.all_noisy):
            return self.as_observed
        return as_written(completed(data, np.eye(len(data.stack))), None)

    @cached_property
    def allowances(self) -> Allowances | None:
        """What the covariance must allow for."""
        return allowances_for(self.orthogonal, self.plan.default, self.described)

    def covariance(self, request: CovarianceRequest, estimate: Estimate) -> Covariance:
        """Return the covariance of `estimate`, which is this fit's own or a saved copy of it."""
        found = [row_covariance(split, request, self.allowances) for split in self.splits]
        return median_covariance(estimate, self.splits, found) if self.splits[1:] else found[0]
