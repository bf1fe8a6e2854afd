"""The rows of the user's frame that are in use, and arguments lined up with them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .index import PanelIndex, column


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
    """

    frame: pd.DataFrame
    index_columns: tuple[Hashable, ...] | None
    positions: Array
    index: PanelIndex

    @classmethod
    def of(cls, frame: pd.DataFrame, index_columns: Any = None) -> Rows:
        """Select every row."""
        index = PanelIndex.of(frame, index_columns)
        names = None if index_columns is None else tuple(index_columns)
        return cls(frame, names, np.arange(len(frame)), index)

    def __len__(self) -> int:
        return len(self.positions)

    @property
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
        if isinstance(subset, pd.Series | np.ndarray | list | pd.api.extensions.ExtensionArray):
            given = subset if isinstance(subset, pd.Series) else pd.Series(subset)
            if pd.api.types.infer_dtype(given, skipna=True) == "boolean":
                flags = self.align(subset, "subset")[0].astype("boolean")
                return self.keep(flags.fillna(False).to_numpy(bool))
        try:
            chosen = pd.Series(np.arange(len(self.frame)), index=self.frame.index).loc[subset]
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"subset must be one True or False per row, or labels of the index ({error})."
            ) from error
        return self.keep(np.isin(self.positions, chosen))

    def align(self, value: Any, argument: str) -> list[pd.Series]:
        """Return an argument's columns on the selected rows.

        It may be column names, a pandas object, which is matched by its labels, or an array.
        """
        if isinstance(value, str):
            return [self.select(column(self.frame, value))]
        if isinstance(value, list | tuple) and 0 < len(value) < len(self):
            return [part for item in value for part in self.align(item, argument)]
        if isinstance(value, pd.Series | pd.DataFrame):
            table = self._match(pd.DataFrame(value), argument)
        elif np.ndim(value) in (1, 2) and len(value) in (len(self.frame), len(self)):
            table = pd.DataFrame(np.asarray(value))
            table = table if len(table) == len(self) else self.select(table)
        else:
            raise ValueError(
                f"{argument} must be a column name, a Series, or an array with one entry for each "
                f"of the {len(self.frame)} rows of the data; its shape is {np.shape(value)}."
            )
        return [table.iloc[:, position] for position in range(table.shape[1])]

    def _match(self, table: pd.DataFrame, argument: str) -> pd.DataFrame:
        if table.index.equals(self.frame.index):
            return self.select(table)
        index = self.index
        if table.index.nlevels == 2:
            wanted = index.pairs()
        elif table.index.name == index.entities.name:
            wanted = index.entities[index.entity]
        elif table.index.name == index.periods.name:
            wanted = index.periods[index.period]
        else:
            wanted = self.labels
        comparable = table.index.is_unique and table.index.nlevels == wanted.nlevels
        if not (comparable and wanted.isin(table.index).any()):
            raise ValueError(
                f"The index of {argument} does not match the data. Give it the data's index, or "
                "pass a plain array in the order of the rows."
            )
        return table.reindex(wanted)
