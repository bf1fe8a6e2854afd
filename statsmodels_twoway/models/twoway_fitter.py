"""The fit of `TwoWayNonparametricPanel`: its estimate, its covariance and its checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..covariance.allowances import Allowances, allowances_for
from ..covariance.clustering import period_shocks_pvalue, residual_df
from ..covariance.matrices import Covariance, blended
from ..covariance.resampling import median_covariance, median_estimate
from ..covariance.sandwich import (
    RESAMPLED,
    CovarianceRequest,
    clustered_by_rows,
    contrast,
    row_covariance,
)
from ..linalg.grids import Array, residual
from ..messages import track
from ..moment.data import Problem
from ..moment.estimate import Estimate, two_way_slopes
from ..moment.orthogonal import (
    Method,
    OrthogonalFit,
    completed,
    fit_orthogonal,
    fit_separately,
)
from ..moment.parts import Distances, Proxies
from ..moment.rows import RowData
from ..moment.splitting import fit_split
from ..proxies.direct import ObservedProxy
from ..proxies.eigenfunction import EigenfunctionProxy, SpectralProxies
from ..proxies.spectra import Regressors, as_written
from ..results.diagnostics import SpecificationTest, specification_test_of
from ..results.record import Findings, Labelled, Parts
from ..smoothers.projections import AverageSmoother
from ..tuning import TUNING, evidence
from .checks import about_skewed_noise, score_checks
from .fitter import Fitter
from .interactive import simpler_model
from .presets import Settings, is_default, is_plain, is_separate, method_for, name_of, reads_proxies
from .refusals import design_faults
from .twoway_checks import (
    about_checks,
    about_noise,
    about_policy_dummies,
    about_seasons,
    about_size,
    all_structure,
    allow_for_hinging,
    thinness,
)

Blend = tuple[OrthogonalFit, Allowances | None]  # the fit without seasons that are in doubt


def fit_by(method: Method, problem: Problem) -> OrthogonalFit:
    """Solve the orthogonal moment: on the whole panel, or as the median over sample splits."""
    separately = is_separate(method.smoother)
    if method.split is None:
        return (fit_separately if separately else fit_orthogonal)(problem, method)
    solve = fit_separately if separately else fit_split
    rng = np.random.default_rng(method.random_state)
    seeds = [method.random_state, *rng.integers(2**32, size=method.n_splits - 1).tolist()]
    methods = [replace(method, random_state=seed) for seed in seeds]
    return median_estimate([solve(problem, each) for each in track(methods, "splits")])


class OrthogonalFitter(Fitter[Parts]):
    """What the linear regression shares with the models that are fitted through it."""

    remedy = "Try a less flexible smoother, or fewer factors."
    about_timing = (
        "For a response that builds up, use twf.impulse_response; for feedback, twf.dynamic_panel."
    )
    learns_neighbours = True
    settings: Settings

    @cached_property
    def method(self) -> Method:
        return method_for(self.settings.method, self.panel.problem.data)

    @property
    def is_plain(self) -> bool:
        """Whether the estimator is two-way fixed effects."""
        return isinstance(self.method.smoother, AverageSmoother)

    @property
    def is_named(self) -> bool:
        return self.settings.preset is not None or is_plain(self.settings.method.smoother)

    def faults(self) -> list[str]:
        return design_faults(self.panel, self.corrects_lags, self.is_plain)

    @property
    def corrects_lags(self) -> bool:
        return self.method.corrects_lags(self.panel.problem.data)

    @property
    def name(self) -> str:
        return "Two-way FE" if self.is_plain else "Nonparametric"

    @property
    def advice(self) -> str:
        """How to see whether the estimate depends on the tuning."""
        has_rank = isinstance(self.method.proxy, EigenfunctionProxy)
        if has_rank or hasattr(self.method.smoother, "flexibility"):
            return "See whether results.sensitivity() settles."
        return "Compare the default estimator."

    def default_request(self) -> CovarianceRequest:
        if self.corrects_lags:
            # The bias of the moment differs by period, which sums by period would take for noise.
            return replace(self.settings.covariance, clusters=("entity",))
        return self.settings.covariance

    def needs_periods(self, findings: Findings[Parts]) -> float:
        """They count as far as the scores show shocks that a period shares."""
        if self.is_plain:
            return 0.0
        return evidence(period_shocks_pvalue(self.linear(findings)), TUNING.blended_levels)

    def linear(self, findings: Findings[Parts]) -> OrthogonalFit:
        """Return the linear fit behind the findings, on which the checks are made."""
        assert isinstance(findings.estimate, OrthogonalFit)
        return findings.estimate

    def scored(self, findings: Findings[Parts]) -> Estimate:
        """Return the estimate whose regressors times residuals are the terms of the moment."""
        return self.linear(findings)

    def by_rows(self, findings: Findings[Parts], request: CovarianceRequest) -> Covariance:
        if not self.is_plain:
            return super().by_rows(findings, request)
        rows = self.panel.row_data
        assert rows is not None
        estimate = findings.estimate
        n_params = len(rows.cells) - round(residual_df(estimate) + estimate.extra_rows)
        weights, errors = self.row_errors(findings, rows)
        return clustered_by_rows(rows, weights, errors, n_params + len(estimate.params), request)

    def row_errors(self, findings: Findings[Parts], rows: RowData) -> tuple[Array, Array]:
        """Return each row's weight and error in the least squares of plain fixed effects."""
        errors = np.append(1.0, -findings.estimate.params) @ rows.values
        return rows.weights, rows.within(errors[None], rows.weights)[0]

    def findings_of(self, fit: OrthogonalFit, parts: Parts) -> Findings[Parts]:
        """Gather what the results show of a linear fit."""
        method = self.method
        if fit.amplification is not None and not np.isfinite(fit.amplification).all():
            raise ValueError(
                "The outcome is too persistent for these periods: no coefficient of its lag "
                "accounts for the bias. Use twf.dynamic_panel, which takes the same formula."
            )
        tuning = dict(fit.tuning)
        if method.bias_correction:
            tuning["correction"] = fit.correction
        return Findings(
            fit,
            parts,
            refit=partial(fit_by, method),
            estimator=self.name,
            heterogeneity="" if self.is_plain else "nonparametric",
            details=self._details(),
            tuning=tuning,
            frames={
                "entity_proxies": _labelled(fit.proxies, 0),
                "time_proxies": _labelled(fit.proxies, 1),
            },
            notes=[] if is_plain(self.settings.method.smoother) else about_size(self.panel),
            allowances=allowances_for(fit, method),
            residuals=None if self.panel.instruments is None else fit.residuals,
            separate_steps=is_separate(method.smoother),
            reads_proxies=reads_proxies(method),
        )

    def _details(self) -> dict[str, str]:
        """Return the method's lines of the summary."""
        method = self.method
        corrections = []
        if method.bias_correction and getattr(method.proxy, "source", None) != "residual":
            corrections.append("proxies from X")
        if self.corrects_lags:
            corrections.append("lags")
        details = {
            "Preset": self.settings.preset or "none",
            "Proxy": name_of(method.proxy) if reads_proxies(method) else "none",
            "Smoother": name_of(method.smoother),
            "Split": method.split or "none",
            "Bias correction": ", ".join(corrections) or "none",
        }
        if method.n_splits > 1:
            details["Split"] += f", median of {method.n_splits}"
        if is_separate(method.smoother):
            details["First steps"] = "one for each variable"
        if self.panel.seasons:
            details["Seasons"] = f"{self.panel.seasons}, by entity"
        return details

    def check(
        self, findings: Findings[Parts], request: CovarianceRequest, found: Covariance, left: Array
    ) -> Covariance:
        super().check(findings, request, found, left)
        if self.is_plain:
            return found
        method = self.method
        fit = self.linear(findings)
        index = self.panel.rows.index

        findings.notes += about_policy_dummies(self.sample, fit)

        # Has each regressor noise of its own?
        additive, by_factors = _own_regressors(fit)
        suspects = all_structure(fit, left, by_factors)
        findings.notes += about_noise(self.sample, left, suspects, self.advice)

        # Are the residuals free of the regressors' leads, lags, factors and seasons?
        scored = self.scored(findings)
        if not findings.separate_steps:
            findings.checks = score_checks(scored, request, fit.transform.of_product, additive)
        if index.steps is not None or not index.ordered:
            warned = np.isin(np.arange(len(left)), list(suspects))
            findings.notes += about_checks(
                self.sample, findings.checks, warned, self.advice, self.about_timing
            )
        seasons = self.panel.seasons
        cycle = seasons or (index.calendar.cycle if index.calendar else 0)
        if findings.checks and cycle:
            findings.notes += about_seasons(self.sample, scored, cycle, bool(seasons))

        # Weights that follow the outcome's own noise must allow for its skewness.
        if not (is_default(method) or method.split or isinstance(method.proxy, ObservedProxy)):
            findings.notes += about_skewed_noise(fit, "This estimator")

        spectra = _spectra(fit)
        if spectra is None or spectra.basis.pieces or not (share := thinness(fit)):
            return found
        widen = request.df_correction == "adaptive" and request.kind not in RESAMPLED
        refitter = self.refitter(findings, None, False)
        return allow_for_hinging(findings, found, refitter, self.sample.regressors, share * widen)


class NonparametricFitter(OrthogonalFitter[Blend | None]):
    """Fits the linear `TwoWayNonparametricPanel`."""

    def estimate(self) -> Findings[Blend | None]:
        """Fit; if the seasons are in doubt, go part of the way to the fit without them."""
        fit = fit_by(self.method, self.panel.problem)
        findings = self.findings_of(fit, None)
        if (share := self.panel.season_share) < 1:
            other = fit_by(self.method, self.panel.without_seasons)
            params = share * fit.params + (1 - share) * other.params
            resid = residual(fit.residuals, params)
            effects = (
                fit.effects
                + np.tensordot(fit.params - params, fit.problem.data.x, 1)
                + fit.resid
                - resid
            )
            findings.estimate = replace(fit, params=params, resid=resid, effects=effects)
            findings.parts = other, allowances_for(other, self.method)
        if not self.is_plain:
            findings.fixed_effects = two_way_slopes(self.panel.without_seasons)
        return findings

    def analytic(self, findings: Findings[Blend | None], request: CovarianceRequest) -> Covariance:
        findings.details["Df correction"] = request.df_correction
        fit = self.linear(findings)
        if fit.splits:
            each = [row_covariance(split, request, findings.allowances) for split in fit.splits]
            return median_covariance(fit, each)
        found = row_covariance(fit, request, findings.allowances)
        if findings.parts is None:
            return found
        other, allowances = findings.parts
        return blended(row_covariance(other, request, allowances), found, self.panel.season_share)

    def specification_test(self, against: Any) -> SpecificationTest:
        """See `NonparametricResults.specification_test`."""
        panel = self.panel
        data = self.panel.problem.data
        if (
            data.endogenous
            or data.outcome_lags
            or data.within_cells is not None
            or self.method.n_splits > 1
        ):
            raise ValueError(
                "The specification test is for a single fit without instruments, lagged "
                "outcomes or repeated rows. Set the estimators side by side with "
                "compare_estimators."
            )
        name, simple = simpler_model(panel, against)
        difference = contrast(fit_by(self.method, panel.problem), simple)
        return specification_test_of(name, panel.sample.regressors, *difference)


def _spectra(fit: OrthogonalFit) -> Regressors | None:
    """Return what the default's first proxies learnt of the regressors, if it has those."""
    if not isinstance(fit.first_proxies, SpectralProxies):
        return None
    return fit.first_proxies.regressors.uneven or fit.first_proxies.regressors


def _own_regressors(fit: OrthogonalFit) -> tuple[Regressors, Regressors]:
    """Return the factors of the user's own regressors, with two fills of any holes.

    The first is by additive effects. The second is by factors, if a regressor may lack noise.
    """
    data = fit.problem.net_of_absorbed
    mixed = _spectra(fit)
    if mixed is not None and len(data.stack) == 2 and data.mask is None:
        return mixed, mixed  # nothing was mixed or filled
    additive = as_written(data, mixed)
    if data.mask is None or (mixed is not None and mixed.all_noisy):
        return additive, additive
    return additive, as_written(completed(data, np.eye(len(data.stack))), None)


def _labelled(found: Sequence[Proxies], axis: int) -> list[Labelled]:
    if len(found) > 1:  # a split learns the entities' proxies twice, then the periods' twice
        found = found[2 * axis : 2 * axis + 2]
    parts = []
    for geometry in (proxies.time if axis else proxies.entity for proxies in found):
        numbered = [f"proxy {number}" for number in range(1, geometry.values.shape[1] + 1)]
        names = None if isinstance(geometry, Distances) else list(geometry.names or numbered)
        parts.append(Labelled(geometry.values, axis, names))
    return parts
