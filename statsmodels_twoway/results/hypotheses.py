"""Tests of linear restrictions, and tables of estimates with their intervals."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import special
from statsmodels.stats.contrast import ContrastResults
from statsmodels.tools.numdiff import approx_fprime

from ..covariance.matrices import hotelling_df, two_sided
from ..exceptions import CovarianceWarning, TwoWayWarning
from ..linalg.grids import Array, inverse
from ..messages import warn

_BAND_DRAWS = 20_000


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
        return getattr(self, "df_num", getattr(self, "df_denom", None))


def restrictions(hypothesis: Any, names: Sequence[str], value: Any = None) -> tuple[Array, Array]:
    """Return R and q of Rβ = q, from text, a matrix or a tuple (R, q)."""
    if isinstance(hypothesis, tuple) and all(isinstance(item, str) for item in hypothesis):
        hypothesis = list(hypothesis)
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and value is None:
        hypothesis, value = hypothesis
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame):
        if isinstance(value, pd.Series) and set(value.index) == set(hypothesis.index):
            value = value[hypothesis.index]
        hypothesis = by_name(hypothesis, names, "The restriction", fill=0.0)
    elif isinstance(hypothesis, str):
        hypothesis = respelt(hypothesis, names)
    elif isinstance(hypothesis, list) and all(isinstance(item, str) for item in hypothesis):
        hypothesis = [respelt(item, names) for item in hypothesis]
    if value is not None:
        hypothesis = (hypothesis, np.asarray(value, dtype=float).reshape(-1, 1))
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, TypeError) as error:
        raise ValueError(
            f"The restriction cannot be read: {error}\nWrite it with the names {list(names)}, "
            f"or give a matrix with {len(names)} columns."
        ) from error
    matrix = parsed.coefs
    values = parsed.constants[:, 0]
    if not np.isfinite(matrix).all() or not np.isfinite(values).all():
        raise ValueError("The restriction holds NaN or infinity. Give it finite numbers.")
    empty = ~matrix.any(axis=1)
    if empty.all() or values[empty].any():
        raise ValueError(
            "The restriction has a row that is all zero, so it says nothing of the coefficients. "
            "Give some coefficient a weight other than zero."
        )
    return matrix, values


def by_name(
    table: pd.DataFrame, names: Sequence[str], subject: str, fill: float | None = None
) -> Array:
    """Order a frame's columns as the coefficients; by position only if they have no names."""
    if not any(isinstance(label, str) for label in table.columns):
        return table.to_numpy(float)
    table = table.rename(columns=lambda label: respelt(str(label), names))
    if set(table.columns) - set(names) or (fill is None and len(table.columns) < len(names)):
        raise ValueError(f"{subject} has the labels {list(table.columns)}. Use {list(names)}.")
    return table.reindex(columns=names, fill_value=fill).to_numpy(float)


def respelt(text: str, names: Sequence[str]) -> str:
    """Give each coefficient's name in the text the spacing and the quotes that patsy gave it."""
    compound = sorted((name for name in names if not name.isidentifier()), key=len, reverse=True)
    compound = [name for name in compound if name.replace(" ", "")[:2] in text.replace(" ", "")]
    if not compound or text in names:
        return text
    tokens = (re.findall(r"\w+|\S", name) for name in compound)
    patterns = (
        r"\s*".join("['\"]" if t in "'\"" else re.escape(t) for t in each) for each in tokens
    )
    either = "|".join(f"({pattern})" for pattern in patterns)
    return re.sub(
        rf"(?<![\w.])(?:{either})",
        lambda match: match[0] if match[0] in names else compound[(match.lastindex or 1) - 1],
        text,
    )


def t_test(params: Array, cov: Array, matrix: Array, values: Array, df: float | None) -> Contrast:
    """Test each restriction on its own; against the normal if `df` is None."""
    effect = matrix @ params
    errors = np.sqrt(np.einsum("rk,kl,rl->r", matrix, cov, matrix))
    statistic = ratio(effect - values, errors)
    if df is None:
        return Contrast(effect=effect, statistic=statistic, sd=errors, distribution="norm")
    return Contrast(effect=effect, t=statistic, sd=errors, df_denom=df)


def wald_test(
    gaps: Array,
    cov: Array,
    df: float | None,
    sampling_df: float | None = None,
    count: int | None = None,
) -> Contrast:
    """Test that all gaps are zero; as chi-squared if `df` is None, else as F.

    `count` of the restrictions are independent, by default all. If the covariance is worth only
    `sampling_df` independent sums, F takes the degrees of freedom of `hotelling_df`.
    """
    precision = inverse(cov, 1e-12)
    count = count or len(gaps)
    rank = round(float(np.vdot(precision, cov)))
    statistic = float(gaps @ precision @ gaps) if rank else np.inf if gaps.any() else 0.0
    supported = not 0 < rank < count and (count == 1 or sampling_df is None or count < sampling_df)
    if not supported:
        message = (
            f"This covariance rests on too few clusters or periods to test {count} restrictions "
            f"jointly (its rank is {rank}), so there is no p-value. Test fewer at once."
        )
        warn(message, CovarianceWarning)
    elif df is not None and sampling_df is not None and count > 1:
        df = min(df, hotelling_df(count, sampling_df))
    if df is None:
        test = Contrast(
            statistic=statistic, distribution="chi2", df_denom=count, dist_args=(count,)
        )
    else:
        test = Contrast(F=statistic / count, df_num=count, df_denom=df)
    if not supported:
        test.pvalue = np.float64(np.nan)
    return test


def independent_rows(matrix: Array) -> int:
    """Count the restrictions that are not implied by the others, whatever the units."""
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    return int(
        np.linalg.matrix_rank(
            scaled / np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300), tol=1e-10
        )
    )


def linearized(
    function: Callable[[Array], Array], params: Array, cov: Array
) -> tuple[Array, Array]:
    """Return a function's value and its covariance by the delta method; warn if it bends."""
    value = function(params)
    steps = 2e-4 * np.sqrt(np.diag(cov)) + 2e-9 * np.abs(params) + 1e-300
    gradient = approx_fprime(params, function, steps, centered=True).reshape(len(value), -1)
    variance = gradient @ cov @ gradient.T
    for row, error in enumerate(np.sqrt(np.diag(variance))):
        move = 2 * cov @ gradient[row] / (error or np.inf)  # changes the value by two errors
        with np.errstate(all="ignore"):
            changes = [sign * (function(params + sign * move) - value)[row] for sign in (1, -1)]
        if not all(error <= change <= 4 * error for change in changes):
            message = (
                "The function is far from linear within two standard errors of the estimate, as a "
                "ratio is when its denominator may be zero, so this interval is not reliable. "
                "Test a linear form of the hypothesis with t_test."
            )
            warn(message, TwoWayWarning)
            break
    return value, variance


def ratio(estimates: Array, errors: Array) -> Array:
    """Divide by standard errors, which are zero in a perfect fit."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return estimates / errors


def estimate_table(
    labels: pd.Index, values: Array, variances: Array, dfs: Array | float | None, alpha: float
) -> pd.DataFrame:
    """Return estimates with their errors, p-values and intervals; normal if `dfs` is None."""
    errors = np.sqrt(np.maximum(variances, 0.0))
    dfs = 1e15 if dfs is None else dfs
    margin = -special.stdtrit(dfs, alpha / 2) * errors
    pvalues = 2 * special.stdtr(dfs, -np.abs(ratio(values, errors)))
    columns = {"estimate": values, "std_error": errors, "pvalue": pvalues}
    return pd.DataFrame(columns | {"lower": values - margin, "upper": values + margin}, labels)


def with_band(
    table: pd.DataFrame, cov: Array, dfs: Array | float | None, alpha: float
) -> pd.DataFrame:
    """Add the sup-t band, from draws of the largest of the correlated t statistics."""
    errors = np.sqrt(np.diag(cov)) + 1e-300
    values, vectors = np.linalg.eigh(cov / errors[:, None] / errors)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(cov))) @ root
    largest = np.quantile(np.abs(draws).max(axis=1), 1 - alpha)
    level = min(float(two_sided(largest, None)), alpha)
    margin = -special.stdtrit(1e15 if dfs is None else dfs, level / 2) * table["std_error"]
    return table.assign(
        band_lower=table["estimate"] - margin, band_upper=table["estimate"] + margin
    )
