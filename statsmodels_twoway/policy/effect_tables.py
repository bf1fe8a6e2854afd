"""Tables and tests of treatment effects, and the arguments that choose their rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..linalg.grids import Array
from ..messages import check_count, check_flag
from ..output import hypotheses
from ..output.estimates import estimate_table, with_band
from ..output.hypotheses import Contrast
from .events import EventStudy, Window
from .tuning import POLICY

LEADS = POLICY.held_out_leads
NOTHING_HELD_OUT = (
    "The treated entities have too few periods before a known date of adoption to hold any out. "
    "Add earlier periods."
)


def event_table(study: EventStudy, labels: pd.Index, use_t: bool, alpha: float) -> pd.DataFrame:
    """Return the table of an event study, with a band that holds for all its rows at once."""
    dfs = study.dfs if use_t else None
    table = estimate_table(labels, study.values, np.diag(study.cov), dfs, alpha)
    return with_band(table.assign(n_cells=study.counts), study.cov, study.dfs, alpha)


def mean_test(study: EventStudy) -> Contrast:
    """Test that the mean of a study's effects is zero."""
    mean = study.mean()
    return hypotheses.wald_test(mean.values, mean.cov, mean.df)


def zero_test(study: EventStudy, kind: str, margin: float) -> Contrast:
    """Test that a study's effects are zero: on average, jointly, or all within a `margin`."""
    if kind == "joint":
        return hypotheses.wald_test(study.values, study.cov, study.df, study.df)
    return mean_test(study) if kind == "mean" else equivalence_test(study, margin)


def equivalence_test(study: EventStudy, margin: float) -> Contrast:
    """Test that some effect lies outside ± `margin`, by two one-sided t tests of each."""
    statistic = float(((margin - np.abs(study.values)) / np.sqrt(np.diag(study.cov))).min())
    name = f"equivalence (margin {margin:.3g})"
    return PlainTest(name, statistic, float(special.stdtr(study.df, -statistic)))


class PlainTest(Contrast):
    """A test whose p-value does not come from the tails of t, F or chi-squared."""

    def __init__(self, name: str, statistic: float, pvalue: float) -> None:
        self.distribution, self.statistic, self.pvalue = name, statistic, np.float64(pvalue)
        self.df_denom = self.effect = None

    def summary(self, *_: Any, **__: Any) -> str:
        return f"<{self.distribution} test: statistic={self.statistic:.4g}, p={self.pvalue:.4g}>"

    __str__ = __repr__ = summary


def read_window(leads: int, window: Any, bin: Any, balance: Any) -> Window:
    """Check the arguments of `TreatmentResults.event_study`."""
    check_count("leads", leads, 0)
    check_flag("bin", bin)
    is_pair = np.shape(window) == (2,) and np.asarray(window).dtype.kind in "iu"
    if window is not None and not (is_pair and window[0] <= window[1]):
        raise ValueError(
            "window must be two whole numbers, the first and the last event time, as in "
            f"window=(-5, 10); not {window!r}."
        )
    if window is None and (bin or balance is True):
        raise ValueError("bin=True and balance=True need the ends, as in window=(-5, 10).")
    first, last = (-leads, np.inf) if window is None else window
    if balance is None or isinstance(balance, bool):
        return Window(first, last, bool(bin), (first, last) if balance else None)
    check_count("balance", balance, 0)
    return Window(first, balance if window is None else last, bool(bin), (0, balance))


def magnitudes(m: Any) -> Array:
    """Check the argument of `TreatmentResults.honest_bounds`."""
    values = np.ravel(m)
    if not (
        values.size and values.dtype.kind in "iuf" and (np.isfinite(values) & (values >= 0)).all()
    ):
        raise ValueError(f"m must be numbers of at least 0, as in m=[0, 0.5, 1, 2]; not {m!r}.")
    return values.astype(float)
