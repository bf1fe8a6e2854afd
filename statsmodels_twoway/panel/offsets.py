"""The offset and the exposure of a Poisson regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..linalg.grids import Array
from ..messages import number_of
from .columns import numbers
from .rows import Rows


def read_offsets(rows: Rows, offset: Any, exposure: Any) -> tuple[dict[str, str], Array]:
    """Return the names of those that are given, and offset + log(exposure) for each row."""
    names, total = {}, np.zeros(len(rows))
    for kind, given in (("offset", offset), ("exposure", exposure)):
        if given is None:
            continue
        series = rows.align_one(given, kind)
        names[kind], values = (
            series.name if isinstance(series.name, str) else "",
            numbers(series, kind),
        )
        if (bad := np.flatnonzero(np.isinf(values) | ((values <= 0) & (kind == "exposure")))).size:
            raise ValueError(
                f"The {kind} must be finite{' and positive' * (kind == 'exposure')}, but is not in "
                f"{number_of(bad.size, 'row')}: {rows.index.describe(bad)}. Correct them, or "
                "leave them out with subset=."
            )
        total += np.log(values) if kind == "exposure" else values
    return names, total
