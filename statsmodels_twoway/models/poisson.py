"""The fit of ``TwoWayNonparametricPanel(family="poisson")``, and its results."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..covariance.matrices import Covariance, ratios
from ..covariance.sandwich import CovarianceRequest, row_covariance
from ..linalg.grids import Array, combine, inverse, observed
from ..moment.data import Problem
from ..moment.estimate import Estimate, regressor_gram
from ..moment.orthogonal import Method, OrthogonalFit
from ..moment.rows import RowData
from ..proxies import MomentProxy
from ..results.base import TwoWayResults
from ..results.record import Findings, Record
from ..results.saving import saveable
from ..smoothers import AverageSmoother
from .poisson_moment import WEAKLY_IDENTIFIED, PoissonFit, fit_additive, fit_poisson, noise_sizes
from .poisson_sample import as_offset
from .presets import method_for
from .twoway_fitter import OrthogonalFitter, fit_by
from .twoway_results import OrthogonalResults


class PoissonFitter(OrthogonalFitter[PoissonFit]):
    """Fits a Poisson regression, by a few steps of the linear routine."""

    about_timing = "For a response that builds up, add lags of X."

    @cached_property
    def method(self) -> Method:
        method = method_for(self.settings.method, self.panel.problem.data)
        if isinstance(method.smoother, AverageSmoother):
            return Method(MomentProxy(), AverageSmoother())  # whose proxies cost next to nothing
        return method

    @property
    def name(self) -> str:
        return "Two-way Poisson" if self.is_plain else "Nonparametric Poisson"

    def needs_periods(self, findings: Findings[PoissonFit]) -> float:
        """Cluster by period even if they are few, unless the fit is two-way Poisson.

        Counts are noisy proxies. What a short panel leaves of g is shared within periods, and
        errors by entity alone then cover only 80% to 85% of the time.
        """
        return float(not self.is_plain)

    def estimate(self) -> Findings[PoissonFit]:
        rows = self.panel.row_data
        problem = self.panel.problem
        assert rows is not None
        found = _fit(self.method, rows, problem)
        findings = self.findings_of(found.linear, found)
        findings.refit = partial(_refit, self.method, rows)

        findings.fixed_effects = None if self.is_plain else found.two_way
        findings.tuning.pop("correction", None)
        offset = 0.0 if rows.offset is None else rows.offset
        findings.row_effects = found.log_means - offset - found.params @ rows.values[1:]
        effects, resid = rows.means(
            np.array([findings.row_effects, rows.values[0] - np.exp(found.log_means)])
        )
        findings.estimate = replace(
            findings.estimate,
            params=found.params,
            resid=observed(resid, problem.data.mask),
            effects=np.where(rows.counts > 0, effects, np.nan),
            converged=found.converged,
        )
        findings.rsquared = _deviance_rsquared(rows, found.log_means)
        if findings.rsquared < 0 and not self.is_plain:
            raise ValueError(WEAKLY_IDENTIFIED)
        return findings

    def linear(self, findings: Findings[PoissonFit]) -> OrthogonalFit:
        return findings.parts.linear

    def scored(self, findings: Findings[PoissonFit]) -> Estimate:
        found = findings.parts
        return replace(found.linear, resid=found.moment.resid * found.rates)

    def row_errors(self, findings: Findings[PoissonFit], rows: RowData) -> tuple[Array, Array]:
        means = np.exp(findings.parts.log_means)
        return rows.weights * means, rows.values[0] / means - 1

    def scores(self, findings: Findings[PoissonFit]) -> Array:
        found = findings.parts
        return combine(found.sensitivity, super().scores(replace(findings, estimate=found.moment)))

    def analytic(self, findings: Findings[PoissonFit], request: CovarianceRequest) -> Covariance:
        """Return the linear covariance, through the moment's derivative and allowing for its noise.

        β̂ is a ratio, whose denominator has a relative error d of about β̂'s error times X's spread.
        Fieller's 95% interval for it is 1/√(1 − 4d²) times as wide, and unbounded from d = ½.
        """
        if request.kind == "unadjusted":
            raise ValueError(
                "family='poisson' does not support cov_type='unadjusted', which would take the "
                "variance to follow the mean. Leave out cov_type, or use 'robust'."
            )
        found = findings.parts
        estimate = found.moment
        allowances = findings.allowances
        allowances = allowances and replace(allowances, noise_sizes=noise_sizes(estimate))
        linear = row_covariance(estimate, request, allowances)
        matrix = found.sensitivity @ linear.matrix @ found.sensitivity.T
        if found.is_one_step:
            findings.notes.append(
                "Little of the regressors is left beside g for outcomes this noisy, so the "
                "estimate is one step from two-way Poisson, and the fitted means are those of its "
                "start."
            )
        elif not self.is_plain:
            spread = regressor_gram(self.panel.problem) / estimate.nobs
            noise = ratios(linear.matrix, inverse(spread))[0][-1]
            if 4 * noise >= 1:
                raise ValueError(WEAKLY_IDENTIFIED)
            matrix /= 1 - 4 * noise
        findings.details["Df correction"] = request.df_correction
        return replace(linear, matrix=matrix)

    def estimate_again(self, record: Record) -> Findings[PoissonFit]:
        assert record.cells is not None
        return replace(super().estimate_again(record), row_effects=record.cells.row_effects)


def _fit(method: Method, rows: RowData, problem: Problem) -> PoissonFit:
    solve = fit_additive if isinstance(method.smoother, AverageSmoother) else fit_poisson
    return solve(rows, problem, partial(fit_by, method))


def _refit(method: Method, rows: RowData, problem: Problem) -> Estimate:
    found = _fit(method, rows.part(problem), problem)
    if not found.converged:
        raise ArithmeticError("The refit did not converge.")
    return replace(found.linear, params=found.params)


def _deviance_rsquared(rows: RowData, log_means: Array) -> float:
    """Return the share of the deviance of a constant rate that the fit explains."""
    y = rows.values[0]
    weights = rows.weights
    saturated = weights @ (y * np.log(np.where(y > 0, y, 1.0)) - y)
    offset = np.zeros(len(y)) if rows.offset is None else rows.offset - rows.offset.max()
    constant = offset + np.log(weights @ y / (weights @ np.exp(offset)))
    fitted, null = (saturated - weights @ (y * v - np.exp(v)) for v in (log_means, constant))
    return float(1 - fitted / (null or 1.0))


def rate_ratios_of(results: TwoWayResults, alpha: float) -> pd.DataFrame:
    """Return the exponentials of the coefficients and of their intervals."""
    bounds = results.conf_int(alpha)
    logs = {"rate_ratio": results.params, "lower": bounds[0], "upper": bounds[1]}
    return np.exp(pd.DataFrame(logs)).assign(pvalue=results.pvalues)


@saveable
class PoissonResults(OrthogonalResults):
    """The results of ``TwoWayNonparametricPanel(family="poisson")``.

    The coefficients and ĝ are on the scale of the log mean, and ``fitted_values`` is Xβ̂.
    ``fittedvalues``, ``resid`` and `predict` are on the scale of the outcome. ``rsquared`` is the
    share of the deviance that is explained.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("factor", 60, 40).data
    >>> data["cases"] = np.random.RandomState(0).poisson(np.exp(1 + 0.2 * data["x"]))
    >>> results = twf.twoway("cases ~ x", data, family="poisson").fit()
    >>> print(results.params.round(2).to_dict())
    {'x': 0.22}
    """

    _explanation = "results.heterogeneity for what was removed"
    _instead_of_linear = "For Poisson, see rsquared, predict() and rate_ratios()."

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(β̂), the factor by which a unit more multiplies the mean, with its interval.

        Examples
        --------
        >>> results.rate_ratios().round(2)
           rate_ratio  lower  upper  pvalue
        x        1.24   1.21   1.28     0.0
        """
        return rate_ratios_of(self, alpha)

    @property
    def estimated_effects(self) -> pd.Series:
        """ĝ on the user's rows."""
        return pd.Series(
            self._cells.row_effects, self._panel.rows.labels, name="estimated_effects", copy=True
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean, exp(offset + Xβ̂ + ĝ), on the user's rows."""
        rows = self._panel.row_data
        assert rows is not None
        offset = 0.0 if rows.offset is None else rows.offset
        logs = self.fitted_values + self.estimated_effects.to_numpy() + offset
        return np.exp(logs).rename("fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """Y less its fitted mean, on the user's rows; also ``resids`` and ``idiosyncratic``."""
        return (self._panel.row_values()[0] - self.fittedvalues).rename("residual")

    resids = idiosyncratic = resid

    def predict(
        self,
        exog: Any = None,
        *,
        data: Any = None,
        effects: bool = True,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Return the mean of the outcome for each row.

        Parameters
        ----------
        exog, data : DataFrame, optional
            New rows, under either name. By default, the rows of the fit.
        effects : bool, default True
            Return exp(offset + Xβ̂ + ĝ), which is NaN for a cell that was not in the fit; or, if
            False, exp(offset + Xβ̂).
        offset, exposure : str, Series, array_like or float, optional
            Read as the model reads them. By default, the column that the fit read, if it was one.

        Examples
        --------
        >>> ratio = results.predict(data.eval("x = x + 1")) / results.predict(data)
        >>> print(round(ratio.mean(), 2))
        1.24
        """
        new = data if exog is None else exog
        given = {"offset": offset, "exposure": exposure}
        fitted = self._sample.offsets
        if new is None:
            logs = self.fitted_values + effects * self.estimated_effects.to_numpy()
            align = self._panel.rows.align_one
            rows = self._panel.row_data
            if offset is None and exposure is None and rows is not None and fitted:
                return np.exp(logs + rows.offset).rename("fittedvalues")
        else:
            scope = patsy.EvalEnvironment.capture(1).namespace
            frame, regressors, cells = self._coded(new, scope, effects)
            logs = self._predicted(frame, regressors, cells)
            align = partial(self._find_coder(scope).aligned, frame)
        for kind, value in given.items():
            if value is None and kind in fitted:
                value = fitted[kind]
                if not value or (new is not None and value not in [*frame, *frame.index.names]):
                    raise ValueError(f"The fit had an {kind}. Pass that of these rows as {kind}=.")
            if value is not None:
                value = np.full(len(logs), value) if isinstance(value, Real) else value
                logs += as_offset(align(value, kind), kind)
        return np.exp(logs)
