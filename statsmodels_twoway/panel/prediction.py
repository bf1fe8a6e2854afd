"""New rows, coded and placed by what the fit learnt, and by nothing else."""

from __future__ import annotations

from collections import ChainMap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import PanelStructureWarning
from ..linalg.grids import Array, seen_cells
from ..messages import number_of, some, warn
from ..moment.absorbed_fit import AbsorbedFit
from .calendar import Calendar
from .columns import numbers
from .formula import Formula
from .index import PanelIndex, column, raw_levels
from .panel import Panel
from .rows import Rows

_PROBED_ROWS = 60


@dataclass(frozen=True)
class Coder:
    """Turns new rows into regressors. It holds none of the fitted data.

    Attributes
    ----------
    entangled : list of str
        The regressors whose value in one row depends on which other rows there are, in a way
        that the fit could not learn; ``I(x - x.mean())`` is one.
    """

    names: list[str]
    index_names: list[Any]
    formula: Formula | None = None
    calendar: Calendar | None = None
    entangled: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, panel: Panel, scope: Any) -> Coder:
        """Learn from a panel; `scope` has the functions of a formula that was loaded."""
        index = panel.rows.index
        coder = cls(panel.sample.regressors, [index.entities.name, index.periods.name])
        if panel.formula is None or not coder.names:
            return coder
        formula = panel.formula if panel.formula.design else _refit(panel, panel.formula, scope)
        coder = replace(coder, formula=formula, calendar=index.calendar)
        return replace(coder, entangled=coder._find_entangled(panel))

    def regressors(self, frame: pd.DataFrame, panel: Panel | None = None) -> Array:
        """Return a row for each regressor, NaN where the data is missing.

        With the `panel`, rows of the fit get what their own columns cannot tell.
        """
        if not self.names:
            return np.empty((0, len(frame)))
        if self.formula is None:
            return np.array([numbers(column(frame, name), "regressor") for name in self.names])
        lacking = [name for name in self.formula.variables if name not in frame]
        rows = (
            None
            if panel is None or not (lacking or self.entangled)
            else self._fitted_rows(panel, frame)
        )
        if panel is not None and rows is not None:
            for name in lacking:
                frame[name] = panel.rows.select(panel.rows.frame[name]).array.take(
                    rows, allow_fill=True
                )
        values = self._evaluate(frame, self.names)
        if not self.entangled:
            return values
        values[:] = np.nan
        if panel is not None and rows is not None:
            same = (rows >= 0) & self._unchanged(panel, frame, rows)
            values[:, same] = _fitted_regressors(panel)[:, rows[same]]
        if np.isnan(values).any():
            message = (
                f"{some(self.entangled)} depends on the other rows of the data, so only unchanged "
                "rows of the fit are predicted. Use center(), standardize() or lag(), which the "
                "fit remembers, or make it a column."
            )
            warn(message, PanelStructureWarning)
        return values

    def levels_of(self, term_name: str, regressors: list[str]) -> tuple[list[Any], Array]:
        """Return a categorical term's levels, and the regressors' values at each."""
        design = self.formula and self.formula.design
        if not design or (coding := design.coding_of(term_name)) is None:
            raise ValueError(
                f"{term_name!r} is not a categorical term of the formula. Write it as the summary "
                "does, without the level: 'C(kind)' for C(kind)[T.b]."
            )
        if lost := [name for name in coding.columns if name not in regressors]:
            raise ValueError(f"{some(lost)} was dropped from the model. Use t_test on the others.")
        return list(coding.index), coding.reindex(columns=regressors, fill_value=0.0).to_numpy()

    def locate(self, panel: Panel, frame: pd.DataFrame) -> Array:
        """Return each new row's cell in the flattened grid; −1 if the fit did not have it."""
        names = self._index_columns(frame)
        if names is None and frame.index.nlevels != 2:
            raise ValueError(
                f"To add ĝ, the new rows need their entity and period: the columns or the "
                f"MultiIndex {panel.sample.index_names}. Add them, or pass effects=False."
            )
        places = []
        for axis, (codes, labels) in enumerate(raw_levels(frame, names)):
            own = panel.labels(axis)
            found = own.get_indexer(labels)
            places.append(np.append(found, -1)[codes])
            if len(labels) and found.max() < 0 and type(labels[0]) is not type(own[0]):
                message = (
                    f"No {('entity', 'period')[axis]} of the new rows was in the fit, so the "
                    f"predictions are NaN. Their {own.name!r} is like {labels[0]!r}, and the fit's "
                    f"like {own[0]!r}. Give both the same type."
                )
                warn(message, PanelStructureWarning)
        entity, period = places
        return np.where((entity >= 0) & (period >= 0), entity * len(panel.labels(1)) + period, -1)

    def aligned(self, frame: pd.DataFrame, value: Any, argument: str) -> pd.Series:
        """Return an option's value in each new row. It is read as the fit reads it."""
        names = self._index_columns(frame)
        if names is None and frame.index.nlevels != 2:  # any two levels will do to hold the rows
            frame = frame.assign(_entity=0, _period=0)
            names = ["_entity", "_period"]
        return Rows.of(frame, names, ordered=False).align_one(value, argument)

    def _evaluate(self, frame: pd.DataFrame, names: list[str]) -> Array:
        assert self.formula is not None

        def index() -> PanelIndex:
            return PanelIndex.of(frame, self._index_columns(frame), self.calendar)

        return self.formula.regressors(frame, index, names)

    def _index_columns(self, frame: pd.DataFrame) -> list[Any] | None:
        """Find entity and time by the names that they had in the fit, else by position."""
        present = all(
            name in frame.columns or name in frame.index.names for name in self.index_names
        )
        return self.index_names if present else None

    def _fitted_rows(self, panel: Panel, frame: pd.DataFrame) -> Array | None:
        if self._index_columns(frame) is None and frame.index.nlevels != 2:
            return None
        if panel.rows.index.has_duplicates:  # a cell does not say which of its rows is meant
            return None
        return pd.Index(panel.rows.index.cells).get_indexer(self.locate(panel, frame))

    def _unchanged(self, panel: Panel, frame: pd.DataFrame, rows: Array) -> Array:
        """Say whether the new rows repeat the fit's data; one that differs may move them all."""
        assert self.formula is not None
        outcome = self.formula.terms.reads([self.formula.terms.outcome])
        for name, label in self.formula.terms.columns.items():
            if label in frame.columns and name not in outcome:
                old = panel.rows.select(column(panel.rows.frame, label)).to_numpy(object)[rows]
                new = frame[label].to_numpy(object)
                known = (rows >= 0) & ~(pd.isna(old) & pd.isna(new))
                if not pd.Series(old[known]).equals(pd.Series(new[known])):
                    return np.zeros(len(rows), dtype=bool)
        return np.ones(len(rows), dtype=bool)

    def _find_entangled(self, panel: Panel) -> list[str]:
        """Evaluate each term on a few of the fit's own rows, and see what comes out otherwise."""
        assert self.formula is not None
        index = panel.rows.index
        count = min(_PROBED_ROWS, len(panel.rows) // 2)
        scattered = np.random.default_rng(0).permutation(len(panel.rows))[:count]
        one_entity = np.flatnonzero(index.entity == index.entity[scattered[0]])
        terms = np.array(panel.sample.terms)
        differs = np.zeros(len(terms), dtype=bool)
        for rows in (scattered, one_entity):
            frame = panel.rows.frame.take(panel.rows.positions[rows])
            fitted = _fitted_regressors(panel)[:, rows]
            for term in np.unique(terms):
                own = terms == term
                try:
                    again = self._evaluate(frame, list(np.array(self.names)[own]))
                except ValueError:
                    differs |= own
                    continue
                same = np.isclose(again, fitted[own], rtol=1e-8, atol=1e-12 * np.abs(fitted).max())
                differs[own] |= (~same & ~np.isnan(again)).any(axis=1)
        return [name for name, flag in zip(self.names, differs, strict=True) if flag]


def _fitted_regressors(panel: Panel) -> Array:
    return panel.row_values()[1:]


def rows_seen(panel: Panel, formula: Formula) -> tuple[Rows, Rows]:
    """Return all rows of a copy of the fit's frame, and those that its formula has seen."""
    rows = panel.rows
    index = PanelIndex.of(rows.frame, rows.index_columns, rows.index.calendar, rows.index.ordered)
    positions = np.arange(len(rows.frame))
    everything = replace(rows, frame=rows.frame.copy(deep=False), positions=positions, index=index)
    seen = formula.fitted_rows if formula.seen_rows is None else formula.seen_rows
    return everything, everything.keep(np.isin(positions, seen))


def _refit(panel: Panel, saved: Formula, scope: Any) -> Formula:
    """Rebuild a saved formula's coding, which patsy cannot save, with the caller's functions."""
    everything, seen = rows_seen(panel, saved)
    rows = panel.rows
    formula = replace(saved, scope=ChainMap(dict(saved.scope), scope))
    coded = formula.fit(
        formula.read(everything, seen), seen, np.isin(seen.positions, saved.fitted_rows)
    )
    formula.variables = saved.variables
    rebuilt = pd.DataFrame(
        coded.values[1 : 1 + coded.n_regressors].T,
        saved.fitted_rows,
        coded.names[1 : 1 + coded.n_regressors],
    )
    rebuilt = rebuilt.reindex(rows.positions, columns=panel.sample.regressors)
    if not np.allclose(rebuilt.T, _fitted_regressors(panel), rtol=1e-9, atol=0.0):
        raise ValueError(
            f"The formula {saved.text!r} no longer gives the regressors of the saved fit. "
            "Define its functions as they were then."
        )
    return formula


def absorbed_changes(
    panel: Panel, fitted: Any, slopes: Array, frame: pd.DataFrame, cells: Array
) -> Array:
    """Return what each new row's levels add to its cell's ĝ.

    `fitted` holds the fit's `effects` on the grid, and any `row_effects`. `cells` are the new rows'
    places in the grid, or −1.
    """
    if panel.row_data is not None and panel.row_data.absorbs_by_row:
        return _by_row(panel, fitted, slopes, frame, cells)
    changes = np.zeros(len(frame))
    problem = panel.problem
    effects = fitted.effects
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
        effects = np.append(1.0, -slopes) @ rows.level_effects
        total = np.zeros(len(frame))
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
