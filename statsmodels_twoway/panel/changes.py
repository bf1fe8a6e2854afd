"""A table of changes from the period before."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from .table import Table


def earlier_values(values: Array, sources: Array) -> Array:
    """Return the values, in the last axis, of the rows `sources`; NaN where that is −1."""
    return np.where(sources >= 0, values[..., sources], np.nan)


def pair_levels(table: Table, before: list[Array]) -> None:
    """Absorb each pair of a level and the level `before`, as a change of their effects requires."""
    for number, (now, then) in enumerate(zip(table.levels, before, strict=True)):
        table.beside[f"absorb {number}"] = pd.factorize(now * (then.max() + 2) + then)[0]


def first_differences(table: Table) -> Table:
    """Replace every variable by its change, and drop the rows that have no period before them."""
    sources = table.rows.index.earlier(1)
    table.values, table.formula = table.values - earlier_values(table.values, sources), None
    pair_levels(table, [levels[sources] for levels in table.levels])
    table.keep_rows(sources >= 0)
    return table
