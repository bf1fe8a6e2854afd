"""The estimator of Freeman and Kristensen."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ..comparators.two_way import two_way_slopes
from ..default.restarts import one_step_refit
from ..estimation.estimate import Estimate
from ..estimation.geometry import Distances, Proxies
from ..inference.contrast import contrast
from ..inference.covariance import CovarianceRequest
from ..linalg.grids import Array
from ..linalg.threads import threads_for
from ..messages import seed_of
from ..panel.table import Selection
from ..proxies.catalogue import on_grid
from ..results.estimators import NonparametricResults
from ..results.record import Labelled
from ..results.saving import saveable
from ..results.specification import SpecificationTest, specification_test_of
from ..smoothers.catalogue import smoother_traits
from . import fit_warnings
from .base import PanelModel
from .feasibility import about_size, check_feasible, has_few_periods
from .fitter import Fitter
from .interactive import simpler_model
from .outcome import Inferred, Outcome
from .plan import Plan, PlanFit
from .presets import Settings, resolve
from .seasons import with_seasons
from .sensitivity import sensitivity_grid


class NonparametricFitter(Fitter):
    """Fits `TwoWayNonparametricPanel`."""

    remedy = "Try a less flexible smoother, or fewer factors; results.sensitivity() shows both."
    learns_neighbours = True
    settings: Settings

    @cached_property
    def plan(self) -> Plan:
        return Plan.of(self.settings.method, self.panel.problem.data)

    @property
    def settings_are_plain(self) -> bool:
        """Whether the user asked for two-way fixed effects, whatever the panel's size."""
        return smoother_traits(self.settings.method.smoother).is_plain

    def default_request(self) -> CovarianceRequest:
        request = self.settings.covariance
        # With lags the moment's bias differs by period, which sums by period would take for noise.
        if self.plan.corrects_lags or has_few_periods(self.panel.shape):
            return replace(request, clusters=("entity",))
        return request

    def threads(self) -> AbstractContextManager[Any]:
        return threads_for(self.panel.values[0].size, self.plan.has_thin_products)

    def estimate(self) -> Outcome:
        plan = self.plan
        found = plan.fit(self.panel.problem)
        names = ("Two-way FE", "") if plan.is_plain else ("Nonparametric", "nonparametric")
        fit, outcome = found.orthogonal, Outcome(found.estimate, plan.refit, *names, parts=found)
        outcome.details = {"Preset": self.settings.preset or "none"} | plan.describe()
        outcome.tuning = fit.tuning | (
            {"correction": fit.correction} if plan.method.bias_correction else {}
        )
        outcome.frames = {
            f"{side}_proxies": _labelled(fit.proxies, axis)
            for axis, side in enumerate(["entity", "time"])
        }
        if self.panel.seasons:
            outcome.details["Seasons"] = f"{self.panel.seasons}, by entity"
        if not plan.is_plain:
            is_whole = found.described and self.panel.mask is None and not self.panel.seasons
            centred = found.regressors.centred if is_whole else None
            outcome.fixed_effects = two_way_slopes(self.panel.without_seasons, centred)
        outcome.allowances = found.allowances
        if self.settings.method.refresh is None and plan.default and found.described:
            outcome.shortcut = partial(one_step_refit, plan.default, fit, found.described)
        outcome.residuals = fit.residuals if self.panel.instruments is not None else None
        outcome.notes = self._about_design(found.estimate)
        return outcome

    def _about_design(self, estimate: Estimate) -> list[str]:
        sample, plan = self.sample, self.plan
        notes = [] if self.settings_are_plain else about_size(self.panel)
        bias = (
            "smoothing over time biases its coefficient, by 0.2 to 1 in simulation: the estimate "
            "is not usable"
        )
        if plan.is_plain:
            bias = (
                "fixed effects bias its coefficient by about −(1 + ρ)/T: unless T is large, the "
                "estimate is not usable"
            )
        remedy = "The default proxy and smoother, without a split, correct for that."
        notes += fit_warnings.about_lagged_outcomes(
            sample, estimate, plan.corrects_lags, bias, remedy
        )
        return (
            notes if plan.is_plain else notes + fit_warnings.about_policy_dummies(sample, estimate)
        )

    def analytic(self, outcome: Outcome, request: CovarianceRequest) -> Inferred:
        found = outcome.parts.covariance(request, outcome.estimate)
        return Inferred(found, {"Df correction": request.df_correction})

    def check(
        self, outcome: Outcome, request: CovarianceRequest, inferred: Inferred, left: Array
    ) -> None:
        if self.plan.is_plain:
            return
        found: PlanFit = outcome.parts
        estimate, remove = outcome.estimate, found.orthogonal.transform.of_product
        inferred.notes += fit_warnings.about_noise(self.sample, estimate, left, found.regressors)
        as_observed = found.regressors if estimate.mask is None else None
        inferred.checks = fit_warnings.score_checks(estimate, request, remove, as_observed)
        if self.panel.rows.index.steps is not None:
            inferred.notes += fit_warnings.about_checks(self.sample, inferred.checks)
        errors = np.sqrt(np.diag(inferred.covariance.matrix))
        inferred.notes += fit_warnings.about_difference(self.sample, outcome, errors, left)

    def sensitivity(self, results: NonparametricResults, *arguments: Any) -> pd.DataFrame:
        """See `NonparametricResults.sensitivity`."""
        return sensitivity_grid(results, self.plan, *arguments)

    def specification_test(self, against: Any) -> SpecificationTest:
        """See `NonparametricResults.specification_test`."""
        panel, data = self.panel, self.panel.problem.data
        if data.endogenous or data.outcome_lags or self.plan.method.n_splits > 1:
            raise ValueError(
                "The specification test is for a single fit without instruments or lagged "
                "outcomes. Set the estimators side by side with compare_estimators."
            )
        name, simple = simpler_model(panel, against)
        difference = contrast(self.plan.fit(panel.problem).orthogonal, simple)
        return specification_test_of(name, panel.sample.regressors, *difference)


@saveable
class TwoWayNonparametricPanel(PanelModel):
    """Y = Xβ + g(α, γ) + ε, with g unknown and the effects α and γ unobserved.

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the regressors, with an (entity, time) MultiIndex.
    proxy : {"eigenfunction", "pseudo-distance", "moments"} or a proxy, optional
        What says which entities, and which periods, are alike.
    smoother : str or a smoother, optional
        What turns that into weights: "ridge" (the default), "additive", "kernel",
        "multi-index", "series", "kmeans", "pairs" or "average".
    split : {None, "smoother", "standard"}
        Learn each quarter's weights from the rest of the panel (the paper's Theorems 3 and 2).
    n_splits : int, default 1
        Take the median over this many random halvings, and add their spread to the errors.
    preset : str, optional
        "paper", "paper-appendix", "double-factor", "beyhum-mugnier" or "freeman-weidner": a
        proxy, a smoother and a covariance. Explicit arguments win.
    refresh : int or True, optional
        How often to rebuild the proxies from the new Y − Xβ̂; True repeats until β̂ settles.
        With the default proxies: once, or not at all if 1/N + 1/T is under 1/150, or three
        times with a lagged outcome. With others, never.
    bias_correction : bool, optional
        Guard against weak factors, by taking proxies from the regressors too, and correct the
        bias from lagged outcomes. Both are extensions. On by default where they apply: the
        default proxy and smoother, without a split.
    absorb : str or list, optional
        Further effects to remove: columns, or their combinations such as ``"region:year"``.
    trend : int, default 0
        Give each entity a polynomial trend of this degree, in calendar time.
    seasons : int or False, optional
        Give each entity its own seasonal pattern, with so many periods in a cycle. By default the
        default estimator does that if the calendar has quarters, months, weeks or days, and a test
        finds such patterns. False turns that off.
    weights : str, Series or array_like, optional
        Regression weights. They enter the final regression and the covariance, not the proxies
        or the smoother.
    subset : array_like, optional
        True or False for each row, or index labels.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    drop_absorbed : bool, default False
        Drop absorbed and collinear regressors with a warning, instead of raising.
    random_state : int, default 0
        Seeds the halves of a split and the starts of k-means. Nothing else is random.

    Notes
    -----
    With weights W₁ over entities and W₂ over periods, each variable Z becomes
    Ž = (I − W₁) Z (I − W₂)′, and β̂ = (Σ X̌ X̌′)⁻¹ Σ X̌ Y̌, or two-stage least squares if the
    formula has instruments. Apart from lags of the outcome, X must be strictly exogenous.
    """

    _results_class = NonparametricResults
    _fitter_class = NonparametricFitter
    _settings: Settings

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        proxy: Any = None,
        smoother: Any = None,
        split: str | None = None,
        n_splits: int = 1,
        preset: str | None = None,
        refresh: int | bool | None = None,
        bias_correction: bool | None = None,
        absorb: Any = None,
        trend: int = 0,
        seasons: int | bool | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        random_state: Any = 0,
        **unknown: Any,
    ) -> None:
        selection = Selection(weights, subset, missing, drop_absorbed, absorb, trend)
        panel = self._read(endog, exog, "twoway", 8 if split else 2, selection, unknown)
        settings = resolve(
            min(panel.shape),
            preset=preset,
            proxy=on_grid(proxy, panel.per_label),
            smoother=smoother,
            split=split,
            n_splits=n_splits,
            refresh=refresh,
            bias_correction=bias_correction,
            random_state=seed_of(random_state),
        )
        check_feasible(settings.method, panel)
        self._attach(with_seasons(panel, settings.method, seasons), settings)


def _labelled(found: Sequence[Proxies], axis: int) -> list[Labelled]:
    if len(found) > 1:  # a split learns the entities' proxies twice, then the periods' twice
        found = found[2 * axis : 2 * axis + 2]
    parts = []
    for geometry in (proxies.time if axis else proxies.entity for proxies in found):
        numbered = [f"proxy {number}" for number in range(1, geometry.values.shape[1] + 1)]
        names = None if isinstance(geometry, Distances) else list(geometry.names or numbered)
        parts.append(Labelled(geometry.values, axis, names))
    return parts
