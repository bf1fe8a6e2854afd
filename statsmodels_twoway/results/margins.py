"""Slopes and curves of a fitted formula, as linear combinations of its coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import check_choice, some, some_flagged
from ..panel.columns import plain
from ..panel.index import column
from ..panel.panel import Panel
from ..panel.prediction import Coder, rows_seen
from ..panel.terms import CALLED

_POINTS = 50
# The steps of a derivative, in standard deviations of the variable. Each row takes its best.
_STEPS = 1e-3 * 0.01 ** np.arange(8)
_EXACT = 1e-8  # a relative error that no smaller step needs to improve on
_ROUGH = 1e-3  # one that shows a jump, or a point without a derivative


class Margins:
    """How the mean regressors of the sample move with one variable.

    Only the columns of the terms that hold the variable are evaluated again.
    """

    def __init__(self, panel: Panel, coder: Coder, variable: str) -> None:
        self.panel = panel
        self.coder = coder
        self.variable = variable
        self.values = self._in_sample(variable)
        self.moving = [variable]
        if (formula := coder.formula) is not None:
            assert formula.design is not None
            self.everything, self.seen = rows_seen(panel, formula)
            names = formula.design.names
            self.moving = [name for name in names if variable in self._columns_in([name])]
        self._check_estimable()

    def slopes(self, at: Mapping[str, Any]) -> tuple[pd.Index, Array]:
        """Return the weights on β of the mean derivative, at each combination of the values `at`.

        For a category, or a variable with two values, it is the change from the first to each
        other.
        """
        variable = self.variable
        grid = {name: pd.Series(np.ravel(np.array(each, object))) for name, each in at.items()}
        settings = [dict(zip(grid, each, strict=True)) for each in product(*grid.values())]
        first, *others = pd.factorize(self.values, sort=True)[1]
        if self._is_category() or len(others) == 1:
            if variable in grid:
                raise ValueError(f"{variable} is a category, and has a row for each level already.")
            changes = [
                self._mean(each | {variable: level}) - self._mean(each | {variable: first})
                for each in settings
                for level in others
            ]
            if self._is_category() or others[0] - first != 1:  # else the change is a slope too
                settings = [each | {variable: level} for each in settings for level in others]
        else:
            changes = [self._mean_derivative(each) for each in settings]
        labels = pd.Index([variable])
        if settings[0]:
            labels = pd.DataFrame(settings).set_index(list(settings[0])).index
        return labels, self._on_coefficients(np.array(changes))

    def curve(
        self, reference: float | None, points: Any, at: Mapping[str, Any]
    ) -> tuple[pd.Index, Array]:
        """Return the weights on β of the fitted function at some points, less at the reference."""
        if self._is_category() or any(map(np.ndim, at.values())):
            raise ValueError(
                "A curve needs a numeric variable, and one value for each name in at=. For "
                "categories, or several values, use marginal_effects()."
            )
        if reference is None:
            reference = float(np.average(self.values, weights=self.panel.row_weights()))
        if points is None:
            points = np.linspace(self.values.min(), self.values.max(), _POINTS)
            points = np.union1d(points, [reference])
        places = [reference, *np.ravel(points)]
        means = np.array([self._mean({**at, self.variable: float(x)}) for x in places])
        labels = pd.Index(np.ravel(points), name=self.variable)
        return labels, self._on_coefficients(means[1:] - means[0])

    def _check_estimable(self) -> None:
        """Refuse a variable whose own effect the model does not hold."""
        codes = pd.factorize(self.values)[0]
        numbers = np.sin(1.0 + codes) if self._is_category() else self.values.to_numpy(float)
        if self.panel.absorbs(numbers):
            raise ValueError(
                f"The effects absorb {self.variable}, so its own effect cannot be estimated. For "
                "how it changes the slope of another variable, name that one and pass it in at=."
            )
        if entangled := [name for name in self.moving if name in self.coder.entangled]:
            raise ValueError(
                f"{some(entangled)} depends on the other rows of the data, so it cannot be moved "
                "row by row. Write it with center() or standardize(), or with fixed numbers."
            )
        if (formula := self.coder.formula) is None:
            return
        assert formula.design is not None
        terms = formula.terms
        factors = [terms.factors[label] for label in formula.design.labels_in(self.moving)]
        expressions = factors + [
            terms.lags[k] for f in factors for k in f.names & terms.lags.keys()
        ]
        own = {name for name, label in terms.columns.items() if label == self.variable}
        for each in expressions:
            if f"{CALLED}diff" in each.names and own & each.names:
                raise ValueError(
                    f"{self.variable} enters as a change, in {each.label}, which its level does "
                    "not move. Read that coefficient, or make the change a column."
                )

    def _on_coefficients(self, changes: Array) -> Array:
        """Turn changes in the moving columns into weights on all coefficients."""
        table = pd.DataFrame(changes, columns=self.moving)
        dropped = table.columns.difference(self.coder.names)
        if lost := [name for name in dropped if table[name].abs().max() > 0]:
            raise ValueError(
                f"{some(lost)} was dropped from the model, so the effect of {self.variable} cannot "
                "be estimated. Test the other coefficients with t_test()."
            )
        return table.reindex(columns=self.coder.names, fill_value=0.0).to_numpy()

    def _mean_derivative(self, setting: dict[str, Any]) -> Array:
        self._mean(setting)  # which refuses a point outside the data
        others = {name: value for name, value in setting.items() if name != self.variable}
        ends = [
            self._columns(others | {self.variable: x}) for x in np.quantile(self.values, [0, 1])
        ]
        spread = np.fmax(np.abs(ends[1] - ends[0]), np.abs(self._columns(others) - ends[0]))
        typical = np.nan_to_num(spread, posinf=0.0).mean(axis=1, keepdims=True) / self.values.std()
        slopes, errors = self._derivatives(setting, typical)

        is_flat = (np.abs(slopes) <= 1e-9 * typical).all(axis=1)
        jumps = np.asarray((errors > _ROUGH).any(axis=1))
        if self.variable not in setting:
            jumps |= is_flat & (typical[:, 0] > 0)
        elif is_flat.all():  # at one point, only a function that is flat everywhere has steps
            self._mean_derivative(others)
        if jumps.any():
            raise ValueError(
                f"{some_flagged(self.moving, jumps)} jumps as {self.variable} changes, or is "
                "infinitely steep, so it has no slope. See curve()."
            )
        if is_flat.all() and not setting:
            raise ValueError(f"No term moves with the level of {self.variable}. See params.")
        return self._average(slopes)

    def _derivatives(self, setting: dict[str, Any], typical: Array) -> tuple[Array, Array]:
        """Return each column's central difference in each row, and its relative error.

        That error is the gap to the difference over twice the step, plus the rounding error.
        """
        x = self._whole(self.variable).to_numpy(float, na_value=np.nan)
        if self.variable in setting:
            x = np.full(len(x), float(setting[self.variable]))
        best = np.zeros((len(self.moving), len(self.values)))
        errors = np.full(best.shape, np.inf)
        for step in _STEPS * self.values.std():
            try:
                at = [
                    self._columns(setting | {self.variable: x + k * step}) for k in (-2, -1, 1, 2)
                ]
            except ValueError:  # a spline ends with the data, so the rows at its ends move inside
                inside = x.clip(self.values.min() + 3 * step, self.values.max() - 3 * step)
                moved = (inside + k * step for k in (-2, -1, 1, 2))
                at = [self._columns(setting | {self.variable: each}) for each in moved]

            with np.errstate(all="ignore"):
                slopes = (at[2] - at[1]) / (2 * step)
                wider = (at[3] - at[0]) / (4 * step)
                sizes = np.abs(at[2]) * (at[3] != at[0]) + np.abs(slopes * self._fitted(x))
                error = np.abs(slopes - wider) + 2e-16 * sizes / step
                error /= np.abs(slopes) + 1e-6 * typical + 1e-300
            better = (error < errors) & (errors > _EXACT)
            if step < 1e-14 * np.nanmax(np.abs(x)):  # too small to move the largest values
                better &= np.abs(self._fitted(x)) < 1e14 * step
            best[better] = slopes[better]
            errors[better] = error[better]
            if (errors <= _EXACT).all():
                break
        return best, errors

    def _mean(self, setting: Mapping[str, Any]) -> Array:
        return self._average(self._columns(setting))

    def _average(self, columns: Array) -> Array:
        if not np.isfinite(columns).all():
            raise ValueError(
                "The formula has no value at some of these points. Choose points within the data."
            )
        return np.average(columns, axis=1, weights=self.panel.row_weights())

    def _columns(self, setting: Mapping[str, Any]) -> Array:
        """Return the moving columns on the fit's rows, with other values for some variables."""
        formula = self.coder.formula
        frame = self.panel.to_frames()[1] if formula is None else self.everything.frame
        frame = frame.copy(deep=False)
        for name, value in setting.items():
            is_flag = pd.api.types.infer_dtype(self._in_sample(name)) == "boolean"
            frame[name] = bool(value) if is_flag else value
        if formula is None:
            return frame[self.moving].to_numpy(float).T
        rows = replace(self.seen, frame=frame)
        values = formula.regressors(frame, lambda: self.everything.index, self.moving, rows)
        return values[:, np.searchsorted(rows.positions, self.panel.rows.positions)]

    def _fitted(self, values: Array) -> Array:
        return values if self.coder.formula is None else self.panel.rows.select(values)

    def _whole(self, name: str) -> pd.Series:
        frame = self.panel.rows.frame if self.coder.formula else self.panel.to_frames()[1]
        return column(frame, name)

    def _in_sample(self, name: str) -> pd.Series:
        design = self.coder.formula and self.coder.formula.design
        known = sorted(self._columns_in(design.names)) if design else self.coder.names
        check_choice("variable", name, known)
        return plain(self._fitted(self._whole(name)))  # type: ignore[arg-type]

    def _columns_in(self, names: list[str]) -> set[str]:
        """Return the columns of the data that some regressors read."""
        formula = self.coder.formula
        assert formula is not None and formula.design is not None
        read = formula.terms.reads(formula.design.labels_in(names))
        return {str(formula.terms.columns[name]) for name in read}

    def _is_category(self) -> bool:
        if self.values.dtype.kind not in "iuf":
            return True
        if self.coder.formula is None:
            return False
        terms = self.coder.formula.terms
        own = [name for name, label in terms.columns.items() if label == self.variable]
        return any(factor.codes(name) for factor in terms.factors.values() for name in own)
