"""What new rows gain or lose by being in other absorbed levels than they were in the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..exceptions import PanelStructureWarning
from ..linalg.grids import Array, observed
from ..messages import warn
from ..treatment.absorbed import AbsorbedFit
from .index import column
from .panel import Panel


def absorbed_changes(panel: Panel, effects: Array, frame: pd.DataFrame, cells: Array) -> Array:
    """Return the change in ĝ for each new row; `cells` are their places in the grid, or −1."""
    changes, problem = np.zeros(len(frame)), panel.problem
    for number, term in enumerate(panel.sample.absorbed):
        assert panel.absorbed is not None
        if (new := _levels(panel, number, term, frame)) is None:
            continue
        old = panel.absorbed.groups[number].take(cells)
        if not (moved := (cells >= 0) & (old >= 0) & (new != old)).any():
            continue
        seen = observed(np.ones(panel.shape, dtype=bool), panel.mask)
        fit = AbsorbedFit(replace(problem, auxiliary=np.zeros((2, *panel.shape))), seen)
        found = fit.level_changes(np.nan_to_num(effects), number, old[moved], new[moved].clip(0))
        changes[moved] += np.where(new[moved] >= 0, found, np.nan)
        if unknown := int(np.isnan(changes[moved]).sum()):
            message = (
                f"{unknown} rows are in a level of the absorbed {term} that the fit cannot compare "
                "with their own, so their predictions are NaN. Leave that column out to keep the "
                "fitted levels."
            )
            warn(message, PanelStructureWarning)
    return changes


def _levels(panel: Panel, number: int, term: str, frame: pd.DataFrame) -> Array | None:
    """Return the new rows' numbers among a term's levels; None if its columns are not at hand."""
    assert panel.absorbed is not None
    fitted = panel.rows.frame
    names = [term] if term in fitted.columns else term.split(":")
    if not all(set(names) <= {*each.columns, *each.index.names} for each in (fitted, frame)):
        return None
    keys = pd.MultiIndex.from_arrays([panel.rows.select(column(fitted, name)) for name in names])
    levels, first = panel.absorbed.groups[number].take(panel.rows.index.cells), ~keys.duplicated()
    wanted = pd.MultiIndex.from_arrays([column(frame, name) for name in names])
    return np.append(levels[first], -1)[keys[first].get_indexer(wanted)]
