"""The rows of the user's frame that are in use, and arguments lined up with them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from .calendar import read_periods, unlike_the_rest
from .columns import check_spelling
from .index import PanelIndex, column, raw_levels


@dataclass(frozen=True)
class Rows:
    """A selection of the rows of a frame.

    Attributes
    ----------
    index_columns : pair of names, or None
        The columns that hold entity and time, if the frame's own index does not.
    positions : ndarray of int
        The selected rows, in the frame's order.
    index : PanelIndex
        Their entities and periods.
    blank : ndarray of bool, or None
        The rows of the user's own frame that are not in `frame`, since they were empty.
    """

    frame: pd.DataFrame
    index_columns: tuple[Hashable, ...] | None
    positions: Array
    index: PanelIndex
    blank: Array | None = None

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        index_columns: Any = None,
        ordered: bool = True,
        subset: Any = None,
    ) -> Rows:
        """Select every row that is not empty, but for stray periods outside the `subset`."""
        (entity, _), (period, periods) = raw_levels(frame, index_columns)
        blank = entity < 0
        if blank.any():
            blank[blank] = frame[blank].isna().all(axis=1).to_numpy()
        if ordered and periods.dtype.kind == "O" and len(periods) and read_periods(periods) is None:
            # A label such as "Total" is no period. It does no harm in rows that are not used.
            stray = np.isin(period, periods.get_indexer(unlike_the_rest(periods)))
            values = frame.drop(columns=list(index_columns or ()), errors="ignore").select_dtypes(
                "number"
            )
            blank |= stray & values.isna().all(axis=1).to_numpy()
            if subset is not None:
                chosen = cls.of(frame, index_columns, ordered=False).subset(subset).index.periods
                blank |= stray & ~np.isin(period, periods.get_indexer(chosen))
        if blank.any():
            frame = frame[~blank].copy(deep=False)
        index = PanelIndex.of(frame, index_columns, None, ordered)
        names = None if index_columns is None else tuple(index_columns)
        return cls(frame, names, np.arange(len(frame)), index, blank if blank.any() else None)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def n_blank(self) -> int:
        return 0 if self.blank is None else int(self.blank.sum())

    @cached_property
    def labels(self) -> pd.Index:
        """The user's own labels of the selected rows."""
        return self.select(self.frame.index)

    def select(self, values: Any) -> Any:
        """Pick the selected rows from something that has one entry per row of the frame."""
        return values if len(self) == len(self.frame) else values.take(self.positions)

    def keep(self, flags: Array) -> Rows:
        """Narrow the selection."""
        if flags.all():
            return self
        return replace(self, positions=self.positions[flags], index=self.index.take(flags))

    def subset(self, subset: Any) -> Rows:
        """Narrow the selection by flags, or by labels as ``frame.loc`` reads them."""
        if subset is None:
            return self
        subset = _from_other_library(subset)
        if isinstance(subset, pd.Series | np.ndarray | list | pd.api.extensions.ExtensionArray):
            given = subset if isinstance(subset, pd.Series) else pd.Series(subset)
            whole = len(given) == len(self.frame) + self.n_blank and given.dtype.kind in "iuf"
            is_dummy = whole and given.dropna().isin([0, 1]).all()
            if is_dummy or pd.api.types.infer_dtype(given, skipna=True) == "boolean":
                flags = self.align(subset, "subset")[0].astype("boolean")
                return self.keep(flags.fillna(False).to_numpy(bool))
        if isinstance(subset, pd.MultiIndex):
            subset = self.with_our_level_order(pd.DataFrame(index=subset)).index
        try:
            chosen = pd.Series(np.arange(len(self.frame)), index=self.frame.index).loc[subset]
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"subset must be one True or False per row, or labels of the index ({error})."
            ) from error
        return self.keep(np.isin(self.positions, chosen))

    def align(self, value: Any, argument: str) -> list[pd.Series]:
        """Return the columns of anything passed beside the frame, on the selected rows.

        It may be column names, an array in the order of the rows, or a pandas object, which is
        matched by the names of its index levels and by its labels.
        """
        value = _from_other_library(value)
        if isinstance(value, str):
            return [self.select(column(self.frame, value))]
        if isinstance(value, list | tuple) and 0 < len(value) < len(self):
            return [part for item in value for part in self.align(item, argument)]
        if isinstance(value, pd.Series | pd.DataFrame):
            table = self._by_keys(value, argument)
        else:
            table = self._in_order(value, argument)
        if isinstance(table, pd.Series):
            return [table]
        return [table.iloc[:, position] for position in range(table.shape[1])]

    def align_one(self, value: Any, argument: str) -> pd.Series:
        """Likewise, for an argument that takes one column."""
        columns = self.align(value, argument)
        if len(columns) != 1:
            raise ValueError(f"{argument} must be one column, not {len(columns)}.")
        return columns[0]

    def column_name(self, value: Any) -> str | None:
        """Return the column that an option names or equals, and that new rows can supply.

        A Series that was computed from a column keeps its name, but is not that column.
        """
        name = value if isinstance(value, str) else getattr(value, "name", None)
        if not (isinstance(name, str) and name in [*self.frame.columns, *self.frame.index.names]):
            return None
        given, own = (self.align_one(each, name).reset_index(drop=True) for each in (value, name))
        return name if given.equals(own) else None

    def levels(self, term: Any, argument: str) -> tuple[str, Array]:
        """Return a term's name, and each row's number among its levels; −1 if that is missing.

        The term is one column, or names of columns joined by ":" for their combinations.
        """
        crossed = isinstance(term, str) and term not in self.frame.columns
        parts = [part.strip() for part in term.split(":")] if crossed else [term]
        columns = [self.align_one(part, argument) for part in parts]
        numbers = np.zeros(len(self), dtype=np.int64)
        for series in columns:
            codes, distinct = pd.factorize(series)
            check_spelling(distinct, f"The labels of {series.name or argument!r}")
            known = (numbers >= 0) & (codes >= 0)
            numbers[~known] = -1
            numbers[known] = pd.factorize((numbers * len(distinct) + codes)[known])[0]
        return ":".join(map(str, parts)) if crossed else str(
            columns[0].name or "own labels"
        ), numbers

    def with_our_level_order(self, table: Any) -> Any:
        """Put the levels of a pandas object's index in our order: by name, or else by label."""
        theirs = list(table.index.names)
        ours = [self.index.entities.name, self.index.periods.name]
        own = list(self.frame.index.names)
        if len(theirs) < 2 or (theirs == own and None not in own):
            return table
        if len(set(theirs)) == len(theirs) and set(theirs) == set(own):
            return table.reorder_levels(own)
        if len(theirs) != 2 or theirs[0] == ours[0] or theirs[1] == ours[1]:
            return table
        if theirs[0] == ours[1] or theirs[1] == ours[0]:
            return table.swaplevel()
        if table.index.equals(self.frame.index):
            return table
        pairs = self.index.pairs()
        fits_swapped = pairs.isin(table.index.swaplevel()).sum() > pairs.isin(table.index).sum()
        return table.swaplevel() if fits_swapped else table

    def _in_order(self, value: Any, argument: str) -> pd.Series | pd.DataFrame:
        sizes = len(self), len(self.frame), len(self.frame) + self.n_blank
        if np.ndim(value) not in (1, 2) or len(value) not in sizes:
            raise ValueError(
                f"{argument} must be a column name, a Series, or an array with one entry for each "
                f"of the {sizes[2]} rows of the data; its shape is {np.shape(value)}."
            )
        table = pd.Series(value) if np.ndim(value) == 1 else pd.DataFrame(np.asarray(value))
        if self.blank is not None and len(table) == len(self.blank):
            table = table[~self.blank]
        return table if len(table) == len(self) else self.select(table)

    def _by_keys(self, table: Any, argument: str) -> Any:
        """Match a frame by any columns of entities and periods, or else by its index."""
        keys = [self.index.entities.name, self.index.periods.name]
        if not (isinstance(table, pd.DataFrame) and set(keys) <= set(table.columns)):
            return self._match(self.with_our_level_order(table), argument)
        pairs = self.index.pairs()
        keyed = table.set_axis(pd.MultiIndex.from_frame(table[keys]))
        if keyed.index.is_unique:
            return self._looked_up(keyed, pairs, argument)
        matched = self._match(table, argument)
        if not pd.MultiIndex.from_frame(matched[keys]).equals(pairs):
            raise ValueError(
                f"The rows of {argument} are not those of the fit, and its cells have several rows "
                "each. Keep the index of the fit's data when you sort or merge."
            )
        return matched

    def _match(self, table: Any, argument: str) -> Any:
        index = self.index
        own = self.frame.index
        name = table.index.name
        theirs = set(table.index.names)
        ours = {index.entities.name, index.periods.name}
        foreign = theirs - ours - set(own.names) - {None}
        if len(theirs) > 1 and foreign and theirs <= {*self.frame.columns, *own.names}:
            keys = [self.select(column(self.frame, level)) for level in table.index.names]
            return self._looked_up(table, pd.MultiIndex.from_arrays(keys), argument)
        is_named = self.index_columns is not None or None not in own.names
        if foreign and is_named and name not in self.frame.columns and argument != "exog":
            raise ValueError(
                f"The index of {argument} has the levels {list(table.index.names)}, but the data "
                f"has {[index.entities.name, index.periods.name]}. If they are the same, rename "
                "them with .rename_axis(); if not, add those columns to the data."
            )
        by_column = name is not None and name not in own.names and name in self.frame.columns
        if not by_column and table.index.equals(own):
            return self.select(table)
        if not by_column and table.index.equals(self.labels):
            return table
        if table.index.nlevels == 2 and (
            list(table.index.names) != list(own.names) or self.index_columns is None
        ):
            wanted = index.pairs()
        elif name is not None and name in (index.entities.name, index.periods.name):
            wanted = index.pairs().get_level_values(name)
        elif by_column or (name is not None and name in own.names):
            wanted = pd.Index(self.select(column(self.frame, name)))
        else:
            wanted = self.labels
        return self._looked_up(table, wanted, argument)

    def _looked_up(self, table: Any, wanted: pd.Index, argument: str) -> Any:
        comparable = table.index.is_unique and table.index.nlevels == wanted.nlevels
        if not (comparable and wanted.isin(table.index).any()):
            raise ValueError(
                f"The index of {argument} does not match the data. Give it the data's index, or "
                "pass a plain array in the order of the rows."
            )
        return table.reindex(wanted)


def _from_other_library(value: Any) -> Any:
    """Turn a polars or Arrow column, which has no labels, into an array."""
    is_foreign = type(value).__module__.partition(".")[0] in ("polars", "pyarrow")
    return np.asarray(value) if is_foreign else value
