"""What a fit with instruments shows: its stages, and the Anderson-Rubin test and set."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.optimize import brentq

from ..covariance.allowances import Allowances
from ..covariance.clustering import residual_df
from ..covariance.instruments import ReducedForm
from ..covariance.matrices import critical_f
from ..covariance.sandwich import CovarianceRequest, covariance
from ..linalg.grids import Array, cross_products, inverse, observed
from ..moment.estimate import Estimate
from .hypotheses import Contrast, wald_test
from .record import Record
from .tables import Printable, PrintableTest, Summary, Table, number


@dataclass(frozen=True, repr=False)
class FirstStage(Printable):
    """The regressions of the endogenous regressors on the instruments; print it for a table.

    Attributes
    ----------
    params, std_errors : DataFrame
        A row per excluded instrument, and a column per endogenous regressor.
    diagnostics : DataFrame
        A row per endogenous regressor: ``partial.rsquared``; ``f.stat`` and ``f.pval``, the F
        test of the excluded instruments; and ``effective_f``.
    cov_label : str
        The covariance behind those. It is the fit's own, or clustered if the fit's was resampled.
    """

    params: pd.DataFrame
    std_errors: pd.DataFrame
    diagnostics: pd.DataFrame
    cov_label: str = ""

    @property
    def effective_f(self) -> pd.Series:
        """The effective F of Montiel Olea and Pflueger; with several regressors, conditional."""
        return self.diagnostics["effective_f"]

    @property
    def summary(self) -> Summary:
        """The first stages as a table."""
        rows = [["", *self.params.columns]]
        for name in self.params.index:
            rows.append([name, *map(number, self.params.loc[name])])
            rows.append(["", *(f"({number(error)})" for error in self.std_errors.loc[name])])
        titles = ["Partial R-squared", "F-statistic", "P-value", "Effective F"]
        foot = [
            [title, *map(number, self.diagnostics[key])]
            for title, key in zip(titles, self.diagnostics, strict=True)
        ]
        aligns = "l" + "r" * self.params.shape[1]
        return Summary(
            [Table(rows + foot, aligns, "First Stage", [1, len(rows)])],
            [f"Covariance: {self.cov_label}."] if self.cov_label else [],
        )


@dataclass(frozen=True, repr=False)
class AndersonRubin(PrintableTest):
    """A test of the endogenous coefficients that holds however weak the instruments are.

    Attributes
    ----------
    statistic, pvalue : float
        The F test that the instruments do not predict Y − Xβ at the value tested.
    conf_set : list of (float, float), or None
        The intervals of values that it does not reject. They may be unbounded, or none at all.
        None with several endogenous regressors.
    """

    value: pd.Series
    statistic: float
    pvalue: float
    alpha: float
    conf_set: list[tuple[float, float]] | None

    @property
    def summary(self) -> Summary:
        """The test as a table."""
        rows = [["H0", ", ".join(f"{name} = {value:g}" for name, value in self.value.items())]]
        rows += [["F-statistic", number(self.statistic)], ["P-value", f"{self.pvalue:.4f}"]]
        if self.conf_set is not None:
            shown = " and ".join(f"[{number(low)}, {number(high)}]" for low, high in self.conf_set)
            rows.append([f"{100 * (1 - self.alpha):g}% set", shown or "empty"])
        return Summary([Table(rows, "lr", "Anderson-Rubin Test")])


def first_stage_of(form: ReducedForm, endogenous: list[str], instruments: list[str]) -> FirstStage:
    """Return the first stages that a reduced form holds."""
    stages = [form.combined(row) for row in np.eye(1 + len(endogenous))[1:]]
    tests = [wald_test(*stage, form.df, form.sampling_df) for stage in stages]
    errors = np.array([np.sqrt(np.diag(cov)) for _, cov in stages])
    diagnostics = {
        "partial.rsquared": form.partial_rsquared,
        "f.stat": [test.stat for test in tests],
        "f.pval": [test.pval for test in tests],
        "effective_f": form.effective_f(),
    }
    return FirstStage(
        params=pd.DataFrame(form.coefficients[1:].T, instruments, endogenous),
        std_errors=pd.DataFrame(errors.T, instruments, endogenous),
        diagnostics=pd.DataFrame(diagnostics, endogenous),
        cov_label=form.cov_label,
    )


def anderson_rubin_of(
    form: ReducedForm, estimates: pd.Series, value: Array, alpha: float
) -> AndersonRubin:
    """Test that the endogenous coefficients equal `value`, and invert the test."""

    def test(weights: Array) -> Contrast:
        return wald_test(*form.combined(weights), form.df, form.sampling_df)

    found = test(np.append(1.0, estimates.to_numpy() - value))
    conf_set = None
    if len(estimates) == 1 and np.isfinite(found.pval):
        critical = critical_f(alpha, found.df_num, found.df_denom)
        conf_set = _accepted(form, critical, float(estimates.iloc[0]))
    return AndersonRubin(
        pd.Series(value, estimates.index), float(found.stat), float(found.pval), alpha, conf_set
    )


def robust_interval(
    form: ReducedForm, estimate: float, margin: float, weakness: float, alpha: float
) -> tuple[Array, float]:
    """Return the interval of one endogenous coefficient, and the p-value of Anderson and Rubin.

    With a `weakness` of 1 it is the least interval that holds their set, and with 0 the usual one.
    With spare instruments their set can be empty, so the usual interval is then always part of it.
    """
    usual = estimate + np.array([-margin, margin])
    found = anderson_rubin_of(form, pd.Series([estimate]), np.zeros(1), alpha)
    if found.conf_set is None:  # too few clusters for so many instruments
        return np.array([-np.inf, np.inf]), 1.0
    ends = np.append(np.ravel(found.conf_set), usual if len(form.gram) > 1 else estimate)
    return usual + weakness * (np.array([ends.min(), ends.max()]) - usual), found.pvalue


def _accepted(form: ReducedForm, critical: float, estimate: float) -> list[tuple[float, float]]:
    """Return the intervals of values at which the Anderson-Rubin F is at most `critical`.

    With b = β̂ − β, the coefficients g on the L instruments are linear in b, and their covariance V
    is quadratic. F equals the critical value c where det(cL·V − gg′) = 0. That is a quadratic
    eigenvalue problem, so every end is found, however close two of them lie.
    """
    size = len(form.gram)
    units = np.sqrt(np.einsum("alal->al", form.cov)) + 1e-300
    terms = critical * size * form.cov - np.multiply.outer(form.coefficients, form.coefficients)
    scale = np.exp(np.log(units[0] / units[1]).mean())  # the natural unit of b
    units = np.array([units[0], units[0] / scale])
    terms = terms / np.multiply.outer(units, units)
    zero = np.zeros((size, size))
    one = np.eye(size)
    pencil = np.block([[zero, one], [-terms[0, :, 0], -terms[0, :, 1] - terms[1, :, 0]]])
    roots = linalg.eigvals(pencil, linalg.block_diag(one, terms[1, :, 1]))
    roots = np.unique(np.append(estimate - scale * roots[np.isfinite(roots)].real, estimate))

    def excess(value: float) -> float:
        gaps, cov = form.combined(np.array([1.0, estimate - value]))
        return float(gaps @ inverse(cov) @ gaps) / size - critical

    far = scale + np.ptp(roots)
    probes = np.concatenate([[roots[0] - far], (roots[1:] + roots[:-1]) / 2, [roots[-1] + far]])
    inside = np.array([excess(value) <= 0 for value in probes])
    ends = [
        float(brentq(excess, *probes[at : at + 2], xtol=1e-13 * scale))
        for at in np.flatnonzero(np.diff(inside))
    ]
    ends = [-np.inf] * int(inside[0]) + ends + [np.inf] * int(inside[-1])
    return list(zip(ends[::2], ends[1::2], strict=True))


@dataclass(frozen=True)
class Stages:
    """A fit, with its residualised outcome, regressors and instruments."""

    record: Record
    estimate: Estimate
    residuals: Array
    request: CovarianceRequest
    allowances: Allowances | None

    def on_instruments(self, position: int) -> Record:
        """Regress the variable at this position on the exogenous regressors and the instruments."""
        return self._regress(position, self.residuals[self.estimate.problem.data.predetermined])

    def with_first_stage_residuals(self) -> Record:
        """Regress the outcome on all regressors, and then on what their first stages leave."""
        data = self.estimate.problem.data
        regressors = self.residuals[1 : len(data.values)]
        endogenous = list(data.endogenous)
        left = (regressors - self.estimate.regressors)[endogenous]
        return self._regress(0, np.concatenate([regressors, left]))

    def _regress(self, position: int, regressors: Array) -> Record:
        mask = self.estimate.mask
        weights = self.estimate.weights
        outcome = observed(self.residuals[position], mask)
        regressors = observed(regressors, mask)
        stage = replace(self.estimate, regressors=regressors, amplification=None)
        params = np.tensordot(stage.outcome_weights, outcome, 2)
        stage = replace(stage, params=params, resid=outcome - np.tensordot(params, regressors, 1))
        allowances = self.allowances and replace(self.allowances, drift=None)
        return self.record.derived(
            params,
            covariance(stage, self.request, allowances),
            cov_type=self.request.kind,
            df_resid=residual_df(stage) - len(params),
            ssr=stage.ssr,
            rsquared=1 - stage.ssr / cross_products(outcome[None], weights).item(),
            notes=[],
            checks={},
            reduced_form=None,
            fixed_effects=None,
        )
