"""The entity and the period of each row of a frame."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages import some, suggestion, warn
from ..exceptions import PanelStructureWarning
from .periods import clock, looks_like_time


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas frame, a polars or Arrow table, or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if hasattr(data, "to_pandas"):
        try:
            return data.to_pandas()
        except ImportError:  # polars converts through pyarrow, which it does not require
            return pd.DataFrame(data.to_dict(as_series=False))
    raise TypeError(
        f"data must be a pandas DataFrame, or a polars or Arrow table, not {type(data).__name__}."
    )


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column or an index level."""
    if name in frame.columns:
        found = frame[name]
        if isinstance(found, pd.DataFrame):
            raise ValueError(f"The data has several columns named {name!r}. Rename or drop one.")
        return found
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    known = [*frame.columns, *filter(None, frame.index.names)]
    raise ValueError(f"The data has no column {name!r}.{suggestion(name, known)}")


@dataclass(frozen=True)
class PanelIndex:
    """Rows numbered by entity, in sorted order, and by period, in the order of time.

    Attributes
    ----------
    entity, period : ndarray of int
        For each row, a position in `entities` and in `periods`.
    steps : ndarray of int, or None
        Each period's place in time; None if the labels do not tell.
    """

    entity: Array
    period: Array
    entities: pd.Index
    periods: pd.Index
    steps: Array | None

    @classmethod
    def of(cls, frame: pd.DataFrame, names: Sequence[Hashable] | None) -> PanelIndex:
        """Read the frame's MultiIndex, or the two columns in `names`."""
        if len(frame) == 0:
            raise ValueError("The data has no rows. Check the filters that produced it.")
        (entity, entities), (period, periods) = _levels(frame, names)
        steps = clock(periods)
        if steps is None and not looks_like_time(entities, entities.name):
            raise ValueError(
                f"The order in time of the labels of {periods.name!r} ({some(periods)}) cannot be "
                "told. Give the index as (entity, time), with time as numbers, dates, periods or "
                "an ordered categorical."
            )
        by_label = _label_order(entities)
        by_time = _label_order(periods) if steps is None else np.argsort(steps)
        return cls(
            np.argsort(by_label)[entity],
            np.argsort(by_time)[period],
            entities[by_label],
            periods[by_time],
            None if steps is None else steps[by_time],
        )

    def take(self, rows: Array) -> PanelIndex:
        """Keep some rows, and only the labels that they use."""
        entity, entities = _compact(self.entity[rows], len(self.entities))
        period, periods = _compact(self.period[rows], len(self.periods))
        steps = None if self.steps is None else self.steps[periods]
        return PanelIndex(entity, period, self.entities[entities], self.periods[periods], steps)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entities), len(self.periods)

    @property
    def cells(self) -> Array:
        """Each row's position in the flattened grid."""
        return self.entity * len(self.periods) + self.period

    @cached_property
    def is_sorted(self) -> bool:
        """Whether the rows run through the grid in its order, with no cell twice."""
        cells = self.cells
        return bool((cells[1:] > cells[:-1]).all())

    def fills_grid_in_order(self) -> bool:
        """Say whether the rows are the cells of the grid, one by one."""
        return len(self.entity) == self.shape[0] * self.shape[1] and self.is_sorted

    def pairs(self) -> pd.MultiIndex:
        """Return each row's (entity, time) labels."""
        levels = [self.entities, self.periods]
        names = [level.name for level in levels]
        return pd.MultiIndex(levels, [self.entity, self.period], names=names)

    def describe(self, rows: Array) -> str:
        """Name the first few of some rows."""
        return some(
            f"({self.entities[self.entity[row]]}, {self.periods[self.period[row]]})" for row in rows
        )

    def check_unique(self) -> None:
        if self.is_sorted or not (repeated := pd.Index(self.cells).duplicated()).any():
            return
        raise ValueError(
            f"The data has duplicate (entity, time) pairs, {repeated.sum()} in all: "
            f"{self.describe(np.flatnonzero(repeated))}. Keep one row for each, or aggregate them."
        )

    def check_ordered(self, purpose: str) -> None:
        if self.steps is None:
            raise ValueError(
                f"{purpose} needs the order of time, which the labels {some(self.periods)} do not "
                "give. Put the entity first in the index and time second, with data.swaplevel()."
            )

    def warn_if_swapped(self) -> list[str]:
        first, second = self.entities, self.periods
        if not looks_like_time(first, first.name) or looks_like_time(second, second.name):
            return []
        message = (
            f"The first index level ({first.name!r}) looks like time and the second "
            f"({second.name!r}) does not. The order must be (entity, time): use data.swaplevel()."
        )
        return [warn(message, PanelStructureWarning)]

    def earlier(self, steps: int) -> Array:
        """Return the row of the same entity `steps` periods earlier, or −1 if there is none."""
        self.check_unique()
        self.check_ordered("A lag")
        assert self.steps is not None
        keys = self.entity * (self.steps.max() + abs(steps) + 1) + self.steps[self.period]
        return pd.Index(keys).get_indexer(keys - steps)


def raw_levels(frame: pd.DataFrame, names: Sequence[Hashable] | None) -> list[tuple[Array, Any]]:
    """Return the codes (−1 if missing) and the labels of the entity and of the time level."""
    if names is not None:
        if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
            raise ValueError(f"index must name two columns, (entity, time), not {names!r}.")
        factorized = [pd.factorize(column(frame, name)) for name in names]
        return [
            (codes, pd.Index(labels, name=name))
            for (codes, labels), name in zip(factorized, names, strict=True)
        ]
    if frame.index.nlevels != 2 or not isinstance(frame.index, pd.MultiIndex):
        raise ValueError(
            f"The data needs a MultiIndex with two levels, (entity, time), but its index has "
            f"{frame.index.nlevels}. Use data.set_index([entity, time]), or pass "
            "index=(entity, time) with the formula."
        )
    return list(zip(frame.index.codes, frame.index.levels, strict=True))


def _levels(frame: pd.DataFrame, names: Sequence[Hashable] | None) -> list[tuple[Array, pd.Index]]:
    levels = []
    for role, (codes, labels) in zip(("entity", "time"), raw_levels(frame, names), strict=True):
        missing = np.append(labels.isna(), True)[codes]
        if missing.any():
            raise ValueError(
                f"The {role} index {labels.name!r} is missing (NaN) in {missing.sum()} rows, at "
                f"positions {some(np.flatnonzero(missing))}. Drop those rows or fill in the labels."
            )
        codes, used = _compact(codes, len(labels))
        levels.append((codes, labels[used].rename(labels.name or role)))
    return levels


def _compact(codes: Array, size: int) -> tuple[Array, Array]:
    """Renumber codes without gaps; also return which of the old numbers are in use."""
    used = np.bincount(codes, minlength=size) > 0
    return (np.cumsum(used) - 1)[codes], used


def _label_order(labels: pd.Index) -> Array:
    """Sort by the labels themselves, so that their storage type makes no difference."""
    values = np.asarray(labels)
    try:
        return np.argsort(values, kind="stable")
    except TypeError:
        return np.argsort(values.astype(str), kind="stable")
