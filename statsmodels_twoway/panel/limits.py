"""How many regressors a model may have."""

from __future__ import annotations

MOST_REGRESSORS = 1000
MOST_VALUES = 500_000_000  # regressors times rows: 4 GB, of which a fit holds several copies


def check_width(n_regressors: int, n_rows: int) -> None:
    """Refuse a design matrix past the limits, before it is built; 0 rows if not yet known."""
    if n_regressors - 1 > MOST_REGRESSORS or n_regressors * n_rows > MOST_VALUES:  # an intercept
        rows = f" on {n_rows:,} rows" if n_rows else ""
        raise ValueError(
            f"The model has {n_regressors:,} or more regressors{rows}. The limits are "
            f"{MOST_REGRESSORS:,} regressors and {MOST_VALUES:,} values, which take 4 GB for each "
            "of the fit's several copies. Entity and period effects are removed already; move "
            "other categories to absorb=, and entity trends to trend=."
        )
