"""From a table's rows to grids of entities by periods."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, cross_products
from ..linalg.projection import Effects, demean
from ..moment.data import PanelArrays, Problem, additive_fill
from ..moment.rows import RowData
from .checks import describe_wild_cells
from .rows import Rows
from .table import Table


@dataclass(frozen=True)
class Grids:
    """A table on the grid; the attributes are those of `Panel`.

    `gram` holds the cross products of the regressors and instruments, net of all known effects.
    """

    stack: Array
    mask: Array | None
    weights: Array | None
    absorbed: AbsorbedEffects | None
    gram: Array
    within: Array
    row_data: RowData | None


def lay_out(table: Table, effects: Effects) -> Grids:
    """Place the variables on the grid, with additive effects in its holes."""
    rows = table.rows
    index = table.rows.index
    weights = table.beside.get("weights")
    mask = row_data = None
    if len(index.distinct_cells) < index.shape[0] * index.shape[1]:
        mask = to_grid(rows, np.ones(len(rows), dtype=bool))
    if table.by_row:
        levels = [term.astype(np.int64) for term in table.levels]
        own = np.ones(len(rows)) if weights is None else weights
        row_data = RowData(
            index.shape, index.cells, table.values, own, levels, table.beside.get("offset")
        )
        stack, weights = row_data.on_grid()
    else:
        stack = to_grid(rows, table.values)
        stack = stack if mask is None else additive_fill(stack, mask, effects)
        weights = None if weights is None else to_grid(rows, weights / weights.mean())

    absorbed = _absorbed_effects(table, mask, effects, bool(row_data and row_data.absorbs_by_row))
    plain = Problem(
        PanelArrays.of(stack, mask), index.own_steps, absorbed=absorbed, effects=effects
    )
    # The fill's residual is zero, so the holes do not matter.
    net = demean(stack, effects) if absorbed is None else plain.net_of_absorbed.values
    within = net[1:]
    said = {note.partition(". ")[0] for note in table.notes}  # before some rows were dropped
    table.notes += [n for n in describe_wild_cells(table, net) if n.partition(". ")[0] not in said]
    deviations = row_data.deviations if row_data else None
    in_cells = 0.0 if deviations is None else deviations.gram[1:, 1:]
    gram = weighted = cross_products(within) + in_cells
    if weights is not None and len(within):
        weighted = (
            cross_products(replace(plain, weights=weights).within(within), weights) + in_cells
        )
    if deviations is not None:  # on the scale of the rows, against whose sizes it is judged
        gram = weighted * len(rows) / len(index.distinct_cells)
    return Grids(
        stack, mask, weights, absorbed, gram=gram, within=np.diag(weighted), row_data=row_data
    )


def cell_constants(rows: Rows, values: Array, subject: str) -> Array:
    """Place values on the grid, and refuse them if they differ between the rows of a cell."""
    grid = to_grid(rows, values)
    index = rows.index
    if index.has_duplicates:
        again = grid.reshape(*values.shape[:-1], -1).take(index.cells, axis=-1)
        differs = np.atleast_2d((again != values) & (values == values)).any(axis=0)
        if differs.any():
            raise ValueError(
                f"{subject} differs between the rows of a cell, as in "
                f"{index.describe(np.flatnonzero(differs)[:1])}. With repeated=True it must have "
                "one value for each entity and period; choose finer entities."
            )
    return grid


def to_grid(rows: Rows, values: Array) -> Array:
    """Place values, with one entry per row in their last axis, on the grid; zero in holes."""
    index = rows.index
    lead = values.shape[:-1]
    if index.fills_grid_in_order():
        return np.ascontiguousarray(values).reshape(*lead, *index.shape)
    grid = np.zeros((*lead, index.shape[0] * index.shape[1]), dtype=values.dtype)
    grid[..., index.cells] = values
    return grid.reshape(*lead, *index.shape)


def _absorbed_effects(
    table: Table, mask: Array | None, effects: Effects, by_row: bool
) -> AbsorbedEffects | None:
    """Return the absorbed terms and the trends; None if there are none, or the rows lost them."""
    if by_row and table.trend:
        raise ValueError(
            "trend does not go with an absorbed term that varies within cells. Drop one."
        )
    if by_row or not (table.absorbed or table.trend):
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
