"""Critical values and p-values."""

from __future__ import annotations

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ..linalg.grids import Array


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value of t, or of the normal if `df` is None."""
    return -float(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def critical_f(alpha: float, df_num: float, df_denom: float) -> float:
    """Return the critical value of F."""
    return float(special.fdtri(df_num, df_denom, 1 - alpha))


def two_sided(statistics: Array | float, df: float | None) -> Array:
    """Return the p-values that go with `critical_value`."""
    sizes = np.abs(statistics)
    return 2 * (special.ndtr(-sizes) if df is None else special.stdtr(df, -sizes))


def hotelling_df(count: int, sampling_df: float) -> float:
    """Return the denominator's df at which F has the 5% critical value of Hotelling's T²/count.

    A covariance from few sums has some eigenvalues that are far too small, and a joint test
    seeks them out. Hotelling's distribution allows for that; F with the usual df does not.
    """
    spare = sampling_df - count + 1
    critical = sampling_df / spare * critical_f(0.05, count, spare)
    return float(
        brentq(lambda df: np.log(critical_f(0.05, count, df) / critical), 0.1, 2 * sampling_df)
    )
