"""First-stage results, and the Anderson-Rubin test and set."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from ..inference.instruments import ReducedForm
from ..linalg.grids import Array
from . import hypotheses
from .tables import Printable, PrintableTest, Summary, Table, number

_ANGLES = 801  # values at which the set is probed, from minus to plus infinity


@dataclass(frozen=True, repr=False)
class FirstStage(Printable):
    """The regressions of the endogenous regressors on the instruments; print it for a table.

    Attributes
    ----------
    params, std_errors : DataFrame
        A row per excluded instrument, and a column per endogenous regressor.
    diagnostics : DataFrame
        A row per endogenous regressor: ``partial.rsquared``; ``f.stat`` and ``f.pval``, the F
        test of the excluded instruments with the fit's covariance; and ``effective_f``.
    """

    params: pd.DataFrame
    std_errors: pd.DataFrame
    diagnostics: pd.DataFrame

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
        return Summary([Table(rows + foot, aligns, "First Stage", [1, len(rows)])])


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
    tests = [hypotheses.wald_test(*stage, form.df, form.sampling_df) for stage in stages]
    errors = np.array([np.sqrt(np.diag(cov)) for _, cov in stages])
    diagnostics = {
        "partial.rsquared": form.partial_rsquared,
        "f.stat": [test.stat for test in tests],
        "f.pval": [test.pval for test in tests],
        "effective_f": form.effective_f(),
    }
    frames = (pd.DataFrame(v.T, instruments, endogenous) for v in (form.coefficients[1:], errors))
    return FirstStage(*frames, pd.DataFrame(diagnostics, endogenous))  # type: ignore[call-arg]


def anderson_rubin_of(
    form: ReducedForm, estimates: pd.Series, errors: Array, value: Array, alpha: float
) -> AndersonRubin:
    """Test that the endogenous coefficients equal `value`, and invert the test."""

    def test(weights: Array) -> hypotheses.Contrast:
        return hypotheses.wald_test(*form.combined(weights), form.df, form.sampling_df)

    found, conf_set = test(np.append(1.0, estimates.to_numpy() - value)), None
    if len(estimates) == 1 and np.isfinite(found.pval):
        critical = hypotheses.critical_f(alpha, found.df_num, found.df_denom)

        def excess(angle: float) -> float:
            gaps, cov = form.combined(np.array([np.cos(angle), -errors[0] * np.sin(angle)]))
            return float(gaps @ np.linalg.solve(cov, gaps)) / len(gaps) - critical

        angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES)
        inside = np.array([excess(angle) <= 0 for angle in angles])
        cuts = [brentq(excess, *angles[at : at + 2]) for at in np.flatnonzero(np.diff(inside))]
        ends = (estimates.iloc[0] + errors[0] * np.tan(cuts)).tolist()
        ends = [-np.inf] * int(inside[0]) + ends + [np.inf] * int(inside[-1])
        conf_set = list(zip(ends[::2], ends[1::2], strict=True))
    return AndersonRubin(
        pd.Series(value, estimates.index), float(found.stat), float(found.pval), alpha, conf_set
    )
