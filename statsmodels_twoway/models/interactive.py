"""Interactive fixed effects (Bai 2009)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._messages import check_choice, check_count, warn
from ..estimation.covariance import Covariance, CovarianceRequest, covariance
from ..estimation.estimate import Estimate
from ..estimation.interactive import correct_bias, interactive_estimate, regression_weights
from ..exceptions import IdentificationWarning
from ..factors.least_squares import ANCHOR, MAX_ITER, FactorFit, choose_rank, fit_factor_model
from ..factors.projection import EFFECTS
from ..factors.rank import check_rank, check_room
from ..panel.panel import Panel
from ..results.estimators import InteractiveResults
from ..results.record import Labelled
from ..results.saving import saveable
from .base import PanelModel, seed_of
from .outcome import Outcome


@saveable
@dataclass(frozen=True)
class InteractiveSettings:
    n_factors: int | str = "onatski"
    effects: str = "twoway"
    bias_correction: bool = False
    convention: str = "bai"
    n_starts: int = 3
    max_iter: int = MAX_ITER
    random_state: int = 0


@saveable
class InteractiveFixedEffects(PanelModel):
    """Y = Xβ + additive effects + λ′f + ε, by least squares (Bai 2009).

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the regressors, with an (entity, time) MultiIndex.
    n_factors : int or str, default "onatski"
        A count, 0 included, or a rule: "onatski", "ahn-horenstein", "bai-ng" (ICp2), "bai-ng-1"
        or "bai-ng-3". A rule chooses at most min(⌈2 n^(1/3)⌉, n/3), with n = min(N, T).
    effects : {"twoway", "entity", "time", "none"}
        The additive effects. Only with "none" is the formula's intercept estimated.
    bias_correction : bool, default False
        Remove Bai's biases of order 1/N and 1/T that come from unequal variances. Needs a
        balanced panel without weights.
    convention : {"bai", "xtife"}
        Standard errors and the bias correction as in Bai's theory, or as in the R package xtife,
        which projects only the factors out of X and so reports smaller errors.
    n_starts : int, default 3
        Starting values, against local minima. Those past the third are random.
    max_iter : int, default 200
        Steps from each start.
    weights : str, Series or array_like, optional
        Weights in the least-squares objective, so they shape the factors too.
    subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel`.
    random_state : int, default 0
        Seeds the random starts.
    """

    _results_class = InteractiveResults
    _remedy = "Try fewer factors; for convergence, also a larger max_iter."
    _settings: InteractiveSettings

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        n_factors: int | str = "onatski",
        effects: str = "twoway",
        bias_correction: bool = False,
        convention: str = "bai",
        n_starts: int = 3,
        max_iter: int = MAX_ITER,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        random_state: Any = 0,
        **unknown: Any,
    ) -> None:
        check_rank(n_factors)
        check_choice("effects", effects, EFFECTS)
        check_choice("convention", convention, ["bai", "xtife"])
        check_count("n_starts", n_starts, 1)
        check_count("max_iter", max_iter, 1)
        selection = {"weights": weights, "subset": subset, "missing": missing}
        smallest = 4 if isinstance(n_factors, str) else 2
        panel = self._read(
            endog, exog, effects, smallest, unknown, drop_absorbed=drop_absorbed, **selection
        )
        if not isinstance(n_factors, str):
            check_room(n_factors, panel.arrays.shape)
        if bias_correction and (panel.mask is not None or panel.weights is not None):
            raise ValueError(
                "Bai's bias correction needs a balanced panel without weights. Use "
                "bias_correction=False, which takes missing cells and weights."
            )
        options = bool(bias_correction), convention, n_starts, max_iter, seed_of(random_state)
        self._attach(panel, InteractiveSettings(n_factors, effects, *options))

    def _estimate(self, request: CovarianceRequest) -> Outcome:
        panel, settings = self._panel, self._settings
        estimate, fit = _fit(panel, settings)
        rank = fit.factors.shape[1]
        names = [f"factor {number}" for number in range(1, rank + 1)]
        details = {
            "Additive effects": settings.effects,
            "Rank rule": settings.n_factors if isinstance(settings.n_factors, str) else "none",
            "Bias correction": "Bai (2009)" if settings.bias_correction else "none",
        }
        frames = {
            "loadings": [Labelled(fit.loadings, 0, names)],
            "factors": [Labelled(fit.factors, 1, names)],
        }
        heterogeneity = f"{rank} factor{'s' * (rank > 1)}" if rank else ""
        tuning = {"factors": rank}
        outcome = Outcome(estimate, "Interactive FE", heterogeneity, details, tuning, frames)
        outcome.effects = settings.effects
        if fit.anchored:
            message = (
                f"With {rank} factors, least squares has no minimum on this unbalanced panel: the "
                "values it implies for the holes grow without bound. The holes were given "
                f"{ANCHOR:g} of a cell's weight to hold them. Fewer factors may avoid this."
            )
            outcome.notes.append(warn(message, IdentificationWarning))
        if settings.convention == "xtife":
            details["Convention"] = "xtife"
            outcome.covariance, outcome.df_resid = _as_xtife(estimate, request, settings.effects)
        return outcome


def simpler_model(panel: Panel, against: Any) -> tuple[str, Estimate]:
    """Fit the model of a specification test on the panel; return its name and estimate."""
    if isinstance(getattr(against, "model", None), InteractiveFixedEffects):
        theirs = against._panel
        same = theirs.sample.regressors == panel.sample.regressors
        if not (same and _same_data(theirs, panel)):
            raise ValueError(
                "The two fits differ in their rows, variables or weights. Fit both on the same."
            )
        panel, settings = theirs, replace(against.model._settings, convention="bai")
    else:
        check_choice("against", against, ["twfe", "ife"])
        settings = InteractiveSettings(0) if against == "twfe" else InteractiveSettings()
    estimate = _fit(panel, settings)[0]
    rank = estimate.spent.n_factors
    return f"interactive FE (rank {rank})" if rank else "additive fixed effects", estimate


def _same_data(first: Panel, second: Panel) -> bool:
    def content(panel: Panel) -> Any:
        weights = regression_weights(panel.mask, panel.weights)
        return panel.values if weights is None else panel.values * weights

    shapes_match = first.values.shape == second.values.shape
    return shapes_match and bool(np.allclose(content(first), content(second), rtol=1e-9, atol=0))


def _fit(panel: Panel, settings: InteractiveSettings) -> tuple[Estimate, FactorFit]:
    data, rank, effects = panel.arrays, settings.n_factors, settings.effects
    if isinstance(rank, str):
        rank = choose_rank(data.values, data.mask, rank, effects)
    fit = fit_factor_model(
        data.values,
        rank,
        effects=effects,
        weights=regression_weights(data.mask, panel.weights),
        n_starts=settings.n_starts,
        max_iter=settings.max_iter,
        random_state=settings.random_state,
    )
    by_theory = settings.convention == "bai"
    estimate = interactive_estimate(data, fit, effects, panel.weights, project_loadings=by_theory)
    if settings.bias_correction and rank:
        estimate = correct_bias(estimate, data, fit, effects)
    return estimate, fit


def _as_xtife(
    estimate: Estimate, request: CovarianceRequest, effects: str
) -> tuple[Covariance, float]:
    """Return the covariance and residual df with the small-sample factors of xtife 0.1.4."""
    sizes, nobs, n_params = estimate.resid.shape, estimate.nobs, len(estimate.params)
    rank = estimate.spent.n_factors or 0
    additive = sum(size - 1 for size, has in zip(sizes, EFFECTS[effects], strict=True) if has)
    df = nobs - n_params - rank * (sum(sizes) - rank) - additive
    found = covariance(estimate, replace(request, df_correction="none", debiased=False))
    if request.kind == "unadjusted":
        factor = nobs / df
    elif request.kind == "robust":
        factor = nobs / (nobs - n_params)
    elif found.label == "Clustered (entity)":
        factor = sizes[0] / (sizes[0] - 1) * (nobs - 1) / (nobs - n_params)
    else:
        raise ValueError(
            "convention='xtife' has three covariances: cov_type='unadjusted', 'robust', or "
            "'clustered' with cluster_entity=True."
        )
    return replace(found, matrix=factor * found.matrix), float(df)
