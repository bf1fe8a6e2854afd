"""Whether a panel's shape and regressors can support an estimate."""

from __future__ import annotations

import numpy as np

from ..exceptions import DroppedDataWarning, PanelStructureWarning
from ..linalg.dummies import connected_parts
from ..linalg.grids import Array, flatten
from ..messages import counted, number_of, some, warn
from ..tuning import TUNING
from .index import PanelIndex
from .table import Table

SPARSEST = 0.05  # the least share of the grid that must be observed
_MOST_SPARSE_CELLS = 50_000_000


def check_density(index: PanelIndex, may_be_sparse: bool) -> None:
    """Refuse a grid that is almost all holes, before it is allocated.

    Plain fixed effects learn nothing from the grid, so theirs `may_be_sparse` if it fits in memory.
    """
    n_entities, n_periods = index.shape
    share = len(index.distinct_cells) / (n_entities * n_periods)
    if share < SPARSEST and not (may_be_sparse and n_entities * n_periods <= _MOST_SPARSE_CELLS):
        raise ValueError(
            f"The grid of {n_entities:,} entities by {n_periods:,} periods is almost all holes: "
            f"{share:.2%} is observed and the limit is {SPARSEST:.0%}. Use coarser periods, or "
            "PanelOLS, which needs no grid."
        )


def check_size(index: PanelIndex, smallest: int) -> None:
    """Refuse a panel with fewer than `smallest` entities or periods."""
    if min(index.shape) < smallest:
        raise ValueError(
            f"The panel is too small: it has {index.shape[0]} entities and {index.shape[1]} "
            f"periods, and this model needs at least {smallest} of each. Use a simpler model."
        )


def drop_singletons(table: Table, sides: tuple[bool, bool]) -> None:
    """Drop the rows that are alone in their entity, period or absorbed level."""
    index = table.rows.index
    keep = np.ones(len(index.entity), dtype=bool)
    codes = [side for side, on in zip((index.entity, index.period), sides, strict=True) if on]
    codes += [levels.astype(np.int64) for levels in table.levels]
    while table.absorbed or table.by_row or len(keep) < index.shape[0] * index.shape[1]:
        before = keep.sum()
        for side in codes:
            keep &= np.bincount(side, keep)[side] > 1
        if keep.sum() == before:
            break
    if keep.all():
        return
    if not keep.any():
        raise ValueError("No rows are left: the panel has too few observations per entity.")
    table.keep_rows(keep)
    entities = index.entities
    periods = index.periods
    left = table.rows.index
    listed = counted(entities[~entities.isin(left.entities)], periods[~periods.isin(left.periods)])
    if table.absorbed:
        listed = f"{number_of((~keep).sum(), 'row')} in absorbed levels, entities or periods"
    message = f"Dropped {listed} with too few observations: a single one is fitted exactly."
    table.notes.append(warn(message, DroppedDataWarning))


def describe_holes(index: PanelIndex, said: list[str]) -> list[str]:
    """Report parts of the panel that share no period, and entities that are nearly empty.

    Nothing that has been `said` is said again, as when some rows have just been dropped.
    """
    notes = []
    entity, period = np.divmod(index.distinct_cells, index.shape[1])
    parts = connected_parts(entity, period)
    if (n_parts := parts.max() + 1) > 1:
        smallest = index.entities[parts == np.bincount(parts).argmin()]
        message = (
            f"The panel is disconnected: it falls into {n_parts} parts that share no entity and "
            f"no period; the smallest holds {some(smallest)}. Effects cannot be compared across "
            "parts. Consider fitting them apart."
        )
        notes += [] if message in said else [warn(message, PanelStructureWarning)]
    thin = index.entities[np.bincount(entity) < min(TUNING.nearly_empty, index.shape[1] / 2)]
    if len(thin):
        notes.append(
            f"The fit keeps {counted(thin)} with very few observations. Such "
            "nearly empty entities add little, so dropping them should change little."
        )
    return [note for note in notes if note not in said]


def describe_wild_cells(table: Table, within: Array) -> list[str]:
    """Name each cell that alone holds over a third of a variable's variation net of the effects.

    `within` has a grid for each variable. A dummy for a single cell is meant, and is passed over.
    """
    index = table.rows.index
    notes = []
    for name, grid, values in zip(table.names, flatten(within), table.values, strict=True):
        cell = max(grid.argmax(), grid.argmin(), key=lambda at: abs(grid[at]))
        share = grid[cell] ** 2 / (grid @ grid or 1.0)
        if share < 1 / 3 or len(values) < 100 or abs(grid[cell]) <= 1e-6 * values.std():
            continue
        if (rows := np.flatnonzero(index.cells == cell)).size and len(np.unique(values)) > 2:
            row = rows[[np.abs(values[rows] - np.median(values)).argmax()]]
            notes.append(
                f"{name} is {values[row[0]]:.6g} in {index.describe(row)}. That one value holds "
                f"{share:.0%} of its variation net of the effects, and can decide the estimate. "
                "Check that it is no typing error, and no code for a missing value."
            )
    return notes


def usable_variables(table: Table, gram: Array, drop: bool, where: str = "") -> Array:
    """Flag the variables that survive the effects and the variables before them.

    `gram` holds their cross products net of the effects. Regressors are checked against each other,
    and instruments against the exogenous regressors.
    A reference level's dummy comes last, so that it is the one to go. `where` ends
    each message, and says on which cells the variables were checked.
    """
    variables = table.variables
    order = sorted(range(len(variables)), key=lambda at: variables[at].is_reference)
    faults = _faults(table, gram, [at for at in order if variables[at].role != "instrument"])
    if excluded := [at for at in order if variables[at].role == "instrument"]:
        included = [at for at in order if variables[at].role == "exogenous" and at not in faults]
        faults |= _faults(table, gram, included + excluded)
    usable = np.array([at not in faults for at in range(len(variables))], dtype=bool)

    listed = [fault + where for fault in faults.values()]
    found = "; ".join(listed[:10]) + (f"; and {len(listed) - 10} more" if listed[10:] else "")
    roles = [variable.role for variable, flag in zip(variables, usable, strict=True) if flag]
    if faults and len(roles) == roles.count("instrument") and not table.auxiliary:
        raise ValueError(f"{found}. No regressors are left: add one that varies both ways.")
    if faults and not drop:
        raise ValueError(f"{found}. Remove it, or pass drop_absorbed=True.")
    if faults:
        table.notes.append(warn(f"Dropped from the model: {found}.", DroppedDataWarning))
    if roles.count("instrument") < roles.count("endogenous"):
        raise ValueError(
            f"The model has {roles.count('endogenous')} endogenous regressors but only "
            f"{roles.count('instrument')} instruments that are not regressors too. Add instruments."
        )
    if "endogenous" not in roles:
        usable[excluded] = False
    return usable


def _faults(table: Table, gram: Array, order: list[int]) -> dict[int, str]:
    """Describe each variable that the effects and the earlier ones explain, by Gram-Schmidt."""
    names = table.names[1:]
    raw = table.values[1:]
    sizes = np.einsum("kn,kn->k", raw, raw)
    basis = np.zeros((len(order), len(gram)))  # orthonormal combinations of the variables
    count = 0
    faults = {}
    for at in order:
        projections = basis[:count] @ gram[at]
        slopes = projections @ basis[:count]
        left = gram[at, at] - projections @ projections
        rounding = table.precision**2 * (sizes[at] + slopes**2 @ sizes)
        if not sizes[at]:
            faults[at] = f"{names[at]} is zero in every row that is used"
        elif gram[at, at] <= table.precision**2 * sizes[at] or _is_absorbed(
            raw[at], sizes[at], gram[at, at]
        ):
            more = ", or with the absorbed effects and trends" * (
                bool(table.absorbed) or table.trend > 0
            )
            faults[at] = (
                f"{names[at]} is absorbed by the effects: it varies only by entity or period{more}"
            )
        elif left <= 1e-11 * gram[at, at] + rounding:
            partners = np.flatnonzero(slopes**2 * np.diag(gram) > 1e-8 * gram[at, at])
            listed = some(names[partner] for partner in partners)
            faults[at] = f"{names[at]} is collinear with {listed}, given the effects"
        else:
            slopes[at] = -1.0
            basis[count] = -slopes / np.sqrt(left)
            count = count + 1
    return faults


def _is_absorbed(raw: Array, whole: float, left: float) -> bool:
    """Say whether the sum of squares that the effects leave is mere rounding error."""
    # The first test is implied by the second, and usually spares its variance.
    return bool(left <= 1e-12 * whole and left <= len(raw) * 1e-13 * raw.var() + 1e-26 * whole)
