"""Pesaran's (2006) common correlated effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..covariance.matrices import Covariance
from ..covariance.sandwich import CovarianceRequest, covariance
from ..exceptions import CovarianceWarning, DroppedDataWarning
from ..linalg.grids import Array, inverse, orthonormal, seen_cells, whitener, with_constant
from ..linalg.regressions import RowRegression
from ..messages import check_choice, check_count, counted, warn
from ..moment.data import Problem
from ..moment.estimate import EffectiveDF, Estimate, pooled_regression
from ..panel.panel import Panel
from ..panel.table import Selection
from ..results.base import TwoWayResults
from ..results.record import Findings, Labelled
from ..results.saving import saveable
from .base import PanelModel
from .checks import about_clusters, about_lagged_outcomes, about_variation
from .fitter import Fitter

_SMALLEST = 3


@dataclass(frozen=True)
class EntityRegressions:
    """Each entity's regression, net of a constant and the period means of all variables.

    Attributes
    ----------
    residuals : ndarray of shape (1 + K + L, N, T)
        The variables and instruments net of those controls; in a hole, the fill minus the
        prediction.
    grams : ndarray of shape (N, 1 + K, 1 + K)
        Each entity's weighted cross products of the variables.
    slopes : ndarray of shape (N, K)
        Each entity's own coefficients; NaN if its regressors do not identify them.
    informative : ndarray of bool of shape (N,)
        Whether the controls leave anything of an entity's regressors.
    """

    problem: Problem
    residuals: Array
    grams: Array
    slopes: Array
    n_controls: int
    informative: Array

    @classmethod
    def of(cls, problem: Problem) -> EntityRegressions:
        """Fit them. The problem's auxiliary variables, if any, give further period means."""
        data = problem.data
        weights = problem.weights
        cells = 1.0 * seen_cells(data.mask, data.shape) if weights is None else weights
        controls = _period_means(data.stack, cells)
        if problem.auxiliary is not None:  # lags of the variables, which imply the lagged outcomes
            current = [at for at in range(len(data.stack)) if at - 1 not in data.outcome_lags]
            sizes = np.where(
                cells > 0, cells, cells.sum(axis=1)[:, None] / (cells > 0).sum(axis=1)[:, None]
            )
            lagged = _period_means(
                np.nan_to_num(problem.auxiliary), sizes * ~np.isnan(problem.auxiliary)
            )
            controls = np.hstack([_period_means(data.stack[current], cells), lagged])
        controls = orthonormal(with_constant(controls))
        values = data.stack - data.stack.mean(axis=(1, 2), keepdims=True)
        if problem.absorbed is None:
            regression = RowRegression(controls, cells)
            residuals = np.stack([regression.residual(grid) for grid in values])
        else:
            residuals = problem.absorbed.residual(values, cells, controls)
        variables = residuals[: len(data.values)]
        grams = (variables * cells).transpose(1, 0, 2) @ variables.transpose(1, 2, 0)

        # Each entity needs a cell for every coefficient. What the controls leave of its regressors
        # is judged against the typical entity's, so that rounding error never passes.
        spare = (cells > 0).sum(axis=1) - controls.shape[1]
        own = grams[:, 1:, 1:] / cells.sum(axis=1)[:, None, None]
        whiten = whitener(own.mean(axis=0))
        ranks = np.minimum((np.linalg.eigvalsh(whiten @ own @ whiten.T) > 1e-9).sum(axis=1), spare)
        identified = ranks == len(data.x)
        slopes = np.einsum("ikl,il->ik", inverse(grams[:, 1:, 1:]), grams[:, 1:, 0])
        slopes[~identified] = np.nan
        return cls(problem, residuals, grams, slopes, controls.shape[1], ranks > 0)

    @property
    def identified(self) -> Array:
        return ~np.isnan(self.slopes[:, 0])

    def pooled(self) -> Estimate:
        """Fit one regression for all entities."""
        return pooled_regression(self.problem, self.residuals, EffectiveDF(0.0, self.n_controls))

    def pooled_covariance(self, estimate: Estimate) -> Covariance:
        """Return Pesaran's nonparametric covariance, from the spread of the entities' slopes.

        With Gᵢ the cross products of entity i's regressors net of the controls, G their sum, bᵢ its
        slopes and b̄ their mean over N entities, it is N/(N − 1) G⁻¹ Σ Gᵢ(bᵢ − b̄)(bᵢ − b̄)′Gᵢ G⁻¹.

        References
        ----------
        Pesaran (2006), Estimation and inference in large heterogeneous panels with a multifactor
        error structure, Econometrica.
        """
        used = self.informative
        mask = estimate.mask
        count = int(used.sum())
        periods = np.ones(count) if mask is None else mask[used].sum(axis=1)
        gaps = self.slopes[used] - self.slopes[used].mean(axis=0)
        scores = np.einsum("ikl,il->ik", self.grams[used, 1:, 1:], gaps)
        influence = scores * (periods.mean() / periods)[:, None] @ estimate.bread
        matrix = influence.T @ influence * count / (count - 1)
        return Covariance(matrix, count - 1, "Pesaran", sampling_df=count - 1)

    def mean_group(self) -> tuple[Estimate, Covariance]:
        """Average the identified slopes, each by its entity's mean weight.

        With shares wᵢ and slopes bᵢ, β̂ = Σ wᵢbᵢ has the covariance
        N/(N − 1) Σ wᵢ² (bᵢ − β̂)(bᵢ − β̂)′.
        """
        used = self.identified
        shares = np.ones(len(used))
        if (weights := self.problem.weights) is not None:
            shares = weights.sum(axis=1) / np.count_nonzero(weights, axis=1)
        shares = shares[used] / shares[used].sum()
        count = int(used.sum())
        params = shares @ self.slopes[used]
        influence = shares[:, None] * (self.slopes[used] - params)
        matrix = influence.T @ influence * count / (count - 1)
        slopes = np.where(used[:, None], self.slopes, params)
        regressors = self.residuals[1:]
        df = EffectiveDF(0.0, self.n_controls + len(params))
        resid = self.residuals[0] - np.einsum("ik,kit->it", slopes, regressors)
        estimate = Estimate.of(self.problem, params, regressors, resid, df)
        return estimate, Covariance(matrix, count - 1, "Pesaran", sampling_df=count - 1)


def _period_means(stack: Array, weights: Array) -> Array:
    """Return a centred column for each variable whose weighted mean changes over time."""
    means = (stack * weights).sum(axis=1) / np.maximum(weights.sum(axis=-2), 1e-300)
    varies = np.ptp(means, axis=1) > 1e-12 * np.abs(stack).max(axis=(1, 2))
    return (means - means.mean(axis=1, keepdims=True))[varies].T


@saveable
class CommonEffectsResults(TwoWayResults):
    """The results of `CommonCorrelatedEffects`.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> twf.cce("y ~ x", simulate("additive", 60, 40).data).fit().entity_params.shape
    (60, 1)
    """

    @property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's own coefficients; NaN if its data does not identify them."""
        return self._frame("entity_params")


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
        panel = self.panel
        kind = self.settings["estimator"]
        regressions = EntityRegressions.of(panel.problem)
        notes = []
        lags = self.settings.get("mean_lags", 0)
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
        notes += about_lagged_outcomes(panel.sample, estimate, False, bias, remedy)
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
        findings.notes += about_clusters(self.sample, findings.estimate, by_entity, borrows=False)
        return covariance(findings.estimate, by_entity)

    def check(
        self,
        findings: Findings[EntityRegressions],
        request: CovarianceRequest,
        found: Covariance,
        left: Array,
    ) -> Covariance:
        super().check(findings, request, found, left)
        findings.notes += about_variation(self.sample, left, self.remedy)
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
    index = panel.rows.index
    data = panel.problem.data
    steps = panel.problem.steps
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
