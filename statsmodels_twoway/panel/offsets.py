"""The offset and the exposure of a Poisson regression."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import number_of
from .columns import numbers
from .rows import Rows

# A mean that is e^30 times another's is no rate. An offset that wide has not been logged.
_WIDEST_OFFSET = 30


def read_offsets(rows: Rows, offset: Any, exposure: Any) -> tuple[dict[str, str], Array]:
    """Return the columns of those that are given, and offset + log(exposure) for each row.

    One that is not a column has the empty name. The sum is infinite where either is not valid.
    """
    names, total = {}, np.zeros(len(rows))
    for kind, given in (("offset", offset), ("exposure", exposure)):
        if given is not None:
            names[kind] = rows.column_name(given) or ""
            total += as_offset(rows.align_one(given, kind), kind)
    return names, total


def as_offset(series: pd.Series, kind: str) -> Array:
    """Return what an offset or an exposure adds to the log of the mean."""
    values = numbers(series, kind)
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0.0)) if kind == "exposure" else values


def check_offsets(rows: Rows, names: dict[str, str], total: Array) -> None:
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
