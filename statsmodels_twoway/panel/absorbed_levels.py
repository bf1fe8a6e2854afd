"""What new rows gain or lose by being in other absorbed levels than they were in the fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..estimation.absorbed_fit import AbsorbedFit
from ..exceptions import PanelStructureWarning
from ..linalg.grids import Array, seen_cells
from ..messages import number_of, warn
from .index import column
from .panel import Panel


def absorbed_changes(
    panel: Panel, fitted: Any, slopes: Array, frame: pd.DataFrame, cells: Array
) -> Array:
    """Return what each new row's levels add to its cell's ĝ.

    `fitted` holds the fit's `effects` on the grid, and any `row_effects`. `cells` are the new rows'
    places in the grid, or −1.
    """
    if panel.row_data is not None and panel.row_data.absorbs_by_row:
        return _by_row(panel, fitted, slopes, frame, cells)
    changes, problem, effects = np.zeros(len(frame)), panel.problem, fitted.effects
    for number, term in enumerate(panel.sample.absorbed):
        assert panel.absorbed is not None
        old = panel.absorbed.groups[number].take(cells)
        own = panel.absorbed.groups[number].take(panel.rows.index.cells)
        if (new := _levels(panel, own, term, frame)) is None:
            continue
        if not (moved := (cells >= 0) & (old >= 0) & (new != old)).any():
            continue
        seen = seen_cells(panel.mask, panel.shape)
        fit = AbsorbedFit(problem, seen)
        found = fit.level_changes(np.nan_to_num(effects), number, old[moved], new[moved].clip(0))
        changes[moved] += np.where(new[moved] >= 0, found, np.nan)
        if unknown := int(np.isnan(changes[moved]).sum()):
            message = (
                f"In {number_of(unknown, 'row')}, the absorbed {term} has a level that the fit "
                "cannot compare with their own, so their predictions are NaN. Leave that column "
                "out to keep the fitted levels."
            )
            warn(message, PanelStructureWarning)
    return changes


def _by_row(panel: Panel, fitted: Any, slopes: Array, frame: pd.DataFrame, cells: Array) -> Array:
    """The same for terms that vary within cells, whose effects a cell's ĝ does not hold."""
    rows = panel.row_data
    assert rows is not None
    if fitted.row_effects is None:
        effects, total = np.append(1.0, -slopes) @ rows.level_effects, np.zeros(len(frame))
    else:  # a Poisson fit's ĝ on the grid is the mean of its rows'
        by_cell = replace(rows, shape=(rows.counts.size, 1))
        (effects,) = by_cell.effects(fitted.row_effects[None], rows.weights)
        effects = np.concatenate([np.zeros(sum(rows.shape)), effects[rows.counts.size + 1 :]])
        total = -rows.means((rows.dummies @ effects)[None])[0].take(cells)
    first = sum(rows.shape)
    for term, own in zip(panel.sample.absorbed, rows.levels, strict=True):
        if (new := _levels(panel, own, term, frame)) is None:
            raise ValueError(
                f"To add ĝ, the new rows need the absorbed {term}. Add it, or pass effects=False."
            )
        total += np.where(new >= 0, effects[first + new], np.nan)
        first += own.max() + 1
    return total


def _levels(panel: Panel, levels: Array, term: str, frame: pd.DataFrame) -> Array | None:
    """Return the new rows' numbers among a term's levels; None if its columns are not at hand."""
    fitted = panel.rows.frame
    names = [term] if term in fitted.columns else term.split(":")
    if not all(set(names) <= {*each.columns, *each.index.names} for each in (fitted, frame)):
        return None
    keys = pd.MultiIndex.from_arrays([panel.rows.select(column(fitted, name)) for name in names])
    first = ~keys.duplicated()
    wanted = pd.MultiIndex.from_arrays([column(frame, name) for name in names])
    return np.append(levels[first], -1)[keys[first].get_indexer(wanted)]
