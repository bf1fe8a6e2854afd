"""Whether a panel's shape and regressors can support an estimate."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._arrays import Array, cross_products, inverse
from .._messages import counted, some, warn
from ..exceptions import DroppedDataWarning, IdentificationWarning, PanelStructureWarning
from .index import PanelIndex
from .table import LAGGED_OUTCOME, Table

SPARSEST = 0.05  # the least share of the grid that must be observed
_NEARLY_EMPTY = 5


def check_density(index: PanelIndex) -> None:
    """Refuse a grid that is almost all holes, before it is allocated."""
    n_entities, n_periods = index.shape
    share = len(index.entity) / (n_entities * n_periods)
    if share < SPARSEST:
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
    """Drop entities and periods with one observation, which their own effect fits exactly."""
    index = table.rows.index
    keep = np.ones(len(index.entity), dtype=bool)
    codes = [side for side, on in zip((index.entity, index.period), sides, strict=True) if on]
    while len(keep) < index.shape[0] * index.shape[1]:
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
    left = table.rows.index
    gone = [
        (index.entities[~index.entities.isin(left.entities)], "entity", "entities"),
        (index.periods[~index.periods.isin(left.periods)], "period", "periods"),
    ]
    listed = " and ".join(counted(*side) for side in gone if len(side[0]))
    message = f"Dropped {listed} with too few observations: a single one is fitted exactly."
    table.notes.append(warn(message, DroppedDataWarning))


def describe_holes(index: PanelIndex) -> list[str]:
    """Report parts of the panel that share no period, and entities that are nearly empty."""
    notes = []
    n_entities, size = index.shape[0], sum(index.shape)
    edges = np.ones(len(index.entity), dtype=bool), (index.entity, n_entities + index.period)
    n_parts, parts = connected_components(sparse.csr_array(edges, (size, size)), directed=False)
    if n_parts > 1:
        smallest = index.entities[parts[:n_entities] == np.bincount(parts).argmin()]
        message = (
            f"The panel is disconnected: it falls into {n_parts} parts that share no entity and "
            f"no period; the smallest holds {some(smallest)}. Effects cannot be compared across "
            "parts. Consider fitting them apart."
        )
        notes.append(warn(message, PanelStructureWarning))
    thin = index.entities[np.bincount(index.entity) < min(_NEARLY_EMPTY, index.shape[1] / 2)]
    if len(thin):
        message = (
            f"The fit keeps {counted(thin, 'entity', 'entities')} with very few observations. Such "
            "nearly empty entities add little, so dropping them should change little."
        )
        notes.append(warn(message, PanelStructureWarning))
    return notes


def usable_regressors(table: Table, within: Array, drop: bool) -> Array:
    """Flag the regressors that survive the additive effects and the regressors before them."""
    gram = cross_products(within)
    usable, faults = np.ones(len(gram), dtype=bool), []
    for at, (name, raw) in enumerate(zip(table.names[1:], table.values[1:], strict=True)):
        earlier = np.flatnonzero(usable[:at])
        slopes = inverse(gram[np.ix_(earlier, earlier)]) @ gram[earlier, at] if at else np.empty(0)
        if _is_absorbed(raw, gram[at, at]):
            faults.append(f"{name} is absorbed by the effects: it varies only by entity or period")
        elif gram[at, at] - gram[at, earlier] @ slopes <= 1e-11 * gram[at, at]:
            partners = earlier[slopes**2 * gram[earlier, earlier] > 1e-8 * gram[at, at]]
            listed = some(table.names[1 + partner] for partner in partners)
            faults.append(f"{name} is collinear with {listed}, given the effects")
        else:
            continue
        usable[at] = False
    found = "; ".join(faults[:10]) + (f"; and {len(faults) - 10} more" if faults[10:] else "")
    if not usable.any():
        raise ValueError(f"{found}. No regressors are left: add one that varies both ways.")
    if faults and not drop:
        raise ValueError(f"{found}. Remove it, or pass drop_absorbed=True.")
    if faults:
        table.notes.append(warn(f"Dropped from the model: {found}.", DroppedDataWarning))
    return usable


def _is_absorbed(raw: Array, left: float) -> bool:
    """Say whether the sum of squares that the effects leave is mere rounding error."""
    whole = raw @ raw  # the first test is implied by the second, and usually spares its variance
    return bool(left <= 1e-12 * whole and left <= len(raw) * 1e-13 * raw.var() + 1e-26 * whole)


def spot_lagged_outcome(table: Table, values: Array, mask: Array | None) -> None:
    """Warn if a regressor is the outcome one period earlier, computed outside the formula."""
    sample = values[:, :50, -1000:]
    seen = np.ones(sample.shape[1:], bool) if mask is None else mask[:50, -1000:]
    both = seen[:, 1:] & seen[:, :-1]
    earlier = sample[0, :, :-1][both]
    same = (sample[1:, :, 1:][:, both] == earlier).all(axis=1)
    if same.any() and len(np.unique(earlier)) > 1 and LAGGED_OUTCOME not in table.notes:
        table.notes.append(warn(LAGGED_OUTCOME, IdentificationWarning))
