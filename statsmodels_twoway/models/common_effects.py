"""Common correlated effects (Pesaran 2006)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .._messages import check_choice, counted, warn
from ..estimation.common_effects import EntityRegressions
from ..estimation.covariance import CovarianceRequest, covariance
from ..exceptions import CovarianceWarning, DroppedDataWarning
from ..results.estimators import CommonEffectsResults
from ..results.record import Labelled
from ..results.saving import saveable
from .base import PanelModel
from .outcome import Outcome, check_identified


@saveable
class CommonCorrelatedEffects(PanelModel):
    """Each entity has a constant and loadings on the period means of all variables (Pesaran 2006).

    `fit` uses Pesaran's nonparametric covariance (``cov_type="pesaran"``) by default, from the
    spread of the entities' own coefficients. The pooled estimator takes the other covariances too.

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the regressors, with an (entity, time) MultiIndex.
    estimator : {"pooled", "mean-group"}
        One regression for all entities, or the mean of each entity's own.
    weights : str, Series or array_like, optional
        Weights in the period means, in each regression, and in the mean of the coefficients.
    subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel`.
    """

    _results_class = CommonEffectsResults
    _remedy = "Use fewer regressors or more periods: each regressor adds a control to every entity."
    _settings: dict[str, str]

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        estimator: str = "pooled",
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        **unknown: Any,
    ) -> None:
        check_choice("estimator", estimator, ["pooled", "mean-group"])
        selection = {"weights": weights, "subset": subset, "missing": missing}
        panel = self._read(
            endog, exog, "twoway", 3, unknown, drop_absorbed=drop_absorbed, **selection
        )
        self._attach(panel, {"estimator": estimator})

    def _default_request(self) -> CovarianceRequest:
        return CovarianceRequest("pesaran")

    def _estimate(self, request: CovarianceRequest) -> Outcome:
        panel, pooled = self._panel, self._settings["estimator"] == "pooled"
        if not pooled and request.kind != "pesaran":
            raise ValueError(
                "The mean group estimator has one covariance, Pesaran's. Leave out cov_type, or "
                "use estimator='pooled'."
            )
        regressions = EntityRegressions.of(panel.arrays, panel.weights)
        lacking = panel.labels(0)[~regressions.identified]
        cause = (
            f"Own coefficients are not identified for {counted(lacking, 'entity', 'entities')}, "
            "with too few observations or too little variation"
        )
        notes, own = [], None
        if pooled:
            estimate = regressions.pooled()
            check_identified(estimate, panel.within, panel.sample.regressors, self._remedy)
            if request.kind == "pesaran" and len(lacking):
                message = f"{cause}. Pesaran's covariance needs those, so errors cluster by entity."
                notes.append(warn(message, CovarianceWarning))
                own = covariance(estimate, replace(request, kind="clustered", clusters=("entity",)))
            elif request.kind == "pesaran":
                own = regressions.pooled_covariance(estimate)
        elif regressions.identified.sum() < 2:
            raise ValueError(f"The panel is too small. {cause}. Use estimator='pooled'.")
        else:
            estimate, own = regressions.mean_group()
            if len(lacking):
                notes.append(warn(f"{cause}. They were dropped from the mean.", DroppedDataWarning))
        slopes = [Labelled(regressions.slopes, 0, panel.sample.regressors)]
        name, tuning = f"CCE {self._settings['estimator']}", {"controls": regressions.n_controls}
        return Outcome(
            estimate, name, "period means", {}, tuning, {"entity_params": slopes}, notes, own
        )
