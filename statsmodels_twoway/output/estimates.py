"""Tables of estimates, with their intervals and a band that holds for all rows at once."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..inference.distributions import two_sided
from ..linalg.grids import Array
from . import hypotheses

_BAND_DRAWS = 20_000


def estimate_table(
    labels: pd.Index, values: Array, variances: Array, dfs: Array | float | None, alpha: float
) -> pd.DataFrame:
    """Return estimates with their errors, p-values and intervals; normal if `dfs` is None."""
    errors, dfs = np.sqrt(np.maximum(variances, 0.0)), 1e15 if dfs is None else dfs
    margin = -special.stdtrit(dfs, alpha / 2) * errors
    pvalues = 2 * special.stdtr(dfs, -np.abs(hypotheses.ratio(values, errors)))
    columns = {"estimate": values, "std_error": errors, "pvalue": pvalues}
    return pd.DataFrame(columns | {"lower": values - margin, "upper": values + margin}, labels)


def with_band(table: pd.DataFrame, cov: Array, dfs: Array | float, alpha: float) -> pd.DataFrame:
    """Add the sup-t band, from draws of the largest of the correlated t statistics."""
    errors = np.sqrt(np.diag(cov)) + 1e-300
    values, vectors = np.linalg.eigh(cov / errors[:, None] / errors)
    root = vectors * np.sqrt(values.clip(0)) @ vectors.T
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(cov))) @ root
    largest = np.quantile(np.abs(draws).max(axis=1), 1 - alpha)
    level = min(float(two_sided(largest, None)), alpha)
    margin = -special.stdtrit(dfs, level / 2) * table["std_error"]
    return table.assign(
        band_lower=table["estimate"] - margin, band_upper=table["estimate"] + margin
    )
