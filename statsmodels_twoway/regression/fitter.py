"""The fit of `TwoWayNonparametricPanel`: its estimate, its covariance and its checks."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..comparators.interactive_model import simpler_model
from ..default.restarts import one_step_refit
from ..estimation.estimate import Estimate
from ..estimation.fixed_effects import two_way_slopes
from ..estimation.geometry import Distances, Proxies
from ..estimation.traits import SmootherTraits
from ..fitting.checks import about_lagged_outcomes, about_skewed_noise, score_checks
from ..fitting.findings import Findings, Inferred, Parts
from ..fitting.fitter import Fitter
from ..fitting.record import Labelled
from ..inference.clustering import period_shocks_pvalue
from ..inference.contrast import contrast
from ..inference.covariance import RESAMPLED, CovarianceRequest
from ..linalg.grids import Array
from ..linalg.threads import threads_for
from ..tuning import TUNING
from . import checks
from .feasibility import about_size
from .plan import Plan, PlanFit
from .presets import Settings
from .specification import SpecificationTest, specification_test_of
from .stability import allow_for_hinging, may_hinge

_LAG_BIAS = (
    "smoothing over time biases its coefficient, by 0.2 to 1 in simulation: the estimate is not "
    "usable"
)
_LAG_BIAS_OF_AVERAGES = (
    "fixed effects bias its coefficient by about −(1 + ρ)/T: unless T is large, the estimate is "
    "not usable"
)
_LAG_REMEDY = "The default proxy and smoother, without a split, correct for that."


class PlanFitter(Fitter[Parts]):
    """What the linear regression shares with the families that are fitted through it."""

    remedy = "Try a less flexible smoother, or fewer factors."
    about_timing = "For a response that builds up, use twf.impulse_response."
    learns_neighbours = True
    settings: Settings

    @cached_property
    def plan(self) -> Plan:
        return Plan.of(self.settings.method, self.panel.problem.data)

    @property
    def settings_are_plain(self) -> bool:
        """Whether the user asked for two-way fixed effects, whatever the panel's size."""
        return SmootherTraits.of(self.settings.method.smoother).is_plain

    @property
    def name(self) -> str:
        return "Two-way FE" if self.plan.is_plain else "Nonparametric"

    @property
    def advice(self) -> str:
        """How to see whether the estimate depends on the tuning."""
        if self.plan.proxy.has_rank or hasattr(self.plan.method.smoother, "flexibility"):
            return "See whether results.sensitivity() settles."
        return "Compare the default estimator."

    def default_request(self) -> CovarianceRequest:
        if self.plan.corrects_lags:
            # The bias of the moment differs by period, which sums by period would take for noise.
            return replace(self.settings.covariance, clusters=("entity",))
        return self.settings.covariance

    def needs_periods(self, findings: Findings[Parts]) -> bool:
        """They are needed if the scores show shocks that a period shares."""
        if self.plan.is_plain:
            return False
        return period_shocks_pvalue(self.linear(findings).estimate) < TUNING.period_shock_level

    def threads(self) -> AbstractContextManager[Any]:
        return threads_for(self.panel.values[0].size, self.plan.has_thin_products)

    def linear(self, findings: Findings[Parts]) -> PlanFit:
        """Return the linear fit behind the findings, on which the checks are made."""
        raise NotImplementedError

    def scored(self, findings: Findings[Parts]) -> Estimate:
        """Return the estimate whose regressors times residuals are the terms of the moment."""
        return self.linear(findings).estimate

    def findings_of(self, found: PlanFit, parts: Parts) -> Findings[Parts]:
        """Gather what the results show of a linear fit."""
        plan, fit = self.plan, found.orthogonal
        heterogeneity = "" if plan.is_plain else "nonparametric"
        findings = Findings(found.estimate, parts, plan.refit, self.name, heterogeneity)
        findings.details = {"Preset": self.settings.preset or "none"} | plan.describe()
        corrections = {"correction": fit.correction} if plan.method.bias_correction else {}
        findings.tuning = fit.tuning | corrections
        findings.frames = {
            f"{side}_proxies": _labelled(fit.proxies, axis)
            for axis, side in enumerate(["entity", "time"])
        }
        if self.panel.seasons:
            findings.details["Seasons"] = f"{self.panel.seasons}, by entity"
        findings.allowances = found.allowances
        if self.settings.method.refresh is None and plan.default and found.described:
            findings.shortcut = partial(one_step_refit, plan.default, fit, found.described)
        findings.residuals = fit.residuals if self.panel.instruments is not None else None
        findings.notes = self._about_design(found.estimate)
        return findings

    def _about_design(self, estimate: Estimate) -> list[str]:
        sample, plan = self.sample, self.plan
        notes = [] if self.settings_are_plain else about_size(self.panel)
        bias = _LAG_BIAS_OF_AVERAGES if plan.is_plain else _LAG_BIAS
        notes += about_lagged_outcomes(sample, estimate, plan.corrects_lags, bias, _LAG_REMEDY)
        if not plan.is_plain:
            notes += checks.about_policy_dummies(sample, estimate)
            notes += checks.about_local_projection(sample)
        return notes

    def check(
        self, findings: Findings[Parts], request: CovarianceRequest, inferred: Inferred, left: Array
    ) -> None:
        super().check(findings, request, inferred, left)
        if self.plan.is_plain:
            return
        found = self.linear(findings)
        estimate, remove = found.estimate, found.orthogonal.transform.of_product
        suspects = checks.all_structure(estimate, left, found.regressors)
        inferred.notes += checks.about_noise(self.sample, left, suspects, self.advice)
        if not self.plan.smoother.is_separate:
            scored = self.scored(findings)
            inferred.checks = score_checks(scored, request, remove, found.as_observed)
        if self.panel.rows.index.steps is not None or not self.panel.rows.index.ordered:
            warned = np.isin(np.arange(len(left)), list(suspects))
            inferred.notes += checks.about_checks(
                self.sample, inferred.checks, warned, self.advice, self.about_timing
            )
        calendar, seasons = self.panel.rows.index.calendar, self.panel.seasons
        if inferred.checks and (cycle := seasons or (calendar.cycle if calendar else 0)):
            scored = self.scored(findings)
            inferred.notes += checks.about_seasons(self.sample, scored, cycle, bool(seasons))
        if self.plan.learns_from_noise:
            inferred.notes += about_skewed_noise(estimate, "This estimator")
        if self.plan.default is not None and may_hinge(estimate):
            refitter, params = self.refitter(findings, None, False), findings.estimate.params
            widen = request.df_correction == "adaptive" and request.kind not in RESAMPLED
            allow_for_hinging(inferred, refitter, params, self.sample.regressors, widen)


class NonparametricFitter(PlanFitter[PlanFit]):
    """Fits the linear `TwoWayNonparametricPanel`."""

    def estimate(self) -> Findings[PlanFit]:
        found = self.plan.fit(self.panel.problem)
        findings, problem = self.findings_of(found, found), self.panel.without_seasons
        if self.plan.is_plain:
            return findings
        if found.described and problem.weights is None and not self.panel.seasons:
            # The basis has already taken the outcome net of that fit.
            findings.fixed_effects = -found.described.basis.mix[0, 1 : len(problem.data.values)]
        else:
            findings.fixed_effects = two_way_slopes(problem)
        return findings

    def linear(self, findings: Findings[PlanFit]) -> PlanFit:
        return findings.parts

    def analytic(self, findings: Findings[PlanFit], request: CovarianceRequest) -> Inferred:
        found = findings.parts.covariance(request, findings.estimate)
        return Inferred(found, {"Df correction": request.df_correction})

    def specification_test(self, against: Any) -> SpecificationTest:
        """See `NonparametricResults.specification_test`."""
        panel, data = self.panel, self.panel.problem.data
        if (
            data.endogenous
            or data.outcome_lags
            or data.within_cells is not None
            or self.plan.method.n_splits > 1
        ):
            raise ValueError(
                "The specification test is for a single fit without instruments, lagged "
                "outcomes or repeated rows. Set the estimators side by side with "
                "compare_estimators."
            )
        name, simple = simpler_model(panel, against)
        difference = contrast(self.plan.fit(panel.problem).orthogonal, simple)
        return specification_test_of(name, panel.sample.regressors, *difference)


def _labelled(found: Sequence[Proxies], axis: int) -> list[Labelled]:
    if len(found) > 1:  # a split learns the entities' proxies twice, then the periods' twice
        found = found[2 * axis : 2 * axis + 2]
    parts = []
    for geometry in (proxies.time if axis else proxies.entity for proxies in found):
        numbered = [f"proxy {number}" for number in range(1, geometry.values.shape[1] + 1)]
        names = None if isinstance(geometry, Distances) else list(geometry.names or numbered)
        parts.append(Labelled(geometry.values, axis, names))
    return parts
