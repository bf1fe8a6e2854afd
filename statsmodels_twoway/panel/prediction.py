"""New rows, coded and placed as the fitted ones were."""

from __future__ import annotations

from collections import ChainMap
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .columns import numbers
from .formula import Formula, is_complete
from .index import PanelIndex, column, raw_levels
from .panel import Panel


def new_regressors(panel: Panel, frame: pd.DataFrame, scope: Any) -> Array:
    """Return the regressors of each new row, NaN where its data is missing."""
    names = panel.sample.regressors
    if panel.formula is None:
        return np.column_stack([numbers(column(frame, name), "regressor") for name in names])
    formula = panel.formula if panel.formula.is_fitted else _refit(panel, panel.formula, scope)
    columns = formula.read(frame, lambda: PanelIndex.of(frame, _names(panel, frame)), outcome=False)
    complete = is_complete(columns, len(frame))
    regressors = np.full((len(frame), len(names)), np.nan)
    if complete.any():
        present = {name: series[complete] for name, series in columns.items()}
        regressors[complete] = formula.regressors(present)[names].to_numpy()
    return regressors


def new_effects(panel: Panel, frame: pd.DataFrame, effects: Array) -> Array:
    """Return g for each new row, NaN if its entity or its period was not in the fit."""
    names = _names(panel, frame)
    if names is None and frame.index.nlevels != 2:
        raise ValueError(
            f"To add ĝ, the new rows need their entity and period: the columns or the MultiIndex "
            f"{panel.sample.index_names}. Add them, or pass effects=False."
        )
    entity, period = (
        np.append(panel.labels(axis).get_indexer(labels), -1)[codes]
        for axis, (codes, labels) in enumerate(raw_levels(frame, names))
    )
    return np.where((entity >= 0) & (period >= 0), effects[entity, period], np.nan)


def _names(panel: Panel, frame: pd.DataFrame) -> list[Any] | None:
    """Find entity and time by the names that they had in the fit, else by position."""
    names = [panel.labels(axis).name for axis in (0, 1)]
    return (
        names if all(name in frame.columns or name in frame.index.names for name in names) else None
    )


def _refit(panel: Panel, saved: Formula, scope: Any) -> Formula:
    """Rebuild a saved formula's coding, which patsy cannot save, with the caller's functions."""
    rows = panel.rows
    formula = Formula(saved.text, ChainMap(saved.scope, scope), saved.force_intercept)
    columns = formula.read(rows.frame, lambda: PanelIndex.of(rows.frame, rows.index_columns))
    values, names, _ = formula.fit(columns, saved.fitted_rows)
    rebuilt = pd.DataFrame(values.T, saved.fitted_rows, names)
    rebuilt = rebuilt.reindex(columns=panel.sample.regressors)
    fitted = panel.to_frames()[1].to_numpy()
    if not np.allclose(rebuilt.loc[rows.positions], fitted, rtol=1e-9, atol=0.0):
        raise ValueError(
            f"The formula {saved.text!r} no longer gives the regressors of the saved fit. "
            "Define its functions as they were then."
        )
    return formula
