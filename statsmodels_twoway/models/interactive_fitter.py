"""The fit of `InteractiveFixedEffects`: its estimate, its covariance and its checks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from ..covariance.matrices import Covariance
from ..covariance.sandwich import CovarianceRequest, covariance, default_lags
from ..exceptions import IdentificationWarning
from ..linalg.factor_model import MAX_ITER, FactorFit, choose_rank, fit_factor_model
from ..linalg.grids import Array
from ..linalg.projection import EFFECTS, Effects
from ..linalg.rank import leftover_strength
from ..messages import number_of, warn
from ..moment.data import Problem
from ..moment.estimate import Estimate
from ..moment.parts import projection
from ..moment.residuals import TwoWayResidual
from ..proxies.spectra import as_written
from ..results.record import Findings, Labelled
from ..results.saving import saveable
from ..tuning import TUNING
from . import checks
from .checks import SLOPE
from .fitter import Fitter
from .interactive_bias import correct_bias, debias, interactive_estimate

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
    effects: Effects = "twoway"
    bias_correction: bool | str = False
    convention: str = "bai"
    n_starts: int = 3
    max_iter: int = MAX_ITER
    random_state: int = 0
    bandwidth: int | None = None
    n_weak_factors: int | None = None


class InteractiveFitter(Fitter[FactorFit]):
    """Fits `InteractiveFixedEffects`."""

    remedy = "Try fewer factors; for convergence, also a larger max_iter."
    settings: InteractiveSettings

    @property
    def name(self) -> str:
        return "Two-way FE" if self.settings.n_factors == 0 else "Interactive FE"

    def default_request(self) -> CovarianceRequest:
        if self.settings.bias_correction == "weak-factors":
            return CovarianceRequest("robust", df_correction="none", debiased=False)
        return CovarianceRequest()

    def estimate(self) -> Findings[FactorFit]:
        panel = self.panel
        settings = self.settings
        estimate, fit, bound = fit_interactive(settings, panel.problem)
        rank = fit.factors.shape[1]
        refit = partial(_refit, replace(settings, n_factors=rank))
        findings = Findings(
            estimate, fit, refit, "Interactive FE", number_of(rank, "factor") if rank else ""
        )
        findings.details = {
            "Additive effects": settings.effects,
            "Rank rule": settings.n_factors if isinstance(settings.n_factors, str) else "none",
            "Bias correction": _CORRECTIONS[settings.bias_correction],
        } | ({"Convention": "xtife"} if settings.convention == "xtife" else {})
        names = [f"factor {number}" for number in range(1, rank + 1)]
        findings.frames = {
            "loadings": [Labelled(fit.loadings, 0, names)],
            "factors": [Labelled(fit.factors, 1, names)],
        }
        findings.tuning = {"factors": rank}
        if bound is not None:
            weak = rank if settings.n_weak_factors is None else settings.n_weak_factors
            findings.tuning["weak factors"] = weak
            findings.bias_bound = weak * bound
        if fit.anchored:
            message = (
                f"With {number_of(rank, 'factor')}, least squares has no minimum on this "
                "unbalanced panel: the values it implies for the holes grow without bound. The "
                f"holes were given {TUNING.anchor:g} of a cell's weight to hold them. Fewer "
                "factors may avoid this."
            )
            findings.notes.append(warn(message, IdentificationWarning))
        bias = (
            "least squares biases its coefficient by a multiple of 1/T: unless T is large, the "
            "estimate is not usable"
        )
        findings.notes += checks.about_lagged_outcomes(
            panel.sample,
            estimate,
            settings.bias_correction == "dynamic",
            bias,
            "Pass bias_correction='dynamic', or use twf.twoway.",
        )
        return findings

    def analytic(self, findings: Findings[FactorFit], request: CovarianceRequest) -> Covariance:
        if self.settings.convention == "xtife":
            found, findings.df_resid = _as_xtife(findings.estimate, request, self.settings.effects)
            return found
        return super().analytic(findings, request)

    def check(
        self,
        findings: Findings[FactorFit],
        request: CovarianceRequest,
        found: Covariance,
        left: Array,
    ) -> Covariance:
        """A rank rule needs a gap in the spectrum, which persistent noise or outliers can hide."""
        super().check(findings, request, found, left)
        findings.notes += checks.about_variation(self.sample, left, self.remedy)
        if findings.estimate.effective_df.n_factors:
            findings.notes += checks.about_skewed_noise(findings.estimate, "A factor model")
        if not isinstance(self.settings.n_factors, str):
            return found
        estimate = findings.estimate
        df = findings.estimate.effective_df
        strength = leftover_strength(
            estimate.resid, estimate.mask, (df.entity, df.time), estimate.problem.data.ordered
        )
        fit = findings.parts
        remove = TwoWayResidual(projection(fit.loadings), projection(fit.factors)).of_product
        described = as_written(estimate.problem.net_of_absorbed, None)
        findings.checks = checks.score_checks(estimate, request, remove, described)
        seen = f"the largest is {strength:.1f} times what noise would give"
        if strength < TUNING.clear_factor:
            if not findings.checks or not checks.rejected(findings.checks, [SLOPE])[0].any():
                return found
            seen = "they are correlated with the regressors' leading directions"
        message = (
            f"The rank rule chose {number_of(df.n_factors or 0, 'factor')}, but factors are left "
            f"in the residuals: {seen}. β̂ is biased if X moves with them. Pass a larger "
            "n_factors."
        )
        findings.notes.append(warn(message, IdentificationWarning))
        return found


def fit_interactive(
    settings: InteractiveSettings, problem: Problem
) -> tuple[Estimate, FactorFit, Array | None]:
    """Return the estimate, its factors, and the bias that one weak factor could cause."""
    data = problem.net_of_absorbed
    rank = settings.n_factors
    correction = settings.bias_correction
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
    return fit_interactive(settings, problem)[0]


def _as_xtife(
    estimate: Estimate, request: CovarianceRequest, effects: Effects
) -> tuple[Covariance, float]:
    """Return the covariance and residual df with the small-sample factors of xtife 0.1.4."""
    sizes = estimate.resid.shape
    nobs = estimate.nobs
    n_params = len(estimate.params)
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
    return replace(found, matrix=factor * found.matrix), float(df)
