"""Slopes and curves of a fitted formula, as linear combinations of its coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import check_choice
from ..panel.index import column
from ..panel.panel import Panel
from ..panel.prediction import Coder
from ..panel.terms import labels_of

_POINTS = 50
_STEP = 1e-5


@dataclass(frozen=True)
class Margins:
    """The mean regressors of the sample, as some of its columns are given other values."""

    panel: Panel
    coder: Coder

    @property
    def frame(self) -> pd.DataFrame:
        return self.panel.rows.frame if self.coder.formula else self.panel.to_frames()[1]

    def slopes(self, variable: str, at: Mapping[str, Any]) -> tuple[pd.Index, Array]:
        """Return the weights on β of the mean derivative, at each combination of the values `at`.

        For a category it is the change from its first level to each of the others.
        """
        values = self.in_sample(variable)
        grid = {name: pd.Series(np.ravel(np.array(each, object))) for name, each in at.items()}
        settings = [dict(zip(grid, each, strict=True)) for each in product(*grid.values())]
        if self._is_category(variable):
            if variable in grid:
                raise ValueError(f"{variable} is a category, and has a row for each level already.")
            first, *others = pd.factorize(values, sort=True)[1]
            settings = [each | {variable: level} for each in settings for level in others]
            rows = [self._mean(each) - self._mean(each | {variable: first}) for each in settings]
        else:
            rows = [self._derivative(variable, each) for each in settings]
        if not settings[0]:
            return pd.Index([variable]), np.array(rows)
        return pd.DataFrame(settings).set_index(list(settings[0])).index, np.array(rows)

    def curve(
        self, variable: str, reference: float | None, points: Any, at: Mapping[str, Any]
    ) -> tuple[pd.Index, Array]:
        """Return the weights on β of the fitted function at some points, less at the reference."""
        values = self.in_sample(variable)
        if self._is_category(variable) or any(map(np.ndim, at.values())):
            raise ValueError(
                "A curve needs a numeric variable, and one value for each name in at=. For "
                "categories, or several values, use marginal_effects()."
            )
        if reference is None:
            reference = float(np.average(values, weights=self.panel.row_weights()))
        if points is None:
            points = np.union1d(np.linspace(values.min(), values.max(), _POINTS), [reference])
        means = [self._mean({**at, variable: float(x)}) for x in [reference, *np.ravel(points)]]
        return pd.Index(np.ravel(points), name=variable), np.array(means[1:]) - means[0]

    def _derivative(self, variable: str, setting: dict[str, Any]) -> Array:
        """Take central differences; one-sided ones at the ends, if a spline stops there."""
        own = column(self.frame, variable).astype(float)
        seen = self.in_sample(variable)
        x = np.full(len(own), float(setting[variable])) if variable in setting else own.to_numpy()
        step = _STEP * (min(seen.min(), seen.std()) if seen.min() > 0 else seen.std())

        def slope(size: float, ends: tuple[float, float]) -> Array:
            low, high = (np.clip(x + sign * size, *ends) for sign in (-1, 1))
            rise = self._rows(setting | {variable: high}) - self._rows(setting | {variable: low})
            return self._average(rise / self._selected(high - low))

        try:
            found = [slope(size, (-np.inf, np.inf)) for size in (step, 4 * step)]
        except ValueError:
            self._mean(setting)  # which fails if the point itself lies outside
            found = [slope(size, (seen.min(), seen.max())) for size in (step, 4 * step)]
        rounding = 1e-3 * np.abs(self._mean(setting)) / seen.std()
        if (np.abs(found[0] - found[1]) > 0.5 * np.abs(found[0]) + rounding + 1e-3).any():
            raise ValueError(
                f"A term jumps as {variable} changes, so it has no slope. See curve()."
            )
        return found[0]

    def _mean(self, setting: Mapping[str, Any]) -> Array:
        return self._average(self._rows(setting))

    def _average(self, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            raise ValueError(
                "The formula has no value at some of these points, or a term depends on the other "
                "rows. Choose points within the data, and write such terms with center()."
            )
        return np.average(rows, axis=1, weights=self.panel.row_weights())

    def _rows(self, setting: Mapping[str, Any]) -> Array:
        frame = self.frame.copy(deep=False)
        for name, value in setting.items():
            was_flag = self.in_sample(name).dtype == bool
            frame[name] = bool(value) if was_flag else value
        return self._selected(self.coder.regressors(frame))

    def _selected(self, values: Array) -> Array:
        return values[..., self.panel.rows.positions] if self.coder.formula else values

    def in_sample(self, name: str) -> pd.Series:
        formula = self.coder.formula
        if formula is None:
            check_choice("variable", name, self.coder.names)
            return self.frame[name]
        read = formula.terms.reads(labels_of(*formula.terms.regressors))
        check_choice("variable", name, sorted(str(formula.terms.columns[each]) for each in read))
        return self.panel.rows.select(column(self.frame, name))

    def _is_category(self, name: str) -> bool:
        is_coded = any(f"C({name}{end}" in each for each in self.coder.names for end in ",)")
        return is_coded or self.in_sample(name).dtype.kind not in "iuf"
