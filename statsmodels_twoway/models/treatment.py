"""The effect of a policy, with g learnt from the untreated cells alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array
from .._messages import check_choice, counted, warn
from ..estimation.clustering import whole_units
from ..estimation.covariance import RESAMPLED, Covariance, CovarianceRequest, covariance
from ..estimation.estimate import Estimate
from ..estimation.problem import Problem
from ..exceptions import (
    ConvergenceWarning,
    CovarianceWarning,
    DroppedDataWarning,
    IdentificationWarning,
)
from ..factors.rank import check_rank, check_room
from ..panel.panel import Panel
from ..panel.sample import Sample
from ..panel.table import Selection
from ..results.record import Record
from ..results.saving import saveable
from ..results.treatment import TreatmentResults
from ..treatment.estimator import (
    TreatmentFit,
    fit_treatment,
    least_untreated,
    never_treated,
    rank_by_rule,
    split_cells,
)
from ..treatment.imputation import supported
from .base import PanelModel
from .nonparametric import adaptation_of
from .outcome import Inferred, Outcome, check_identified

_SMALLEST, _FEW_DONORS, _FEW_CLUSTERS = 2, 10, 10


@saveable
@dataclass(frozen=True)
class TreatmentSettings:
    """`rank` is the number of factors, or None for nonparametric heterogeneity."""

    rank: int | None


@saveable
class TwoWayTreatmentEffects(PanelModel):
    """Y = τD + Xβ + g(α, γ) + ε, where the effect τ may differ in every treated cell.

    The treated cells are taken for holes. What is learnt from the other cells fills them with
    their untreated outcome, and the effect is the outcome less that fill. This is an extension of
    the paper, supported by simulation only.

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the covariates, with an (entity, time) MultiIndex. `exog` may be None, as
        the formula may be ``"y ~ 1"``.
    treatment : str, Series or array_like
        0 or 1 for each row. It may start at different dates, and switch off again.
    heterogeneity : {"nonparametric", "interactive", "additive"}
        The model of g. "additive" is the imputation estimator of Borusyak, Jaravel and Spiess,
        and two-stage difference-in-differences; "interactive" is that of Xu (2017).
    n_factors : int or str, optional
        For "interactive": a count, or a rank rule; by default "onatski".
    weights : str, Series or array_like, optional
        They weight the mean of the effects, and the regressions on the covariates and effects.
    subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel`. `absorb` and `trend` are refused.

    Notes
    -----
    `fit` uses ``cov_type="placebo"`` by default. It measures how far the forecasts of untreated
    entities err, so it holds with a single treated entity, and its interval is for the mean
    effect on these treated cells. ``"clustered"``, ``"jackknife"`` and ``"bootstrap"`` take
    ``clusters=``, also count the spread of the effects, and need many treated clusters.
    """

    _results_class = TreatmentResults
    _remedy = "Each covariate must vary among the untreated cells."
    _learns_neighbours = True
    _settings: TreatmentSettings

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any = None,
        heterogeneity: str = "nonparametric",
        n_factors: int | str | None = None,
        absorb: Any = None,
        trend: int = 0,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        **unknown: Any,
    ) -> None:
        check_choice("heterogeneity", heterogeneity, ["nonparametric", "interactive", "additive"])
        if n_factors is not None and heterogeneity != "interactive":
            raise ValueError("n_factors belongs to heterogeneity='interactive'. Leave it out.")
        if absorb is not None or trend:
            raise ValueError(
                "Treatment effects take no absorb or trend, since the forecast already follows "
                "each entity's own path. Put other categories in the formula, with C()."
            )
        if treatment is None and not unknown:
            raise TypeError("Name the column that is 1 in the treated cells, as treatment='law'.")
        selection = Selection(weights, subset, missing, drop_absorbed, treatment=treatment)
        panel = self._read(endog, exog, "twoway", _SMALLEST, selection, unknown)
        _check_feasible(panel)
        rank = {"nonparametric": None, "additive": 0}.get(
            heterogeneity, "onatski" if n_factors is None else n_factors
        )
        if rank is not None:
            check_rank(rank)
        if isinstance(rank, str):
            panel = _with_support(panel, 0)
            rank = rank_by_rule(panel.problem, rank)
        panel = _with_support(panel, rank)
        check_room(rank or 0, panel.shape)
        self._attach(panel, TreatmentSettings(rank))

    def _attach(self, panel: Panel | None, settings: Any, sample: Sample | None = None) -> None:
        """Present the treatment as the first regressor."""
        if panel is None:
            return super()._attach(None, settings, sample)
        assert panel.auxiliary is not None
        names: dict[str, Any] = {
            key: ["ATT", *getattr(panel.sample, key)] for key in ("regressors", "terms")
        }
        values = np.insert(panel.values, 1, panel.auxiliary[0], axis=0)
        super()._attach(
            replace(panel, sample=replace(panel.sample, **names), values=values), settings
        )
        self._panel = panel

    @property
    def _within(self) -> Array:
        assert self._panel.auxiliary is not None
        return np.append(self._panel.auxiliary.sum(), self._panel.within)

    def _default_request(self) -> CovarianceRequest:
        return CovarianceRequest("placebo", clusters=("entity",))

    def _estimate(self) -> Outcome:
        panel, rank = self._panel, self._settings.rank
        fit = fit_treatment(panel.problem, rank)
        if fit.covariates is not None:
            check_identified(fit.covariates, panel.within, panel.sample.regressors, self._remedy)
        name = (
            "nonparametric" if rank is None else f"{rank} factor{'s' * (rank > 1)}" if rank else ""
        )
        outcome = Outcome(fit.estimate, partial(_refit, rank), "Imputation", name, parts=fit)
        treated = fit.imputation.treated
        outcome.details = {
            "Heterogeneity": name or "additive",
            "Treated entities": str(treated.any(axis=1).sum()),
            "Treated cells": str(treated.sum()),
        }
        outcome.tuning = {"donors": fit.imputation.n_donors} | ({"factors": rank} if rank else {})
        return outcome

    def _reconcile(self, outcome: Outcome, record: Record) -> None:
        """Keep each cell's saved effect, so that only the errors come from the new fit."""
        assert record.cells is not None
        imputation, baseline = outcome.parts.imputation, record.cells.effects
        gaps = imputation.gaps.copy()
        gaps[0] = (
            self._panel.problem.data.residual(record.params[1:]) - baseline
        ) * imputation.treated
        outcome.parts = replace(
            outcome.parts, imputation=replace(imputation, baseline=baseline, gaps=gaps)
        )

    def _analytic(self, outcome: Outcome, request: CovarianceRequest) -> Inferred:
        fit: TreatmentFit = outcome.parts
        _, cov, slopes, df = self._means(fit, fit.imputation.treated - 1, request)
        own = self._covariates_cov(fit, request)
        matrix = np.block([[cov, slopes @ own], [own @ slopes.T, own]])
        label = "Placebo" if request.kind == "placebo" else "Clustered"
        return Inferred(Covariance(matrix, df, label, sampling_df=df))

    def _means(
        self,
        fit: TreatmentFit,
        labels: Array,
        request: CovarianceRequest,
        main: TreatmentFit | None = None,
    ) -> tuple[Array, Array, Array, float]:
        """Return mean effects by label, their covariance, their derivatives in β, and the df.

        `main` is the fit that estimated β, if `fit` was given it.
        """
        problem, imputation = fit.estimate.problem, fit.imputation
        if (clusters := self._clusters(request)) is not None:
            clusters = clusters[problem.data.entities]
        means, cov, slopes, bias, df = imputation.means(labels, problem.weights, clusters)
        cov += slopes @ self._covariates_cov(main or fit, request) @ slopes.T
        if main is None or main is fit:  # held-out periods are there to reveal that bias
            cov += np.outer(bias, bias)
        return means, cov, slopes, df

    def _clusters(self, request: CovarianceRequest) -> Array | None:
        """Return each entity's cluster, or None for the placebo covariance."""
        if request.kind == "placebo":
            return None
        units = whole_units(request.clusters[0], self._panel.mask)
        if (
            request.kind not in ("clustered", *RESAMPLED)
            or request.clusters[1:]
            or not units
            or units[0]
        ):
            raise ValueError(
                "Treatment effects take cov_type='placebo', the default; or 'clustered', "
                "'jackknife' or 'bootstrap', by entity or by clusters of whole entities."
            )
        return np.arange(self._panel.shape[0]) if units[1] is None else units[1]

    def _covariates_cov(self, fit: TreatmentFit, request: CovarianceRequest) -> Array:
        if fit.covariates is None:
            return np.empty((0, 0))
        clusters = request.clusters[0]
        if not isinstance(clusters, str):
            clusters = clusters[fit.covariates.problem.data.entities]
        own = CovarianceRequest(clusters=(clusters,), df_correction="adaptive")
        return covariance(
            fit.covariates, own, None if fit.orthogonal is None else adaptation_of(fit.orthogonal)
        ).matrix

    def _check_any_fit(
        self, outcome: Outcome, request: CovarianceRequest, inferred: Inferred, left: Array
    ) -> None:
        imputation = outcome.parts.imputation
        left[0] = np.nan
        if outcome.parts.covariates is not None:
            left[1:] = np.diag(outcome.parts.covariates.gram) / self._panel.within
        if not outcome.estimate.converged:
            message = "The fit on the untreated cells did not converge. Try fewer factors."
            inferred.notes.append(warn(message, ConvergenceWarning))
        if (
            self._settings.rank
            and never_treated(*split_cells(self._panel.problem), self._settings.rank) is None
        ):
            message = (
                "Few entities are never treated, so the factors were fitted on all untreated "
                "cells. That extrapolates poorly, and the errors do not measure by how much. "
                "Compare the default heterogeneity, and see pretrend_test()."
            )
            inferred.notes.append(warn(message, IdentificationWarning))
        if imputation.n_donors < _FEW_DONORS:
            message = (
                f"A treated cell has only {imputation.n_donors:.0f} untreated entities in its "
                "period, on average. The errors are measured on those, so they are rough at best."
            )
            inferred.notes.append(warn(message, CovarianceWarning))
        if (clusters := self._clusters(request)) is None:
            return
        if (count := len(np.unique(clusters[imputation.treated.any(axis=1)]))) < _FEW_CLUSTERS:
            message = (
                f"Only {count} clusters are treated, too few for cov_type={request.kind!r}: the "
                "error may be far too small. Use the default, on the clusters' means if need be."
            )
            inferred.notes.append(warn(message, CovarianceWarning))


def _refit(rank: int | None, problem: Problem) -> Estimate:
    return fit_treatment(problem, rank).estimate


def _check_feasible(panel: Panel) -> None:
    panel.rows.index.check_ordered("A treatment effect")
    if panel.sample.instruments:
        raise ValueError("Treatment effects take no instruments. Use twf.twoway for those.")
    if panel.sample.using_outcome or panel.problem.data.outcome_lags:
        raise ValueError(
            "A lagged outcome would carry treated outcomes into the counterfactual. Drop it: the "
            "forecast already uses each entity's untreated past."
        )
    if "ATT" in panel.sample.regressors:
        raise ValueError("A covariate is named 'ATT', like the effect. Rename it.")
    if not split_cells(panel.problem)[1].any():
        raise ValueError("The treatment is 0 in every row that is used. Check it, and subset.")


def _with_support(panel: Panel, rank: int | None) -> Panel:
    """Drop the entities and the periods that have too few untreated cells, and say so."""
    (untreated, treated), least = split_cells(panel.problem), least_untreated(rank)
    entities, periods = supported(untreated, least)
    if entities.all() and periods.all():
        return panel
    need = f"An entity needs at least {least[0]}, and a period at least {least[1]}."
    if not treated[np.ix_(entities, periods)].any():
        raise ValueError(
            f"Too few untreated cells to impute any treated one. {need} "
            "Add untreated entities or periods."
        )
    gone = [
        (panel.labels(0)[~entities], "entity", "entities"),
        (panel.labels(1)[~periods], "period", "periods"),
    ]
    listed = " and ".join(counted(*side) for side in gone if len(side[0]))
    table, index = panel.to_table(), panel.rows.index
    table.beside["treatment"] = 1.0 * treated.take(index.cells)
    table.keep_rows(entities[index.entity] & periods[index.period])
    table.notes.append(
        warn(f"Dropped {listed} with too few untreated cells. {need}", DroppedDataWarning)
    )
    return _with_support(Panel.of(table, "twoway", False, _SMALLEST), rank)
