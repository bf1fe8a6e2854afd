"""The checked panel: variables on a grid, and the way back to the user's rows."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, flatten
from ..linalg.projection import EFFECTS, Effects
from ..messages import number_of, some
from ..moment.data import Deviations, PanelArrays, Problem
from ..moment.recursion import find_recursion
from ..moment.rows import RowData
from . import checks
from .columns import check_spelling, numbers
from .formula import Formula
from .index import PanelIndex
from .lags import rows_reached
from .layout import cell_constants, lay_out, to_grid
from .rows import Rows
from .table import Sample, Table, Variable, describe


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
        Each regressor's weighted sum of squares, net of the additive and absorbed effects.
    instruments, auxiliary : ndarray of shape (L, N, T), or None
        The excluded instruments, and what else one estimator reads; see `Problem`.
    seasons : int
        The length of the cycle on which each entity has its own effects; 0 if there is none.
    row_data : RowData or None
        The rows themselves, if the model needs them.
    """

    sample: Sample
    rows: Rows
    values: Array
    mask: Array | None
    weights: Array | None
    within: Array
    formula: Formula | None
    effects: Effects = "twoway"
    instruments: Array | None = None
    absorbed: AbsorbedEffects | None = None
    auxiliary: Array | None = None
    seasons: int = 0

    row_data: RowData | None = None
    season_share: float = 1.0  # under 1 if the evidence of the seasons is in doubt

    @classmethod
    def of(cls, table: Table, effects: Effects, drop_absorbed: bool, smallest: int) -> Panel:
        """Lay the table out; `smallest` is the fewest entities and periods the model needs."""
        checks.check_density(table.rows.index, table.may_be_sparse)
        checks.drop_singletons(table, EFFECTS[effects])
        checks.check_size(table.rows.index, smallest)
        grids = lay_out(table, effects)
        if grids.mask is not None:
            table.notes += checks.describe_holes(table.rows.index, table.notes)
        usable = checks.usable_variables(table, grids.gram, drop_absorbed)
        if not usable.all():
            table.keep_variables(usable)
            grids = lay_out(table, effects)
        sample = describe(table)
        count = len(sample.regressors)
        stack = grids.stack
        own = [
            cell_constants(table.rows, table.beside[key], f"The {key}") for key in table.auxiliary
        ]
        return cls(
            sample,
            table.rows,
            values=stack[: 1 + count],
            mask=grids.mask,
            weights=grids.weights,
            within=grids.within[:count],
            formula=table.formula,
            effects=effects,
            instruments=stack[1 + count :] if sample.instruments else None,
            absorbed=grids.absorbed,
            auxiliary=np.array(own) if own else None,
            row_data=grids.row_data,
        )

    @cached_property
    def problem(self) -> Problem:
        """What the estimators read."""
        problem = self.without_seasons
        if not self.seasons:
            return problem
        absorbed = problem.absorbed or AbsorbedEffects(
            [], np.empty((self.shape[1], 0)), self.shape, self.mask
        )
        index = self.rows.index
        assert index.calendar is not None and index.steps is not None
        seasons = index.calendar.seasons(index.steps, self.seasons)
        levels = np.arange(self.shape[0])[:, None] * self.seasons + seasons
        levels = levels if self.mask is None else np.where(self.mask, levels, -1)
        return replace(problem, absorbed=replace(absorbed, groups=[*absorbed.groups, levels]))

    @cached_property
    def without_seasons(self) -> Problem:
        """The problem as the user stated it."""
        steps = self.rows.index.own_steps
        ordered = self.rows.index.ordered
        sample = self.sample
        data = replace(
            PanelArrays.of(self.values, self.mask),
            instruments=self.instruments,
            endogenous=tuple(sample.regressors.index(name) for name in sample.endogenous),
            recursion=find_recursion(self.values, self.mask, steps)
            if ordered and self.within_cells is None
            else None,
            within_cells=self.within_cells,
            ordered=ordered,
            partners=None if ordered else self._partners(),
        )
        offset = None if self.row_data is None else self.row_data.offset
        absorbed = self.absorbed and replace(self.absorbed, effects=self.effects)
        return Problem(
            data,
            steps,
            weights=self.weights,
            absorbed=absorbed,
            auxiliary=self.auxiliary,
            effects=self.effects,
            extra_rows=self._extra_rows(),
            offset=None if offset is None else to_grid(self.rows, offset),
        )

    @property
    def within_cells(self) -> Deviations | None:
        """The rows' deviations from their cell means, if some cell has several rows."""
        return self.row_data.deviations if self.row_data else None

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.index.shape

    def to_table(self) -> Table:
        """Return the variables on the rows again, so that a model can drop some of those."""
        sample = self.sample
        cells = self.rows.index.cells
        variables = [
            Variable(
                name,
                term,
                "endogenous" if name in sample.endogenous else "exogenous",
                uses_outcome=name in sample.using_outcome,
            )
            for name, term in zip(sample.regressors, sample.terms, strict=True)
        ] + [Variable(name, name, "instrument") for name in sample.instruments]
        beside = {
            f"absorb {at}": grid
            for at, grid in enumerate(self.absorbed.groups if self.absorbed else [])
        }
        beside |= {} if self.weights is None else {"weights": self.weights}
        table = Table(
            self.rows,
            flatten(self.problem.data.stack).take(cells, axis=1),
            sample.outcome,
            variables,
            beside={name: grid.take(cells) for name, grid in beside.items()},
            absorbed=sample.absorbed,
            trend=sample.trend,
            formula=self.formula,
            n_missing=sample.n_missing,
            notes=list(sample.notes),
            traits=sample.traits,
            treatment=sample.treatment,
            has_constant=sample.has_constant,
            may_be_sparse=True,  # it has passed that check
        )
        if (own := self.row_data) is not None:
            table.values = own.values
            table.by_row = True
            table.offsets = sample.offsets
            table.beside = {f"absorb {at}": levels for at, levels in enumerate(own.levels)}
            table.beside |= {"weights": own.weights} if sample.weighted else {}
            table.beside |= {} if own.offset is None else {"offset": own.offset}
        if self.auxiliary is not None:
            rows = flatten(self.auxiliary).take(cells, axis=1)
            table.auxiliary = [f"auxiliary {number}" for number in range(len(rows))]
            table.beside |= dict(zip(table.auxiliary, rows, strict=True))
        return table

    def _partners(self) -> Array | None:
        """Return each entity's column, if most labels stand on both sides."""
        entities, columns = (pd.Index(self.labels(axis), dtype=object) for axis in (0, 1))
        partners = columns.get_indexer(entities)
        is_square = 2 * (partners >= 0).sum() > max(self.shape)
        return partners if is_square else None

    def _extra_rows(self) -> tuple[int, int]:
        rows = self.row_data
        if rows is None:
            return 0, 0
        levels = sum(len(pd.unique(term)) - 1 for term in rows.levels) if rows.absorbs_by_row else 0
        return len(rows.cells) - int(np.count_nonzero(rows.counts)), levels

    def row_values(self) -> Array:
        """Return the outcome and the regressors on the user's rows."""
        if self.row_data is not None:
            return self.row_data.values
        rows = flatten(self.values)
        index = self.rows.index
        return rows if index.fills_grid_in_order() else rows.take(index.cells, axis=1)

    def row_weights(self) -> Array:
        """Return the weight of each of the user's rows."""
        if self.row_data is not None:
            return self.row_data.weights / self.row_data.weights.mean()
        cells = self.rows.index.cells
        return np.ones(len(cells)) if self.weights is None else self.weights.take(cells)

    def absorbs(self, values: Array) -> bool:
        """Say whether the additive and absorbed effects fit a variable on the rows exactly."""
        centred = values - values.mean()
        if self.row_data is not None:
            rest = self.row_data.within(centred[None], self.row_data.weights)[0]
        else:
            grid = to_grid(self.rows, centred)
            rest = self.problem.within(grid[None]).take(self.rows.index.cells)
        return bool(rest @ rest <= 1e-12 * (centred @ centred))

    def labels(self, axis: int) -> pd.Index:
        """Return the entities (axis 0) or the periods (axis 1)."""
        return self.rows.index.periods if axis else self.rows.index.entities

    def to_series(self, grid: Array, name: str) -> pd.Series:
        """Return a grid's observed cells in the user's order, with the user's labels."""
        return pd.Series(grid.take(self.rows.index.cells), self.rows.labels, name=name)

    def to_frames(self) -> tuple[pd.Series, pd.DataFrame]:
        """Return the outcome and the regressors on the user's rows."""
        rows = self.row_values()
        labels = self.rows.labels
        sample = self.sample
        outcome = pd.Series(rows[0], labels, name=sample.outcome, copy=False)
        return outcome, pd.DataFrame(rows[1:].T, labels, sample.labels, copy=False)

    def cluster_numbers(self, clusters: Any) -> list[tuple[str, Array, list[str]]]:
        """Return the name of each column of clusters, each row's number, and the labels."""
        found = []
        for labels in self.rows.align(clusters, "clusters"):
            codes, distinct = pd.factorize(labels)
            if (bad := np.flatnonzero(codes < 0)).size:
                raise ValueError(
                    f"The cluster labels are missing in {number_of(bad.size, 'row')}: "
                    f"{self.rows.index.describe(bad)}. Fill them in, or drop those rows."
                )
            check_spelling(distinct, "The cluster labels")
            if len(distinct) < 2:
                raise ValueError("Clustering needs at least two clusters. Use finer labels.")
            name = labels.name if isinstance(labels.name, str) else "own labels"
            found.append((name, codes, [str(label) for label in distinct]))
        return found

    def units(self, by: Any) -> tuple[int, Array, pd.Index]:
        """Return the side that `by` groups, each of its points' group, and the groups' labels."""
        if isinstance(by, str) and by in ("entity", "time"):
            axis = int(by == "time")
            return axis, np.arange(self.shape[axis]), self.labels(axis)
        series = self.rows.align_one(by, "by")
        codes, labels = pd.factorize(series, sort=True)
        for axis, points in enumerate((self.rows.index.entity, self.rows.index.period)):
            groups = np.zeros(self.shape[axis], dtype=int)
            groups[points] = codes
            if codes.min() >= 0 and (groups[points] == codes).all():
                return axis, groups, pd.Index(labels, name=series.name)
        raise ValueError(
            "by must be 'entity', 'time', or labels that are never missing and are constant within "
            "each entity or within each period."
        )

    def per_label(self, value: Any, axis: int) -> Array:
        """Return characteristics with one row for each entity (axis 0) or period (axis 1)."""
        labels = self.labels(axis)
        role = f"{('entity', 'time')[axis]} proxy"
        is_pandas = isinstance(value, pd.Series | pd.DataFrame)
        if is_pandas and value.index.nlevels == 1 and not value.index.equals(self.rows.frame.index):
            columns = [series for _, series in pd.DataFrame(value).reindex(labels).items()]
        elif not is_pandas and _is_numbers(value) and len(value) == len(labels):
            columns = [series for _, series in pd.DataFrame(np.asarray(value)).items()]
        elif not is_pandas and _is_numbers(value) and len(value) != len(self.rows.frame):
            raise ValueError(
                f"The {role} has {number_of(len(value), 'row')}, but the panel has {len(labels)}. "
                "Pass a Series or DataFrame indexed by their labels."
            )
        else:
            columns = [self._constant(part, axis, role) for part in self.rows.align(value, role)]
        values = np.column_stack([numbers(series, role) for series in columns])
        if not (finite := np.isfinite(values).all(axis=1)).all():
            raise ValueError(f"The {role} has no finite value for {some(labels[~finite])}. Add it.")
        return values

    def saved_state(self) -> dict[str, Any]:
        """Save only the rows and the columns of the user's frame that the model reads."""
        rows = self.rows
        formula = self.formula
        read = [*(rows.index_columns or ()), *(formula.column_names if formula else ())]
        read += [part for term in self.sample.absorbed for part in (term, *term.split(":"))]
        # A column of such a name takes the place of a built-in grouping of a policy's effects.
        if self.auxiliary is not None:
            read += ["cohort", "entity", "time"]
        kept = rows.positions
        if formula is not None:
            seen = formula.fitted_rows if formula.seen_rows is None else formula.seen_rows
            # Format 1 did not note how far the lags reach.
            kept = np.arange(len(rows.frame)) if formula.seen_rows is None else seen
            if formula.shifts and len(kept) < len(rows.frame):
                index = PanelIndex.of(rows.frame, rows.index_columns, rows.index.calendar)
                reached = [
                    rows_reached(index, formula.fitted_rows, each) for each in formula.shifts
                ]
                kept = np.unique(np.concatenate([seen, *reached]))
            formula = formula.saved(kept)
        frame = rows.frame.loc[:, rows.frame.columns.isin(read)].take(kept)
        if isinstance(frame.index, pd.MultiIndex):
            frame.index = frame.index.remove_unused_levels()
        for name in frame.select_dtypes("category"):
            if name not in (rows.index_columns or ()):
                frame[name] = frame[name].cat.remove_unused_categories()
        rows = replace(
            rows, frame=frame, positions=np.searchsorted(kept, rows.positions), blank=None
        )
        return {each.name: getattr(self, each.name) for each in fields(self)} | {
            "rows": rows,
            "formula": formula,
        }

    def _constant(self, series: pd.Series, axis: int, role: str) -> pd.Series:
        index = self.rows.index
        groups = series.groupby(index.period if axis else index.entity)
        if (varies := groups.nunique().to_numpy() > 1).any():
            raise ValueError(
                f"The {role} {series.name!r} varies within {some(self.labels(axis)[varies])}. "
                "It must have one value for each; take its mean first."
            )
        return groups.first()


def _is_numbers(value: Any) -> bool:
    return np.ndim(value) > 0 and np.asarray(value).dtype.kind in "fiub"
