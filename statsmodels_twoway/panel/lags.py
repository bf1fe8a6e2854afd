"""``lag``, ``lead`` and ``diff``: within entity, by the calendar."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from .index import PanelIndex


class Shifter:
    """The lag functions for one frame.

    Parameters
    ----------
    index : PanelIndex
        Of all the frame's rows.
    memory : list of float
        The means and spreads that ``center`` and ``standardize`` learnt inside this lag. They are
        used in order, and added to it if it runs out.

    Attributes
    ----------
    shifts : list of int
        Every lag that has been asked for.
    """

    def __init__(self, index: PanelIndex, labels: pd.Index, memory: list[float]) -> None:
        self.index = index
        self.labels = labels
        self.memory = memory
        self.shifts: list[int] = []
        self._recalled = iter(list(memory))

    def functions(self) -> dict[str, Callable[..., pd.Series]]:
        # patsy's stateful transforms would spread one NaN over all the rows.
        own = {"center": self.center, "standardize": self.standardize, "scale": self.standardize}
        return {"lag": self.lag, "lead": self.lead, "diff": self.diff, **own}

    def lag(self, values: Any, periods: int = 1) -> pd.Series:
        if not isinstance(periods, numbers.Real) or periods != int(periods):
            raise ValueError(f"lag, lead and diff take a whole number of periods, not {periods!r}.")
        self.shifts.append(int(periods))
        series = pd.Series(values)
        series = series.astype(float) if series.dtype == bool else series
        shifted = series.array.take(self.index.earlier(int(periods)), allow_fill=True)
        return pd.Series(shifted, self.labels)

    def lead(self, values: Any, periods: int = 1) -> pd.Series:
        return self.lag(values, -periods)

    def diff(self, values: Any, periods: int = 1) -> pd.Series:
        return 1.0 * values - self.lag(values, periods)

    def center(self, values: pd.Series) -> pd.Series:
        return values - self._learn(values.mean())

    def standardize(
        self, values: pd.Series, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> pd.Series:
        centred = self.center(values) if center else values
        return centred / self._learn(values.std(ddof=ddof)) if rescale else centred

    def _learn(self, value: float) -> float:
        if (recalled := next(self._recalled, None)) is not None:
            return recalled
        self.memory.append(float(value))
        return value


def rows_reached(index: PanelIndex, rows: Array, shifts: list[int]) -> Array:
    """Return some rows, along with all that these lags, nested in any way, read for them."""
    for shift in shifts:
        sources = index.earlier(shift)[rows]
        rows = np.union1d(rows, sources[sources >= 0])
    return rows


def count_lost_to_gaps(index: PanelIndex, rows: Array, shifts: list[int]) -> int:
    """Count the rows whose lag is missing although it falls within their entity's own span."""
    if not shifts or index.calendar is None or index.steps is None:
        return 0
    if not index.calendar.n_missing and len(index.entity) == np.prod(index.shape):
        return 0
    steps = pd.Series(index.steps[index.period])
    first, last = (
        steps.groupby(index.entity).transform(end).to_numpy()[rows] for end in ("min", "max")
    )
    lost = np.zeros(len(rows), dtype=bool)
    for shift in set(shifts):
        wanted = steps.to_numpy()[rows] - shift
        lost |= (index.earlier(shift)[rows] < 0) & (wanted >= first) & (wanted <= last)
    return int(lost.sum())


def since_exit(treated: Array, untreated: Array, steps: Array) -> Array:
    """Count from the first cell of each untreated spell that follows a treatment; else NaN."""
    after = untreated & np.logical_or.accumulate(treated, axis=1)
    spells = np.cumsum(treated, axis=1)  # constant within each such spell
    latest = np.maximum.accumulate(np.where(after, spells, -1), axis=1)
    is_first = after & (np.diff(latest, axis=1, prepend=-1) > 0)
    exits = np.maximum.accumulate(np.where(is_first, steps, -np.inf), axis=1)
    return np.where(after, steps - exits, np.nan)
