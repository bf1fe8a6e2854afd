"""The offset and the exposure of a Poisson regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import check_choice, number_of
from ..panel.columns import numbers
from ..panel.rows import Rows
from ..panel.table import Selection, Table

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
