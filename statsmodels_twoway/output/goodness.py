"""The measures of fit of PanelOLS and statsmodels, on the user's rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.grids import Array


@dataclass(frozen=True)
class Goodness:
    """The outcome and Y − Xβ̂ in each row, with its weight and the number of its entity.

    As in PanelOLS, the between and the overall R² are centred only in a model that was written with
    a constant.
    """

    outcome: Array
    rest: Array
    weights: Array
    entity: Array
    has_constant: bool

    @property
    def total(self) -> float:
        """The outcome's sum of squares about its mean."""
        return _squares(self.outcome, self.weights, centred=True)

    @property
    def within(self) -> float:
        outcome, rest = (z - self._means(z)[self.entity] for z in (self.outcome, self.rest))
        return 1 - _squares(rest, self.weights) / _squares(outcome, self.weights)

    @property
    def between(self) -> float:
        sizes = np.bincount(self.entity, self.weights)
        weights = sizes if np.ptp(self.weights) else np.ones(len(sizes))
        rest = self._means(self._net_of_constant)
        total = _squares(self._means(self.outcome), weights, self.has_constant)
        return 1 - _squares(rest, weights) / total

    @property
    def overall(self) -> float:
        total = _squares(self.outcome, self.weights, self.has_constant)
        return 1 - _squares(self._net_of_constant, self.weights) / total

    @property
    def _net_of_constant(self) -> Array:
        return self.rest - self.has_constant * np.average(self.rest, weights=self.weights)

    def _means(self, values: Array) -> Array:
        sizes = np.bincount(self.entity, self.weights)
        return np.bincount(self.entity, self.weights * values) / sizes


def _squares(values: Array, weights: Array, centred: bool = False) -> float:
    values = values - centred * np.average(values, weights=weights)
    return float(weights @ values**2) or 1e-300
