"""Common correlated effects (Pesaran 2006)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..estimation.estimate import Estimate
from ..estimation.problem import Problem
from ..exceptions import CovarianceWarning, DroppedDataWarning
from ..fitting import checks
from ..fitting.findings import Findings
from ..fitting.fitter import Fitter
from ..fitting.record import Labelled
from ..inference.covariance import CovarianceRequest, covariance
from ..inference.matrices import Covariance
from ..linalg.grids import Array
from ..messages import check_choice, check_count, counted, warn
from ..model import PanelModel
from ..output.results import TwoWayResults
from ..output.saving import saveable
from ..panel.panel import Panel
from ..panel.table import Selection
from .common_effects import EntityRegressions
from .results import CommonEffectsResults

_SMALLEST = 3


class CommonEffectsFitter(Fitter[EntityRegressions]):
    """Fits `CommonCorrelatedEffects`."""

    remedy = "Use fewer regressors or more periods: each regressor adds a control to every entity."
    name = "CCE"
    settings: dict[str, Any]

    def default_request(self) -> CovarianceRequest:
        if self.sample.instruments:
            return CovarianceRequest(clusters=("entity",))
        return CovarianceRequest("pesaran")

    def estimate(self) -> Findings[EntityRegressions]:
        panel, kind = self.panel, self.settings["estimator"]
        regressions = EntityRegressions.of(panel.problem)
        notes, lags = [], self.settings.get("mean_lags", 0)
        if kind == "mean-group" and regressions.identified.sum() < 2:
            cause = self._unidentified(regressions)
            raise ValueError(f"The panel is too small. {cause}. Use estimator='pooled'.")
        if kind == "mean-group" and not regressions.identified.all():
            message = f"{self._unidentified(regressions)}. They were dropped from the mean."
            notes.append(warn(message, DroppedDataWarning))
        estimate = _combine(kind, regressions)
        bias = "each entity's controls bias its coefficient downwards, by a multiple of 1/T"
        remedy = "" if lags else "Without mean_lags the estimate is not usable; pass mean_lags=3. "
        remedy += "twf.twoway corrects this bias."
        notes += checks.about_lagged_outcomes(panel.sample, estimate, False, bias, remedy)
        findings = Findings(
            estimate, regressions, partial(_refit, kind), f"CCE {kind}", "period means", notes=notes
        )
        findings.tuning = {"controls": regressions.n_controls} | (
            {"mean lags": lags} if lags else {}
        )
        findings.frames = {
            "entity_params": [Labelled(regressions.slopes, 0, panel.sample.regressors)]
        }
        findings.residuals = regressions.residuals if panel.sample.instruments else None
        return findings

    def analytic(
        self, findings: Findings[EntityRegressions], request: CovarianceRequest
    ) -> Covariance:
        regressions = findings.parts
        if self.settings["estimator"] == "mean-group":
            if request.kind != "pesaran":
                raise ValueError(
                    "The mean group estimator has one covariance, Pesaran's, besides the jackknife "
                    "and the bootstrap. Leave out cov_type, or use estimator='pooled'."
                )
            return regressions.mean_group()[1]
        if request.kind != "pesaran":
            return super().analytic(findings, request)
        if regressions.identified[regressions.informative].all():
            return regressions.pooled_covariance(findings.estimate)
        message = (
            f"{self._unidentified(regressions)}. Pesaran's covariance needs those, so errors "
            "cluster by entity."
        )
        by_entity = replace(request, kind="clustered", clusters=("entity",))
        findings.notes.append(warn(message, CovarianceWarning))
        findings.notes += checks.about_clusters(
            self.sample, findings.estimate, by_entity, borrows=False
        )
        return covariance(findings.estimate, by_entity)

    def check(
        self,
        findings: Findings[EntityRegressions],
        request: CovarianceRequest,
        found: Covariance,
        left: Array,
    ) -> Covariance:
        super().check(findings, request, found, left)
        findings.notes += checks.about_variation(self.sample, left, self.remedy)
        return found

    def _unidentified(self, regressions: EntityRegressions) -> str:
        lacking = self.panel.labels(0)[~regressions.identified]
        return (
            f"Own coefficients are not identified for {counted(lacking)}, "
            "with too few observations or too little variation"
        )


@saveable
class CommonCorrelatedEffects(PanelModel):
    """Each entity has a constant and loadings on the period means of all variables (Pesaran 2006).

    `fit` uses Pesaran's nonparametric covariance (``cov_type="pesaran"``) by default, from the
    spread of the entities' own coefficients. The pooled estimator takes the other covariances too,
    and instruments, with which it clusters by entity.

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the regressors, with an (entity, time) MultiIndex.
    estimator : {"pooled", "mean-group"}
        One regression for all entities, or the mean of each entity's own.
    mean_lags : int, default 0
        Add this many lags of the period means, as Chudik and Pesaran (2015) do for a lagged
        outcome; ⌊T^(1/3)⌋ is usual. The periods that lack them are left out.
    weights : str, Series or array_like, optional
        Weights in the period means, in each regression, and in the mean of the coefficients.
    absorb, trend, ordered, subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel`.

    Notes
    -----
    Let M remove a constant and the period means of Y and X from an entity's path. Entity i's own
    coefficients are bᵢ = (Xᵢ′MXᵢ)⁻¹ Xᵢ′MYᵢ. The mean group estimate is their mean, and the pooled
    one is (Σ Xᵢ′MXᵢ)⁻¹ Σ Xᵢ′MYᵢ.

    References
    ----------
    Pesaran (2006), Estimation and inference in large heterogeneous panels with a multifactor error
    structure, Econometrica.

    Chudik and Pesaran (2015), Common correlated effects estimation of heterogeneous dynamic panel
    data models with weakly exogenous regressors, Journal of Econometrics.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.cce("y ~ x", simulate("additive", 60, 40).data, estimator="mean-group")
    >>> print(model.fit().params.round(2).to_dict())
    {'x': 2.02}
    """

    _settings: dict[str, Any]

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        estimator: str = "pooled",
        mean_lags: int = 0,
        absorb: Any = None,
        trend: int = 0,
        ordered: bool = True,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        **unknown: Any,
    ) -> None:
        check_choice("estimator", estimator, ["pooled", "mean-group"])
        check_count("mean_lags", mean_lags, 0)
        selection = Selection(
            weights=weights,
            subset=subset,
            missing=missing,
            drop_absorbed=drop_absorbed,
            absorb=absorb,
            trend=trend,
            ordered=ordered,
        )
        panel = self._read(endog, exog, "twoway", _SMALLEST, selection, unknown)
        if estimator == "mean-group" and (panel.sample.instruments or panel.sample.absorbed):
            raise ValueError(
                "The mean group estimator fits each entity alone, so it takes no instruments and "
                "no absorb. Use estimator='pooled'."
            )
        if mean_lags:
            panel = _with_lagged_means(panel, mean_lags)
        self._attach(panel, {"estimator": estimator, "mean_lags": mean_lags})

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        return CommonEffectsFitter, CommonEffectsResults


def _combine(kind: str, regressions: EntityRegressions) -> Estimate:
    return regressions.pooled() if kind == "pooled" else regressions.mean_group()[0]


def _refit(kind: str, problem: Problem) -> Estimate:
    return _combine(kind, EntityRegressions.of(problem))


def _with_lagged_means(panel: Panel, count: int) -> Panel:
    """Drop the periods that lack some lag, and keep each variable's lags for the others."""
    index, data, steps = panel.rows.index, panel.problem.data, panel.problem.steps
    index.check_ordered("mean_lags")
    complete = np.isin(steps[:, None] - np.arange(1, count + 1), steps).all(axis=1)
    if complete.sum() < _SMALLEST:
        raise ValueError(f"Too few periods have {count} periods before them. Lower mean_lags.")
    table = panel.to_table()
    table.keep_rows(complete.take(index.period))
    table.notes.append(f"{(~complete).sum()} periods were left out, as they lack the lagged means.")
    shorter = Panel.of(table, "twoway", False, _SMALLEST)

    entities, periods = (panel.labels(axis).get_indexer(shorter.labels(axis)) for axis in (0, 1))
    stack = data.stack if data.mask is None else np.where(data.mask, data.stack, np.nan)
    stack = np.delete(stack, [1 + position for position in data.outcome_lags], axis=0)[:, entities]
    lags = [
        stack[:, :, np.searchsorted(steps, steps[periods] - lag)] for lag in range(1, count + 1)
    ]
    return replace(shorter, auxiliary=np.concatenate(lags))
