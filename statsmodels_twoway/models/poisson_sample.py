"""The offsets of a Poisson regression, and the rows on which it has a solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning
from ..linalg.grids import Array
from ..linalg.threads import threads_for
from ..messages import check_choice, counted, number_of, some, warn
from ..moment.absorbed_fit import linked
from ..moment.orthogonal import Method
from ..moment.rows import RowData
from ..panel.columns import numbers
from ..panel.panel import Panel
from ..panel.rows import Rows
from ..panel.table import Selection, Table
from .poisson_moment import all_zero, fit_two_way
from .presets import is_plain, is_separate

# A mean that is e^30 times another's is no rate. An offset that wide has not been logged.
_WIDEST_OFFSET = 30


@dataclass(frozen=True)
class Offsets:
    """The arguments ``offset`` and ``exposure``; each row gets offset + log(exposure)."""

    offset: Any
    exposure: Any

    @property
    def given(self) -> dict[str, Any]:
        return {kind: value for kind, value in vars(self).items() if value is not None}

    def read(self, rows: Rows) -> dict[str, Array]:
        parts = [as_offset(rows.align_one(value, kind), kind) for kind, value in self.given.items()]
        return {"offset": np.sum(parts, axis=0)} if parts else {}

    def complete(self, table: Table, everything: Rows, rows: Rows, selection: Selection) -> None:
        table.by_row = True
        table.offsets = {kind: rows.column_name(value) or "" for kind, value in self.given.items()}
        if table.offsets:
            _check(table.rows, table.offsets, table.beside["offset"])


def as_offset(series: pd.Series, kind: str) -> Array:
    """Return what an offset or an exposure adds to the log of the mean."""
    values = numbers(series, kind)
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0.0)) if kind == "exposure" else values


def _check(rows: Rows, names: dict[str, str], total: Array) -> None:
    """Refuse offsets that cannot be used, in the rows of the fit."""
    subject = " and the ".join(names)
    if (bad := np.flatnonzero(np.isinf(total))).size:
        raise ValueError(
            f"The {subject} must be finite{' and positive' * ('exposure' in names)}, but is not in "
            f"{number_of(bad.size, 'row')}: {rows.index.describe(bad)}. Correct them, or leave "
            "them out with subset=."
        )
    if "offset" in names and np.ptp(total) > _WIDEST_OFFSET:
        raise ValueError(
            f"The offset runs from {total.min():.4g} to {total.max():.4g}, but it is added to the "
            "log of the mean. Pass a population as exposure=, or its log as offset=."
        )


def offsets_of(family: str, offset: Any, exposure: Any) -> Offsets | None:
    """Check the family, and return what it reads beside the formula."""
    check_choice("family", family, ["gaussian", "poisson"])
    if family == "poisson":
        return Offsets(offset, exposure)
    if not (offset is None and exposure is None):
        raise ValueError("offset and exposure belong to family='poisson'. Pass that too.")
    return None


def check_not_negative(panel: Panel) -> None:
    """Refuse an outcome that is negative anywhere, or zero everywhere."""
    y = panel.row_values()[0]
    if (negative := np.flatnonzero(y < 0)).size:
        raise ValueError(
            f"The outcome {panel.sample.outcome} is negative in {number_of(negative.size, 'row')}: "
            f"{panel.rows.index.describe(negative)}. family='poisson' needs an outcome of at least "
            "zero; correct those rows, or leave out family."
        )
    if not y.any():
        raise ValueError(f"The outcome {panel.sample.outcome} is zero in every row. Check it.")


def with_finite_solution(panel: Panel) -> Panel:
    """Refuse a negative outcome, and drop the rows whose fitted mean would be exactly zero."""

    whole = panel
    check_not_negative(panel)
    counts = np.zeros(2, dtype=int)  # rows that are all zero, and rows that are separated
    while panel.row_data is not None:
        flags = all_zero(panel.row_data)
        kind = 0
        if not flags.any():
            flags = _separated(panel.row_data)
            kind = 1
        if not flags.any():
            break
        counts[kind] += flags.sum()
        table = panel.to_table()
        table.keep_rows(~flags)
        varies = np.ptp(table.values[1:], axis=1) > 0
        if not varies.any():
            raise ValueError(
                f"The outcome is zero wherever {some(table.names[1:])} differs from its usual "
                "value, so the coefficient is infinite. This is called separation. Report that "
                "fact, or fit a linear model."
            )
        panel = Panel.of(table, "twoway", True, 2)
    if counts.any():
        panel.sample.notes.append(warn(_describe(whole, panel, counts), DroppedDataWarning))
    return panel


def _separated(rows: RowData) -> Array:
    """Flag the zeros that regressors and effects can fit exactly without moving any other row."""
    positive = rows.values[0] > 0
    with threads_for(rows.shape):
        if positive.all() or (not rows.levels and _positives_identify_all(rows, positive)):
            return np.zeros(len(positive), dtype=bool)
        return fit_two_way(rows, 1e-3).separated


def _positives_identify_all(rows: RowData, positive: Array) -> bool:
    if not linked(rows.sums(positive[None])[0] > 0).all():
        return False
    within = rows.within(rows.values[1:], 1.0 * positive, 1e-8)[:, positive]
    within /= rows.values[1:].std(axis=1, keepdims=True)
    return bool((np.linalg.eigvalsh(within @ within.T) > 1e-10 * positive.sum()).all())


def _describe(before: Panel, after: Panel, counts: Array) -> str:
    sides = (before.labels(axis).difference(after.labels(axis), sort=False) for axis in (0, 1))
    gone = counted(*sides) or "absorbed levels"
    causes = [
        f"{number_of(counts[0], 'row')} of {gone} in which the outcome is always zero",
        f"{number_of(counts[1], 'separated row')}, whose zeros the regressors and effects predict "
        "exactly",
    ]
    listed = ", and ".join(cause for cause, count in zip(causes, counts, strict=True) if count)
    return f"Dropped {listed}. They say nothing about the coefficients of a Poisson regression."


def check_supported(panel: Panel, method: Method, seasons: int | bool | None) -> None:
    """Refuse the options that have no meaning in a Poisson regression."""
    sample = panel.sample
    unsupported = {
        "instruments": sample.instruments,
        "a lagged outcome": sample.using_outcome or panel.problem.data.outcome_lags,
        "trend": sample.trend,
        "split": method.split,
        "a first step for each variable": is_separate(method.smoother),
        "seasons (absorb them, as in absorb='firm:month')": seasons,
    }
    if not (sample.regressors or is_plain(method.smoother)):
        raise ValueError(
            "The model has no regressors. For the effects alone, use twf.fixed_effects."
        )
    for name, is_used in unsupported.items():
        if is_used:
            raise ValueError(f"family='poisson' does not support {name}. Leave that out.")
