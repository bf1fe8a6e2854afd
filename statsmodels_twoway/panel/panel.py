"""The checked panel: variables on a grid, and the way back to the user's rows."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..estimation.data import PanelArrays
from ..estimation.problem import Problem, additive_fill
from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, flatten, period_pairs
from ..linalg.projection import EFFECTS, demean
from ..messages import some
from ..tuning import TUNING
from . import checks
from .columns import check_spelling, numbers
from .formula import Formula
from .index import PanelIndex
from .lags import rows_reached
from .rows import Rows
from .sample import Sample, describe
from .table import Table, Variable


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
    """

    sample: Sample
    rows: Rows
    values: Array
    mask: Array | None
    weights: Array | None
    within: Array
    formula: Formula | None
    effects: str = "twoway"
    instruments: Array | None = None
    absorbed: AbsorbedEffects | None = None
    auxiliary: Array | None = None
    seasons: int = 0

    @classmethod
    def of(cls, table: Table, effects: str, drop_absorbed: bool, smallest: int) -> Panel:
        """Lay the table out; `smallest` is the fewest entities and periods the model needs."""
        checks.check_density(table.rows.index)
        checks.drop_singletons(table, EFFECTS[effects])
        rows, index = table.rows, table.rows.index
        checks.check_size(index, smallest)
        stack, mask = to_grid(rows, table.values), None
        if len(rows) < stack[0].size:
            mask = to_grid(rows, np.ones(len(rows), dtype=bool))
            table.notes += checks.describe_holes(index)
            stack = additive_fill(stack, mask, effects)
        absorbed = _known_effects(table, mask, effects)
        plain = Problem(PanelArrays.of(stack, mask), index.own_steps, None, absorbed, None, effects)
        # The fill's residual is zero, so the holes do not matter.
        within = demean(stack[1:], effects) if absorbed is None else plain.net_of_absorbed.x

        usable = checks.usable_variables(table, within, drop_absorbed)
        if not usable.all():
            table.keep_variables(usable)
            stack, within = stack[np.append(True, usable)], within[usable]
        sample = describe(table)
        count = len(sample.regressors)
        weights, within = table.beside.get("weights"), within[:count]
        if weights is not None:
            weights = to_grid(rows, weights / weights.mean())
            if count:
                within = replace(plain, weights=weights).within(within) * np.sqrt(weights)
        policy = [table.beside[name] for name in table.policy_columns if name in table.beside]
        return cls(
            sample,
            rows,
            stack[: 1 + count],
            mask,
            weights,
            np.einsum("kit,kit->k", within, within),
            table.formula,
            effects,
            stack[1 + count :] if sample.instruments else None,
            absorbed,
            to_grid(rows, np.array(policy)) if policy else None,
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
        assert self.rows.index.steps is not None
        levels = (
            np.arange(self.shape[0])[:, None] * self.seasons + self.rows.index.steps % self.seasons
        )
        levels = levels if self.mask is None else np.where(self.mask, levels, -1)
        return replace(problem, absorbed=replace(absorbed, groups=[*absorbed.groups, levels]))

    @cached_property
    def without_seasons(self) -> Problem:
        """The problem as the user stated it."""
        steps, sample = self.rows.index.own_steps, self.sample
        data = replace(
            PanelArrays.of(self.values, self.mask),
            instruments=self.instruments,
            endogenous=tuple(sample.regressors.index(name) for name in sample.endogenous),
            outcome_lags=_outcome_lags(self.values, self.mask, steps),
        )
        absorbed = self.absorbed and replace(self.absorbed, effects=self.effects)
        return Problem(data, steps, self.weights, absorbed, self.auxiliary, self.effects)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.index.shape

    def to_table(self) -> Table:
        """Return the variables on the rows again, so that a model can drop some of those."""
        sample, cells = self.sample, self.rows.index.cells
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
            {name: grid.take(cells) for name, grid in beside.items()},
            sample.absorbed,
            sample.trend,
            self.formula,
            n_missing=sample.n_missing,
            notes=list(sample.notes),
            traits=sample.traits,
            treatment=sample.treatment,
        )
        if self.auxiliary is not None:
            rows = flatten(self.auxiliary).take(cells, axis=1)
            table.beside |= dict(zip(table.policy_columns, rows, strict=True))
        return table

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

    def cluster_numbers(self, clusters: Any) -> list[tuple[str, Array]]:
        """Return the name of each column of cluster labels, and a grid of its group numbers."""
        grids = []
        for labels in self.rows.align(clusters, "clusters"):
            codes, distinct = pd.factorize(labels)
            if (bad := np.flatnonzero(codes < 0)).size:
                raise ValueError(
                    f"The cluster labels are missing in {bad.size} rows: "
                    f"{self.rows.index.describe(bad)}. Fill them in, or drop those rows."
                )
            check_spelling(distinct, "The cluster labels")
            if len(distinct) < 2:
                raise ValueError("Clustering needs at least two clusters. Use finer labels.")
            name = labels.name if isinstance(labels.name, str) else "own labels"
            grids.append((name, to_grid(self.rows, codes)))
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

    def saved_state(self) -> dict[str, Any]:
        """Save only the rows and the columns of the user's frame that the model reads."""
        rows, formula = self.rows, self.formula
        read = [*(rows.index_columns or ()), *(formula.column_names if formula else ())]
        read += [part for term in self.sample.absorbed for part in (term, *term.split(":"))]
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


def _known_effects(table: Table, mask: Array | None, effects: str) -> AbsorbedEffects | None:
    if not (table.absorbed or table.trend):
        return None
    index = table.rows.index
    if table.trend:
        index.check_ordered("A trend")
        if table.trend > index.shape[1] - 3:
            raise ValueError(
                f"A trend of degree {table.trend} leaves too little of {index.shape[1]} periods. "
                "Lower it."
            )
    steps = index.own_steps
    trends = np.polynomial.legendre.legvander(2 * steps / max(steps[-1], 1) - 1, table.trend)
    groups = [to_grid(table.rows, levels.astype(np.int64) + 1) - 1 for levels in table.levels]
    return AbsorbedEffects(groups, trends[:, 1:], index.shape, mask, effects)


def _outcome_lags(values: Array, mask: Array | None, steps: Array) -> dict[int, int]:
    """Find the regressors that equal an earlier outcome, however they were computed."""
    seen, found = np.ones(values.shape[1:], bool) if mask is None else mask, {}
    # One cell rules out almost every pair of a regressor and a lag. It is the last of the longest
    # row; among equally long ones, of that whose outcome changes most.
    lengths = seen.sum(axis=1)
    longest = np.flatnonzero(lengths == lengths.max())
    row = longest[np.abs(values[0, longest, -1] - values[0, longest, 0]).argmax()]
    last = int(np.flatnonzero(seen[row])[-1])
    near = np.isclose(values[1:, row, [last]], values[0, row, :last], rtol=1e-6, atol=0)
    for position, period in np.argwhere(near | ~seen[row, :last])[::-1].tolist():
        lag = int(steps[last] - steps[period])
        if position in found or lag > TUNING.longest_lag:
            continue
        later, earlier = period_pairs(steps, lag)
        both, now, past = (
            seen[:, later] & seen[:, earlier],
            values[1 + position][:, later],
            values[0][:, earlier],
        )
        # A few entities usually settle it; only a match is confirmed on them all.
        agree = (
            np.allclose(now[rows][both[rows]], past[rows][both[rows]], rtol=1e-6, atol=0)
            for rows in (slice(50), slice(None))
        )
        if all(agree) and both.sum() > 5 and np.ptp(past[both]):
            found[position] = lag
    return dict(sorted(found.items()))
