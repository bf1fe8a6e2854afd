"""The estimator of Freeman and Kristensen."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages import seed_of, track
from .._parallel import threads_for
from ..default import constants
from ..default.errors import Adaptation
from ..default.feedback import REFRESH_ABOVE, feedback
from ..estimation.contrast import contrast
from ..estimation.covariance import Covariance, CovarianceRequest, covariance
from ..estimation.estimate import Estimate
from ..estimation.orthogonal import Method, OrthogonalFit, fit_orthogonal
from ..estimation.problem import Problem
from ..estimation.repeated import median_covariance, median_estimate
from ..estimation.residuals import TwoWayResidual
from ..estimation.splitting import SplitResidual
from ..panel.table import Selection
from ..proxies import (
    Distances,
    EigenfunctionProxy,
    ObservedProxy,
    Proxies,
)
from ..results.estimators import NonparametricResults
from ..results.record import Labelled
from ..results.saving import saveable
from ..results.specification import SpecificationTest
from ..smoothers import AverageSmoother, RidgeSmoother
from . import trust
from .base import PanelModel
from .feasibility import check_feasible, warn_if_thin
from .interactive import simpler_model
from .outcome import Inferred, Outcome
from .presets import Settings, name_of, resolve
from .restarts import drift, one_step_refit
from .sensitivity import sensitivity_grid

_SMALLEST = 4


class _Parts(NamedTuple):
    splits: list[Estimate]
    transform: TwoWayResidual | SplitResidual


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
    _remedy = "Try a less flexible smoother, or fewer factors; results.sensitivity() shows both."
    _learns_neighbours = True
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
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        random_state: Any = 0,
        **unknown: Any,
    ) -> None:
        selection = Selection(weights, subset, missing, drop_absorbed, absorb, trend)
        panel = self._read(endog, exog, "twoway", _SMALLEST * (1 + bool(split)), selection, unknown)
        if isinstance(proxy, ObservedProxy):
            proxy = ObservedProxy(panel.per_label(proxy.entity, 0), panel.per_label(proxy.time, 1))
        settings = resolve(
            min(panel.shape),
            preset=preset,
            proxy=proxy,
            smoother=smoother,
            split=split,
            n_splits=n_splits,
            refresh=refresh,
            bias_correction=bias_correction,
            random_state=seed_of(random_state),
        )
        check_feasible(settings.method, panel)
        self._attach(panel, settings)

    def _default_request(self) -> CovarianceRequest:
        if self._panel.problem.data.outcome_lags and self._settings.method.bias_correction:
            # The bias of the moment differs by period, which sums by period would take for noise.
            return replace(self._settings.covariance, clusters=("entity",))
        return self._settings.covariance

    @property
    def _method(self) -> Method:
        """The settings' method, with the number of passes that this panel needs."""
        method, data = self._settings.method, self._panel.problem.data
        if method.refresh is not None:
            return method
        if data.outcome_lags and method.bias_correction:
            return replace(method, refresh=constants.START_ROUNDS)
        return replace(method, refresh=int(sum(1 / size for size in data.shape) > REFRESH_ABOVE))

    @property
    def _is_plain(self) -> bool:
        return isinstance(self._settings.method.smoother, AverageSmoother)

    def _threads(self) -> AbstractContextManager[Any]:
        method = self._settings.method
        thin = isinstance(method.proxy, EigenfunctionProxy) and isinstance(
            method.smoother, RidgeSmoother
        )
        return threads_for(self._panel.values[0].size, thin and method.split is None)

    def _estimate(self) -> Outcome:
        panel, method = self._panel, self._method
        fits = _fit_each_split(method, panel.problem)
        estimate, central = median_estimate([each.estimate for each in fits])
        fit, dynamic = (
            fits[central],
            method.bias_correction and bool(estimate.problem.data.outcome_lags),
        )
        corrections = ["proxies from X"] * method.bias_correction + ["lags"] * dynamic
        details = {
            "Preset": self._settings.preset or "none",
            "Proxy": name_of(method.proxy),
            "Smoother": name_of(method.smoother),
            "Split": f"{method.split}, median of {len(fits)}"
            if fits[1:]
            else method.split or "none",
            "Bias correction": ", ".join(corrections) or "none",
        }
        heterogeneity = "" if self._is_plain else "nonparametric"
        outcome = Outcome(
            estimate, partial(_refit, method), "Nonparametric", heterogeneity, details
        )
        outcome.tuning = fit.tuning | (
            {"correction": fit.correction} if method.bias_correction else {}
        )
        outcome.frames = {
            f"{side}_proxies": _labelled(fit.proxies, axis)
            for axis, side in enumerate(["entity", "time"])
        }
        outcome.adaptation = adaptation_of(fit)
        if self._settings.method.refresh is None:
            outcome.shortcut = partial(one_step_refit, method, estimate, fit.proxies[0])
        outcome.residuals = fit.residuals if panel.instruments is not None else None
        outcome.parts = _Parts([each.estimate for each in fits], fit.transform)
        outcome.notes = self._about_design(estimate, dynamic)
        return outcome

    def _about_design(self, estimate: Estimate, dynamic: bool) -> list[str]:
        sample, notes = self._sample, warn_if_thin(self._panel, self._is_plain)
        bias = (
            "smoothing over time biases its coefficient, by 0.2 to 1 in simulation: the estimate "
            "is not usable"
        )
        if self._is_plain:
            bias = (
                "fixed effects bias its coefficient by about −(1 + ρ)/T: unless T is large, the "
                "estimate is not usable"
            )
        remedy = "The default proxy and smoother, without a split, correct for that."
        notes += trust.about_lagged_outcomes(sample, estimate, dynamic, bias, remedy)
        return notes if self._is_plain else notes + trust.about_policy_dummies(sample, estimate)

    def _analytic(self, outcome: Outcome, request: CovarianceRequest) -> Inferred:
        found = _covariance(outcome.estimate, outcome.parts.splits, request, outcome.adaptation)
        return Inferred(found, {"Df correction": request.df_correction})

    def _check(
        self, outcome: Outcome, request: CovarianceRequest, inferred: Inferred, left: Array
    ) -> None:
        if not self._is_plain:
            inferred.notes += trust.about_noise(self._sample, outcome.estimate, left)
            inferred.checks = trust.score_checks(
                outcome.estimate, request, outcome.parts.transform.of_product
            )
            if self._panel.rows.index.steps is not None:
                inferred.notes += trust.about_checks(self._sample, inferred.checks)

    def _sensitivity(self, results: NonparametricResults, *arguments: Any) -> pd.DataFrame:
        return sensitivity_grid(results, self._method, _fit_with_errors, *arguments)

    def _specification_test(self, against: Any) -> SpecificationTest:
        panel, method = self._panel, self._method
        if panel.instruments is not None or panel.problem.data.outcome_lags or method.n_splits > 1:
            raise ValueError(
                "The specification test is for a single fit without instruments or lagged "
                "outcomes. Set the estimators side by side with compare_estimators."
            )
        name, simple = simpler_model(panel, against)
        fit = fit_orthogonal(panel.problem, method)
        return SpecificationTest._of(name, panel.sample.regressors, *contrast(fit, simple))


def _fit_each_split(method: Method, problem: Problem) -> list[OrthogonalFit]:
    others = np.random.default_rng(method.random_state).integers(2**32, size=method.n_splits - 1)
    seeds = [method.random_state, *others.tolist()]
    return [
        fit_orthogonal(problem, replace(method, random_state=seed))
        for seed in (track(seeds, "splits") if seeds[1:] else seeds)
    ]


def _refit(method: Method, problem: Problem) -> Estimate:
    return median_estimate([fit.estimate for fit in _fit_each_split(method, problem)])[0]


def _fit_with_errors(
    problem: Problem, request: CovarianceRequest, method: Method
) -> tuple[Estimate, Covariance]:
    fits = _fit_each_split(method, problem)
    each = [fit.estimate for fit in fits]
    estimate, central = median_estimate(each)
    return estimate, _covariance(estimate, each, request, adaptation_of(fits[central]))


def _covariance(
    estimate: Estimate,
    each: list[Estimate],
    request: CovarianceRequest,
    adaptation: Adaptation | None,
) -> Covariance:
    found = [covariance(part, request, adaptation) for part in each]
    return median_covariance(estimate, each, found) if each[1:] else found[0]


def adaptation_of(fit: OrthogonalFit) -> Adaptation | None:
    """Describe the weights to the covariance. Those of a split never see their own block."""
    transform, df = fit.transform, fit.estimate.effective_df
    if abs(df.entity - 1) + abs(df.time - 1) < 1e-9:  # plain averaging adapts to nothing
        return None
    if not isinstance(transform, TwoWayResidual):
        return Adaptation()
    sides = transform.entity, transform.time
    share = partial(feedback, fit.proxies[0], [side.apply for side in sides])
    roots = sides[0].square_root(), sides[1].square_root()
    return Adaptation(roots, share, drift(fit.method, fit.estimate))


def _labelled(found: Sequence[Proxies], axis: int) -> list[Labelled]:
    if len(found) > 1:  # a split learns the entities' proxies twice, then the periods' twice
        found = found[2 * axis : 2 * axis + 2]
    parts = []
    for geometry in (proxies.time if axis else proxies.entity for proxies in found):
        numbered = [f"proxy {number}" for number in range(1, geometry.values.shape[1] + 1)]
        names = None if isinstance(geometry, Distances) else list(geometry.names or numbered)
        parts.append(Labelled(geometry.values, axis, names))
    return parts
