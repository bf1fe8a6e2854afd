"""Tests of linear restrictions, in the words of statsmodels and of linearmodels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._arrays import Array, inverse


class Contrast(ContrastResults):
    """A statsmodels test result that also answers to ``stat``, ``pval`` and ``df``."""

    @property
    def stat(self) -> Any:
        return self.statistic

    @property
    def pval(self) -> Any:
        return self.pvalue[()]

    @property
    def df(self) -> Any:
        return getattr(self, "df_num", self.df_denom)


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value of t, or of the normal if `df` is None."""
    return float(stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df))


def two_sided(statistics: Array | float, df: float | None) -> Array:
    """Return the p-values that go with `critical_value`."""
    sizes = np.abs(statistics)
    return 2 * (stats.norm.sf(sizes) if df is None else stats.t.sf(sizes, df))


def restrictions(hypothesis: Any, names: Sequence[str], value: Any = None) -> tuple[Array, Array]:
    """Return R and q of Rβ = q, from text, a matrix or a tuple (R, q)."""
    if isinstance(hypothesis, pd.DataFrame) and set(hypothesis.columns) == set(names):
        hypothesis = hypothesis[list(names)]
    if isinstance(hypothesis, pd.DataFrame | pd.Series):
        hypothesis = hypothesis.to_numpy()
    if value is not None:
        hypothesis = (hypothesis, np.asarray(value, dtype=float).reshape(-1, 1))
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The restriction cannot be read: {error}\nWrite it with the names {list(names)}, "
            f"or give a matrix with {len(names)} columns."
        ) from error
    return parsed.coefs, parsed.constants[:, 0]


def t_test(params: Array, cov: Array, matrix: Array, values: Array, df: float | None) -> Contrast:
    """Test each restriction on its own; against the normal if `df` is None."""
    effect = matrix @ params
    errors = np.sqrt(np.einsum("rk,kl,rl->r", matrix, cov, matrix))
    statistic = ratio(effect - values, errors)
    if df is None:
        return Contrast(effect=effect, statistic=statistic, sd=errors, distribution="norm")
    return Contrast(effect=effect, t=statistic, sd=errors, df_denom=df)


def wald_test(gaps: Array, cov: Array, df: float | None) -> Contrast:
    """Test that all gaps are zero; as chi-squared if `df` is None, else as F."""
    precision = inverse(cov, 1e-12)
    rank = round(float(np.vdot(precision, cov)))  # redundant restrictions do not count
    statistic = float(gaps @ precision @ gaps) if rank else np.inf
    rank = rank or len(gaps)
    if df is None:
        return Contrast(statistic=statistic, distribution="chi2", df_denom=rank, dist_args=(rank,))
    return Contrast(F=statistic / rank, df_num=rank, df_denom=df)


def ratio(estimates: Array, errors: Array) -> Array:
    """Divide by standard errors, which are zero in a perfect fit."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return estimates / errors
