"""Interactive fixed effects (Bai 2009)."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..comparators.bias_aware import debias
from ..comparators.interactive import correct_bias, interactive_estimate
from ..default.checks import SLOPE
from ..estimation.estimate import Estimate
from ..estimation.problem import Problem
from ..estimation.residuals import TwoWayResidual
from ..estimation.weights import projection
from ..exceptions import IdentificationWarning
from ..factors.least_squares import MAX_ITER, FactorFit, choose_rank, fit_factor_model
from ..factors.leftover import leftover_strength
from ..factors.rank import check_rank, check_room
from ..inference.covariance import CovarianceRequest, covariance
from ..inference.hac import default_lags
from ..linalg.grids import Array, observed
from ..linalg.projection import EFFECTS
from ..linalg.threads import threads_for
from ..messages import check_choice, check_count, seed_of, warn
from ..panel.panel import Panel
from ..panel.sample import Sample
from ..panel.table import Selection
from ..results.base import TwoWayResults
from ..results.estimators import InteractiveResults
from ..results.record import Labelled
from ..results.saving import saveable
from ..tuning import TUNING
from . import fit_warnings
from .base import PanelModel
from .fitter import Fitter
from .outcome import Inferred, Outcome

_CORRECTIONS = {
    False: "none",
    True: "Bai (2009)",
    "dynamic": "Moon-Weidner",
    "weak-factors": "Armstrong et al.",
}


@saveable
@dataclass(frozen=True)
class InteractiveSettings:
    n_factors: int | str = "onatski"
    effects: str = "twoway"
    bias_correction: bool | str = False
    convention: str = "bai"
    n_starts: int = 3
    max_iter: int = MAX_ITER
    random_state: int = 0
    bandwidth: int | None = None
    n_weak_factors: int | None = None


class InteractiveFitter(Fitter):
    """Fits `InteractiveFixedEffects`."""

    remedy = "Try fewer factors; for convergence, also a larger max_iter."

    @property
    def name(self) -> str:
        return "Two-way FE" if self.settings.n_factors == 0 else "Interactive FE"

    def threads(self) -> AbstractContextManager[Any]:
        data = self.panel.problem.data
        return threads_for(data.y.size, thin=data.density < TUNING.sparse_below)

    def default_request(self) -> CovarianceRequest:
        if self.settings.bias_correction == "weak-factors":
            return CovarianceRequest("robust", df_correction="none", debiased=False)
        return CovarianceRequest()

    def estimate(self) -> Outcome:
        panel, settings = self.panel, self.settings
        estimate, fit, bound = _fit(settings, panel.problem)
        rank = fit.factors.shape[1]
        refit = partial(_refit, replace(settings, n_factors=rank))
        outcome = Outcome(
            estimate, refit, "Interactive FE", f"{rank} factor{'s' * (rank > 1)}" if rank else ""
        )
        outcome.details = {
            "Additive effects": settings.effects,
            "Rank rule": settings.n_factors if isinstance(settings.n_factors, str) else "none",
            "Bias correction": _CORRECTIONS[settings.bias_correction],
        } | ({"Convention": "xtife"} if settings.convention == "xtife" else {})
        names = [f"factor {number}" for number in range(1, rank + 1)]
        outcome.frames = {
            "loadings": [Labelled(fit.loadings, 0, names)],
            "factors": [Labelled(fit.factors, 1, names)],
        }
        outcome.tuning, outcome.parts = {"factors": rank}, fit
        if bound is not None:
            weak = rank if settings.n_weak_factors is None else settings.n_weak_factors
            outcome.tuning["weak factors"], outcome.bias_bound = weak, weak * bound
        if fit.anchored:
            message = (
                f"With {rank} factors, least squares has no minimum on this unbalanced panel: the "
                "values it implies for the holes grow without bound. The holes were given "
                f"{TUNING.anchor:g} of a cell's weight to hold them. Fewer factors may avoid this."
            )
            outcome.notes.append(warn(message, IdentificationWarning))
        bias = (
            "least squares biases its coefficient by a multiple of 1/T: unless T is large, the "
            "estimate is not usable"
        )
        outcome.notes += fit_warnings.about_lagged_outcomes(
            panel.sample,
            estimate,
            settings.bias_correction == "dynamic",
            bias,
            "Pass bias_correction='dynamic', or use twf.twoway.",
        )
        return outcome

    def analytic(self, outcome: Outcome, request: CovarianceRequest) -> Inferred:
        if self.settings.convention == "xtife":
            return _as_xtife(outcome.estimate, request, self.settings.effects)
        return super().analytic(outcome, request)

    def check(
        self, outcome: Outcome, request: CovarianceRequest, inferred: Inferred, left: Array
    ) -> None:
        """A rank rule needs a gap in the spectrum, which persistent noise or outliers can hide."""
        super().check(outcome, request, inferred, left)
        if not isinstance(self.settings.n_factors, str):
            return
        estimate, df = outcome.estimate, outcome.estimate.effective_df
        strength = leftover_strength(
            estimate.resid, estimate.mask, (df.entity, df.time), estimate.problem.data.ordered
        )
        fit: FactorFit = outcome.parts
        remove = TwoWayResidual(projection(fit.loadings), projection(fit.factors)).of_product
        inferred.checks = fit_warnings.score_checks(estimate, request, remove, None)
        seen = f"the largest is {strength:.1f} times what noise would give"
        if strength < TUNING.clear_factor:
            if not inferred.checks or not fit_warnings.rejected(inferred.checks, [SLOPE])[0].any():
                return
            seen = "they are correlated with the regressors' leading directions"
        message = (
            f"The rank rule chose {df.n_factors} factors, but factors are left in the residuals: "
            f"{seen}. β̂ is biased if X moves with them. Pass a larger n_factors."
        )
        inferred.notes.append(warn(message, IdentificationWarning))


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
    bias_correction : {False, True, "dynamic", "weak-factors"}
        True removes Bai's biases from unequal variances. "dynamic" removes those of Moon and
        Weidner (2017), which include that from lagged outcomes. "weak-factors" gives the estimator
        of Armstrong, Weidner and Zeleneev, for which `n_factors` is an upper bound; its intervals
        and p-values allow for ``results.bias_bound``. Each needs a balanced panel without weights.
    bandwidth : int, optional
        The lags over which "dynamic" sums; by default ⌊4 (T/100)^(2/9)⌋.
    n_weak_factors : int, optional
        How many of the factors "weak-factors" allows to be weak; by default all.
    convention : {"bai", "xtife"}
        Standard errors and the bias correction as in Bai's theory, or as in the R package xtife,
        which projects only the factors out of X and so reports smaller errors.
    n_starts : int, default 3
        Starting values, against local minima. Those past the third are random.
    max_iter : int, default 200
        Steps from each start.
    weights : str, Series or array_like, optional
        Weights in the least-squares objective, so they shape the factors too.
    absorb, trend, ordered, subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel`.
    random_state : int, default 0
        Seeds the random starts.
    """

    _settings: InteractiveSettings

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        n_factors: int | str = "onatski",
        effects: str = "twoway",
        bias_correction: bool | str = False,
        bandwidth: int | None = None,
        n_weak_factors: int | None = None,
        convention: str = "bai",
        n_starts: int = 3,
        max_iter: int = MAX_ITER,
        absorb: Any = None,
        trend: int = 0,
        ordered: bool = True,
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
        correction = bias_correction if isinstance(bias_correction, str) else bool(bias_correction)
        if isinstance(correction, str):
            check_choice("bias_correction", correction, ["dynamic", "weak-factors"])
        for name, value, owner in [
            ("bandwidth", bandwidth, "dynamic"),
            ("n_weak_factors", n_weak_factors, "weak-factors"),
        ]:
            if value is not None and correction != owner:
                raise ValueError(f"{name} belongs to bias_correction={owner!r}. Leave it out.")
            check_count(name, value or 0, 0)
        selection = Selection(
            weights, subset, missing, drop_absorbed, absorb, trend, ordered=ordered
        )
        panel = self._read(
            endog, exog, effects, 4 if isinstance(n_factors, str) else 2, selection, unknown
        )
        options = correction, convention, n_starts, max_iter, seed_of(random_state)
        settings = InteractiveSettings(n_factors, effects, *options, bandwidth, n_weak_factors)
        _check_feasible(settings, panel)
        self._attach(panel, settings)

    def _attach(self, panel: Panel | None, settings: Any, sample: Sample | None = None) -> None:
        if panel is not None and panel.effects != settings.effects:
            panel = replace(panel, effects=settings.effects)
        super()._attach(panel, settings, sample)

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        return InteractiveFitter, InteractiveResults


def _check_feasible(settings: InteractiveSettings, panel: Panel) -> None:
    if panel.sample.instruments:
        raise ValueError(
            "Interactive fixed effects take no instruments, since least squares cannot find the "
            "factors when X is endogenous. Use twf.twoway or twf.cce."
        )
    if not isinstance(settings.n_factors, str):
        check_room(settings.n_factors, panel.shape)
    if settings.bias_correction and (panel.mask is not None or panel.weights is not None):
        raise ValueError(
            "The bias correction needs a balanced panel without weights. Use "
            "bias_correction=False, or twf.twoway; both take missing cells and weights."
        )
    if settings.bias_correction == "dynamic":
        panel.rows.index.check_ordered("bias_correction='dynamic'")
    if settings.bias_correction == "weak-factors" and settings.n_factors == 0:
        raise ValueError("bias_correction='weak-factors' needs n_factors of at least 1.")
    if (
        settings.bias_correction == "weak-factors"
        and panel.absorbed
        and not panel.absorbed.is_one_sided
    ):
        raise ValueError(
            "bias_correction='weak-factors' absorbs only groups of entities by period, such as "
            "'region:year', or the reverse. Put other categories in the formula, with C()."
        )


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
    estimate = _fit(settings, panel.problem)[0]
    rank = estimate.effective_df.n_factors
    return f"interactive FE (rank {rank})" if rank else "additive fixed effects", estimate


def _same_data(first: Panel, second: Panel) -> bool:
    def content(panel: Panel) -> Any:
        return observed(panel.values, panel.problem.cell_weights)

    shapes_match = first.values.shape == second.values.shape
    return shapes_match and bool(np.allclose(content(first), content(second), rtol=1e-9, atol=0))


def _fit(
    settings: InteractiveSettings, problem: Problem
) -> tuple[Estimate, FactorFit, Array | None]:
    """Return the estimate, its factors, and the bias that one weak factor could cause."""
    data, rank, correction = problem.net_of_absorbed, settings.n_factors, settings.bias_correction
    if isinstance(rank, str):
        rank = choose_rank(data.values, data.mask, rank, settings.effects)
        rank = max(rank, correction == "weak-factors")  # a weak factor is one that no rule sees
    fit = fit_factor_model(
        problem.data.values,
        int(rank),
        effects=settings.effects,
        weights=problem.cell_weights,
        n_starts=settings.n_starts,
        max_iter=settings.max_iter,
        random_state=settings.random_state,
        absorbed=problem.absorbed,
    )
    estimate = interactive_estimate(problem, fit, project_loadings=settings.convention == "bai")
    if correction == "weak-factors":
        estimate, bound = debias(estimate, problem.within(data.values), int(rank))
        return estimate, fit, bound
    if correction == "dynamic":
        lags = default_lags(data.shape[1]) if settings.bandwidth is None else settings.bandwidth
        estimate = correct_bias(estimate, fit, lags)
    elif correction and rank:
        estimate = correct_bias(estimate, fit, None)
    return estimate, fit, None


def _refit(settings: InteractiveSettings, problem: Problem) -> Estimate:
    return _fit(settings, problem)[0]


def _as_xtife(estimate: Estimate, request: CovarianceRequest, effects: str) -> Inferred:
    """Return the covariance and residual df with the small-sample factors of xtife 0.1.4."""
    sizes, nobs, n_params = estimate.resid.shape, estimate.nobs, len(estimate.params)
    rank = estimate.effective_df.n_factors or 0
    additive = sum(size - 1 for size, has in zip(sizes, EFFECTS[effects], strict=True) if has)
    df = nobs - n_params - rank * (sum(sizes) - rank) - additive
    df -= 0 if estimate.problem.absorbed is None else round(estimate.problem.absorbed.df())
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
    return Inferred(replace(found, matrix=factor * found.matrix), df_resid=float(df))
