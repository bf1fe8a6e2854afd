"""The checked panel: variables on a grid, and the way back to the user's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, PanelArrays, flatten
from .._messages import some
from ..factors.projection import EFFECTS, demean
from . import checks
from .columns import numbers
from .formula import Formula
from .rows import Rows
from .table import Table


@dataclass(frozen=True)
class Sample:
    """What a summary says about the data; small enough to keep when the data is removed."""

    outcome: str
    regressors: list[str]
    terms: list[str]
    formula: str | None
    index_names: list[str]
    nobs: int
    n_missing: int
    weighted: bool
    entity_info: dict[str, float]
    time_info: dict[str, float]
    notes: list[str]

    @property
    def labels(self) -> pd.Index:
        """The regressors' names, as an index that the caller may rename."""
        return self._labels.copy()

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(self.regressors)  # slow, for text


@dataclass(frozen=True)
class Panel:
    """The variables on the entity by period grid.

    Attributes
    ----------
    values : ndarray of shape (1 + K, N, T)
        The outcome and the regressors. Holes hold the fit of additive effects.
    mask : ndarray of bool, or None
        The observed cells; None if all are.
    weights : ndarray of shape (N, T), or None
        Zero in holes.
    within : ndarray of shape (K,)
        Each regressor's weighted sum of squares, net of the additive effects.
    """

    sample: Sample
    rows: Rows
    values: Array
    mask: Array | None
    weights: Array | None
    within: Array
    formula: Formula | None

    @classmethod
    def of(cls, table: Table, effects: str, drop_absorbed: bool, smallest: int) -> Panel:
        """Lay the table out; `smallest` is the fewest entities and periods the model needs."""
        checks.check_density(table.rows.index)
        checks.drop_singletons(table, EFFECTS[effects])
        index = table.rows.index
        checks.check_size(index, smallest)
        values, mask = to_grid(table.rows, table.values), None
        if len(table.rows) < values[0].size:
            mask = to_grid(table.rows, np.ones(len(table.rows), dtype=bool))
            table.notes += checks.describe_holes(index)
            within = demean(values, effects, mask.astype(float))
            values, within = np.where(mask, values, values - within), within[1:] * mask
        else:
            within = demean(values[1:], effects)

        usable = checks.usable_regressors(table, within, drop_absorbed)
        if not usable.all():
            table.keep_regressors(usable)
            values, within = values[np.append(True, usable)], within[usable]
        checks.spot_lagged_outcome(table, values, mask)

        weights = None
        if table.weights is not None:
            weights = to_grid(table.rows, table.weights / table.weights.mean())
            within = demean(within, effects, weights) * np.sqrt(weights)
        squares = np.einsum("kit,kit->k", within, within)
        return cls(_describe(table), table.rows, values, mask, weights, squares, table.formula)

    @property
    def arrays(self) -> PanelArrays:
        return PanelArrays.of(self.values, self.mask)

    def labels(self, axis: int) -> pd.Index:
        """Return the entities (axis 0) or the periods (axis 1)."""
        return self.rows.index.periods if axis else self.rows.index.entities

    def to_series(self, grid: Array, name: str) -> pd.Series:
        """Return a grid's observed cells in the user's order, with the user's labels."""
        return pd.Series(grid.take(self.rows.index.cells), self.rows.labels, name=name)

    def to_frames(self) -> tuple[pd.Series, pd.DataFrame]:
        """Return the outcome and the regressors on the user's rows."""
        rows = flatten(self.values)
        if not self.rows.index.fills_grid_in_order():
            rows = rows.take(self.rows.index.cells, axis=1)
        labels, sample = self.rows.labels, self.sample
        outcome = pd.Series(rows[0], labels, name=sample.outcome, copy=False)
        return outcome, pd.DataFrame(rows[1:].T, labels, sample.labels, copy=False)

    def cluster_numbers(self, clusters: Any) -> list[Array]:
        """Return a grid of group numbers for each column of cluster labels."""
        grids = []
        for labels in self.rows.align(clusters, "clusters"):
            codes, distinct = pd.factorize(labels)
            if (bad := np.flatnonzero(codes < 0)).size:
                raise ValueError(
                    f"The cluster labels are missing in {bad.size} rows: "
                    f"{self.rows.index.describe(bad)}. Fill them in, or drop those rows."
                )
            if len(distinct) < 2:
                raise ValueError("Clustering needs at least two clusters. Use finer labels.")
            grids.append(to_grid(self.rows, codes))
        return grids

    def per_label(self, value: Any, axis: int) -> Array:
        """Return characteristics with one row for each entity (axis 0) or period (axis 1)."""
        labels, role = self.labels(axis), f"{('entity', 'time')[axis]} proxy"
        is_pandas = isinstance(value, pd.Series | pd.DataFrame)
        if is_pandas and value.index.nlevels == 1 and not value.index.equals(self.rows.frame.index):
            columns = [series for _, series in pd.DataFrame(value).reindex(labels).items()]
        elif not is_pandas and _is_numbers(value) and len(value) == len(labels):
            columns = [series for _, series in pd.DataFrame(np.asarray(value)).items()]
        elif not is_pandas and _is_numbers(value) and len(value) != len(self.rows.frame):
            raise ValueError(
                f"The {role} has {len(value)} rows, but the panel has {len(labels)}. "
                "Pass a Series or DataFrame indexed by their labels."
            )
        else:
            columns = [self._constant(part, axis, role) for part in self.rows.align(value, role)]
        values = np.column_stack([numbers(series, role) for series in columns])
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise ValueError(f"The {role} has no finite value for {some(labels[~finite])}. Add it.")
        return values

    def _state(self) -> dict[str, Any]:
        """Save only the columns of the user's frame that the model reads."""
        rows = self.rows
        read = [*(rows.index_columns or ()), *(self.formula.column_names if self.formula else ())]
        frame = rows.frame.loc[:, rows.frame.columns.isin(read)]
        return vars(self) | {"rows": replace(rows, frame=frame)}

    def _constant(self, series: pd.Series, axis: int, role: str) -> pd.Series:
        index = self.rows.index
        groups = series.groupby(index.period if axis else index.entity)
        if (varies := groups.nunique().to_numpy() > 1).any():
            raise ValueError(
                f"The {role} {series.name!r} varies within {some(self.labels(axis)[varies])}. "
                "It must have one value for each; take its mean first."
            )
        return groups.first()


def to_grid(rows: Rows, values: Array) -> Array:
    """Place values, with one entry per row in their last axis, on the grid; zero in holes."""
    index, lead = rows.index, values.shape[:-1]
    if index.fills_grid_in_order():
        return np.ascontiguousarray(values).reshape(*lead, *index.shape)
    grid = np.zeros((*lead, index.shape[0] * index.shape[1]), dtype=values.dtype)
    grid[..., index.cells] = values
    return grid.reshape(*lead, *index.shape)


def _is_numbers(value: Any) -> bool:
    return np.ndim(value) > 0 and np.asarray(value).dtype.kind in "fiub"


def _describe(table: Table) -> Sample:
    index = table.rows.index
    return Sample(
        outcome=table.names[0],
        regressors=table.names[1:],
        terms=table.terms,
        formula=None if table.formula is None else table.formula.text,
        index_names=[str(index.entities.name), str(index.periods.name)],
        nobs=len(table.rows),
        n_missing=table.n_missing,
        weighted=table.weights is not None,
        entity_info=_counts(index.entity),
        time_info=_counts(index.period),
        notes=table.notes,
    )


def _counts(codes: Array) -> dict[str, float]:
    counts = np.bincount(codes)
    summary = [counts.mean(), np.median(counts), counts.max(), counts.min(), len(counts)]
    return dict(zip(["mean", "median", "max", "min", "total"], map(float, summary), strict=True))
