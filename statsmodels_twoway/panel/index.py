"""The entity and the period of each row of a frame."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import number_of, some, suggestion
from .calendar import Calendar, looks_like_time, unlike_the_rest
from .columns import check_spelling

_READ_AS_MISSING = (
    " But pandas reads codes such as 'NA', for Namibia, as missing: if that is the cause, read the "
    "file with keep_default_na=False and na_values=['']."
)


def as_frame(data: Any) -> pd.DataFrame:
    """Accept a pandas frame, a polars or Arrow table, or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return _without_arrow_extensions(data.copy(deep=False))
    if isinstance(data, Mapping) and any(isinstance(part, pd.DataFrame) for part in data.values()):
        raise TypeError(
            f"data is a dict of frames ({some(map(repr, data))}), as read_excel gives for all "
            "sheets. Choose one sheet, or join them with pd.concat."
        )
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


def _without_arrow_extensions(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn pandas' periods and intervals, read from Parquet as Arrow types, back into its own."""

    def is_extension(dtype: Any) -> bool:
        name = getattr(getattr(dtype, "pyarrow_dtype", None), "extension_name", "")
        return name.startswith("pandas.")

    def restored(values: Any) -> Any:
        return values.array.__arrow_array__().to_pandas().array

    for position, dtype in enumerate(frame.dtypes):
        if is_extension(dtype):
            frame.isetitem(position, restored(frame.iloc[:, position]))
    for number, level in enumerate(getattr(frame.index, "levels", ())):
        if is_extension(level.dtype):
            frame.index = frame.index.set_levels(restored(level), level=number)
    return frame


def column(frame: pd.DataFrame, name: Hashable) -> pd.Series:
    """Return a column or an index level."""
    if name in frame.columns:
        found = frame[name]
        if isinstance(found, pd.DataFrame):
            raise ValueError(f"The data has several columns named {name!r}. Rename or drop one.")
        return found
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    raise ValueError(f"The data has no column {name!r}.{absent(name, frame)}")


def absent(name: Hashable, frame: pd.DataFrame) -> str:
    """Say which columns there are in place of this one, and why that may be."""
    known = [*frame.columns, *filter(None, frame.index.names)]
    return (
        f"{suggestion(name, known)} Its columns are {some(map(repr, known), 8)}.{_misread(frame)}"
    )


def _misread(frame: pd.DataFrame) -> str:
    """Name the likely cause, if the frame looks like a file that was read wrongly."""
    names = [str(name) for name in frame.columns]
    if any("\x00" in name or name.startswith(("ÿþ", "ï»¿")) for name in names):
        return " The file may have been read with the wrong encoding; pass encoding=."
    if names[:1] and names[0].lower().startswith("sep="):
        return " The file's first line names its separator; pass skiprows=1 and that sep=."
    if len(names) <= 2 and (found := re.search(r"([;,\t|]).*\1", " ".join(names))):
        return f" The file may have been read with the wrong separator; pass sep={found[1]!r}."
    unnamed = sum(bool(re.fullmatch(r"Unnamed: \d+|[-\d.]+", name)) for name in names)
    if len(names) == 1 or 2 * unnamed >= len(names) > 0:
        return " The file may have a title row above its header, or no header; see skiprows=."
    if any(name != name.strip() for name in names):
        return " Some have stray spaces; use data.rename(columns=str.strip)."
    return ""


@dataclass(frozen=True)
class PanelIndex:
    """Rows numbered by entity, in sorted order, and by period, in the order of time.

    Attributes
    ----------
    entity, period : ndarray of int
        For each row, a position in `entities` and in `periods`.
    steps : ndarray of int, or None
        Each period's place in the calendar; None if the labels do not tell.
    ordered : bool
        False if the user says that the second level is not time.
    """

    entity: Array
    period: Array
    entities: pd.Index
    periods: pd.Index
    steps: Array | None
    calendar: Calendar | None = None
    ordered: bool = True

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        names: Sequence[Hashable] | None,
        calendar: Calendar | None = None,
        ordered: bool = True,
    ) -> PanelIndex:
        """Read the frame's MultiIndex, or the two columns in `names`.

        The calendar is learnt from them, unless that of a fit is given.
        """
        if len(frame) == 0:
            raise ValueError("The data has no rows. Check the filters that produced it.")
        (entity, entities), (period, periods) = _levels(frame, names)
        if calendar is None:
            check_spelling(entities, f"The labels of {entities.name!r}")
            calendar = Calendar.of(periods) if ordered else None
        if not ordered:
            check_spelling(periods, f"The labels of {periods.name!r}")
        elif calendar is None and not looks_like_time(entities, entities.name):
            odd = unlike_the_rest(periods)
            cause = f", since {some(map(repr, odd))} is unlike the rest" if odd else ""
            raise ValueError(
                f"The order in time of the labels of {periods.name!r} ({some(periods)}) cannot be "
                f"told{cause}. Give the index as (entity, time), with time as numbers, dates in "
                "one format, periods or an ordered categorical. If it is not time, pass "
                "ordered=False."
            )
        steps = None if calendar is None else _apart_if_unknown(calendar.place(periods))
        by_label = _label_order(entities)
        by_time = _label_order(periods) if steps is None else np.argsort(steps)
        return cls(
            _ranks(entity, by_label),
            _ranks(period, by_time),
            entities[by_label],
            periods[by_time],
            steps=None if steps is None else steps[by_time],
            calendar=calendar,
            ordered=ordered,
        )

    def take(self, rows: Array) -> PanelIndex:
        """Keep some rows, and only the labels that they use."""
        entity, entities = _compact(self.entity[rows], len(self.entities))
        period, periods = _compact(self.period[rows], len(self.periods))
        return replace(
            self,
            entity=entity,
            period=period,
            entities=self.entities[entities],
            periods=self.periods[periods],
            steps=None if self.steps is None else self.steps[periods],
        )

    @property
    def own_steps(self) -> Array:
        """The periods' distances from the first, in the longest step that fits them all."""
        if self.steps is None:
            return np.arange(len(self.periods))
        distances = self.steps - self.steps[0]
        return distances // max(np.gcd.reduce(distances), 1)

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

    @cached_property
    def distinct_cells(self) -> Array:
        """The cells that have any row."""
        return self.cells if self.is_sorted else pd.unique(self.cells)

    @property
    def has_duplicates(self) -> bool:
        return len(self.distinct_cells) < len(self.entity)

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
        if not self.has_duplicates:
            return
        repeated = pd.Index(self.cells).duplicated()
        raise ValueError(
            f"The data has duplicate (entity, time) pairs, {repeated.sum()} in all: "
            f"{self.describe(np.flatnonzero(repeated))}. Keep one row for each; or, if they are "
            "people or the like within a cell, pass repeated=True to twf.twoway or "
            "twf.treatment_effects."
        )

    def check_ordered(self, purpose: str) -> None:
        if not self.ordered:
            raise ValueError(f"{purpose} needs the order of time, but ordered=False. Drop one.")
        if self.steps is None:
            raise ValueError(
                f"{purpose} needs the order of time, which the labels {some(self.periods)} do not "
                "give. Put the entity first in the index and time second, with data.swaplevel()."
            )
        if self.swapped:
            raise ValueError(f"{purpose} needs the order of time. {self.swapped}")
        if self.calendar is not None and self.calendar.doubt:
            raise ValueError(
                f"{purpose} needs the order and the distances of the periods, but the labels "
                f"{some(self.periods)} are ambiguous: {self.calendar.doubt}"
            )

    @property
    def swapped(self) -> str:
        """What to say if the first level looks like time, and the second does not; else empty."""
        first = self.entities
        second = self.periods
        if not (self.ordered and looks_like_time(first, first.name)) or looks_like_time(
            second, second.name
        ):
            return ""
        return (
            f"The first index level ({first.name!r}) looks like time and the second "
            f"({second.name!r}) does not. The order must be (entity, time): use data.swaplevel(). "
            "If it is right, name the second level 'time'."
        )

    def earlier(self, steps: int) -> Array:
        """Return the row of the same entity `steps` periods earlier, or −1 if there is none."""
        if self.has_duplicates:
            raise ValueError(
                "A lag needs one row for each entity and period, but the data has duplicate pairs. "
                "Drop them; or, with repeated=True, merge in the lag of a cell's value as a column."
            )
        self.check_ordered("A lag")
        assert self.steps is not None
        source = pd.Index(self.steps).get_indexer(self.steps - steps)[self.period]
        cells = self.cells
        return np.where(source < 0, -1, pd.Index(cells).get_indexer(cells - self.period + source))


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
            f"index=(entity, time) with the formula.{_misread(frame)}"
        )
    return list(zip(frame.index.codes, frame.index.levels, strict=True))


def _levels(frame: pd.DataFrame, names: Sequence[Hashable] | None) -> list[tuple[Array, pd.Index]]:
    levels = []
    for role, (codes, labels) in zip(("entity", "time"), raw_levels(frame, names), strict=True):
        is_nan = np.append(labels.isna(), True)
        if (codes.min() < 0 or is_nan[:-1].any()) and (missing := is_nan[codes]).any():
            raise ValueError(
                f"The {role} index {labels.name!r} is missing (NaN) in "
                f"{number_of(missing.sum(), 'row')}, at positions "
                f"{some(np.flatnonzero(missing))}. Fill in the labels, or drop those rows."
                + _READ_AS_MISSING
                * (labels.dtype.kind == "O")
            )
        codes, used = _compact(codes, len(labels))
        levels.append((codes, labels[used].rename(labels.name or role)))
    return levels


def _compact(codes: Array, size: int) -> tuple[Array, Array]:
    """Renumber codes without gaps; also return which of the old numbers are in use."""
    codes = codes.astype(np.int64)
    used = np.zeros(size, dtype=bool)
    used[codes] = True
    return (codes if used.all() else (np.cumsum(used) - 1)[codes]), used


def _ranks(codes: Array, order: Array) -> Array:
    """Renumber codes for labels that are put in this order."""
    return codes if (np.diff(order) > 0).all() else np.argsort(order)[codes]


def _apart_if_unknown(steps: Array) -> Array:
    """Put each period that the calendar could not place beyond the reach of any lag."""
    return np.where(np.isnan(steps), 2**40 * (1 + np.arange(len(steps))), steps).astype(np.int64)


def _label_order(labels: pd.Index) -> Array:
    """Sort by the labels themselves, so that their storage type makes no difference."""
    values = np.asarray(labels)
    try:
        return np.argsort(values, kind="stable")
    except TypeError:
        return np.argsort(values.astype(str), kind="stable")
