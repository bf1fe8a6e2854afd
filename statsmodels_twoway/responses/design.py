"""The regressions behind a response: that of ΔY on the changes of X, and that of X on its past."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import some
from ..model import read_panel
from ..output.hypotheses import respelt
from ..panel.changes import earlier_values, pair_levels
from ..panel.index import as_frame
from ..panel.notes import about_calendar
from ..panel.panel import Panel
from ..panel.rows import Rows
from ..panel.table import FormulaInput, Selection, Table, Variable, read_table

OWN_LAGS = 4  # of X, in the autoregression that gives its usual path


@dataclass(frozen=True)
class Levels:
    """A formula's variables in every row of the frame, before any subset; NaN where missing."""

    source: FormulaInput
    rows: Rows
    outcome: tuple[str, Array]
    impulse: tuple[str, Array]
    controls: dict[str, Array]
    notes: list[str]

    @classmethod
    def of(cls, source: FormulaInput, impulse: str, missing: str) -> Levels:
        rows = Rows.of(as_frame(source.data), source.index)
        table = read_table(source, None, Selection(missing=missing), keep_intercept=False)
        terms = [variable.term for variable in table.variables]
        if any(each.role != "exogenous" or each.uses_outcome for each in table.variables):
            raise ValueError(
                "impulse_response takes no instruments and no lagged outcome: the horizons already "
                "give the response its dynamics. Leave those out."
            )
        if terms.count(impulse := respelt(impulse, terms)) != 1:
            raise ValueError(
                f"impulse must name a term of the formula that has one column, not {impulse!r}. "
                f"The terms are {some(dict.fromkeys(terms), 8)}."
            )
        outcome, *values = _on_all_rows(table, rows)
        controls = dict(zip(table.names[1:], values, strict=True))
        own = controls.pop(table.names[1 + terms.index(impulse)])
        if (
            table.formula
            and ":" not in impulse
            and impulse == table.names[1 + terms.index(impulse)]
        ):
            # X also counts in the rows that lack the outcome or a control.
            alone = replace(source, formula=f"{impulse} ~ 1")
            (own,) = _on_all_rows(read_table(alone, None, Selection(), False), rows)
        notes = table.notes + about_calendar(rows.index)
        return cls(source, rows, (table.outcome, outcome), (impulse, own), controls, notes)

    def lagged(self, values: Array, lag: int) -> Array:
        return earlier_values(values, self.rows.index.earlier(lag))

    def change(self, values: Array, lag: int = 0) -> Array:
        return self.lagged(values, lag) - self.lagged(values, lag + 1)

    def of_response(self, horizon: int, leads: int, settles: bool, selection: Selection) -> Panel:
        """Return ΔYₜ, with ΔXₜ₋ₕ for each horizon and lead, Xₜ₋H₋₁, and the controls' changes."""
        (outcome, y), (name, x) = self.outcome, self.impulse
        columns = {outcome: self.change(y)}
        for lag in [*range(horizon + 1), *range(-1, -leads - 1, -1)]:
            columns[f"{name}[{lag}]"] = self.change(x, lag)
        if not settles:
            columns[f"{name}[{horizon + 1}+]"] = self.lagged(x, horizon + 1)
        columns |= {control: self.change(values) for control, values in self.controls.items()}
        span = np.isfinite(list(columns.values())).all(axis=0)
        if len(np.unique(self.rows.index.period[span])) < 4:
            raise ValueError(
                f"A horizon of {horizon} with {leads} leads needs {horizon + leads + 2} periods in "
                "a row for each observation, which leaves too few of the "
                f"{self.rows.index.shape[1]}. Shorten the horizon, or use fewer leads."
            )
        return self._panel(columns, selection, in_changes=True)

    def of_own_path(self, selection: Selection) -> Panel:
        """Return X, with its own lags."""
        name, x = self.impulse
        lags = range(1, min(OWN_LAGS, self.rows.index.shape[1] // 4) + 1)
        columns = {name: x} | {f"lag({name}, {lag})": self.lagged(x, lag) for lag in lags}
        return self._panel(columns, selection, in_changes=False)

    def _panel(self, columns: dict[str, Array], selection: Selection, in_changes: bool) -> Panel:
        """Read these columns beside the user's own, which the options may name."""
        keys = [f"_response_{number}" for number in range(len(columns))]
        frame = self.rows.frame.copy(deep=False)
        frame[keys] = np.transpose(list(columns.values()))
        source = replace(self.source, formula=f"{keys[0]} ~ {' + '.join(keys[1:])}", data=frame)
        extras = _Named(list(columns), self.notes * in_changes, in_changes)
        return read_panel(source, None, "twoway", 2, replace(selection, extras=extras))


@dataclass(frozen=True)
class _Named:
    """Gives a table's variables their names, and a table of changes the levels that it needs."""

    names: list[str]
    notes: list[str]
    in_changes: bool

    def read(self, rows: Rows) -> dict[str, Array]:
        return {}

    def complete(self, table: Table, everything: Rows, rows: Rows, selection: Selection) -> None:
        table.outcome, table.formula, table.notes = self.names[0], None, self.notes + table.notes
        table.variables = [Variable(name, name) for name in self.names[1:]]
        terms = (
            selection.absorb if isinstance(selection.absorb, list | tuple) else [selection.absorb]
        )
        if self.in_changes and table.absorbed:
            sources = everything.index.earlier(1)[table.rows.positions]
            pair_levels(table, [everything.levels(term, "absorb")[1][sources] for term in terms])


def _on_all_rows(table: Table, rows: Rows) -> Array:
    return pd.DataFrame(table.values.T, table.rows.positions).reindex(range(len(rows))).to_numpy().T
