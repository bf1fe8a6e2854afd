"""The panel as the estimators, the proxies and the smoothers see it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..linalg.grids import Array, inverse, residual
from .deviations import Deviations


@dataclass(frozen=True)
class PanelArrays:
    """The variables of a panel on its entity by period grid.

    Attributes
    ----------
    values : ndarray of shape (1 + K, N, T)
        The outcome, then the regressors. Holes hold a provisional fill, never NaN.
    mask : ndarray of bool of shape (N, T), or None
        True where a cell is observed; None if all are.
    entities, periods : ndarray of int
        Where the rows and columns stand among the model's sorted labels. A sample split
        hands over only some of them.
    instruments : ndarray of shape (L, N, T), or None
        The excluded instruments.
    endogenous : tuple of int
        The positions, among the regressors, of those that the instruments are for.
    outcome_lags : dict
        For the position of each regressor that is a lag of the outcome, that lag.
    gross : ndarray, optional
        `stack` before trends or absorbed effects were removed; for the library's own use.
    within_cells : array_like, optional
        With several rows in a cell, their deviations from its means. As an array it has the shape
        (1 + K, 1 + K, N, T), and holds the cross products of those within each cell.
    ordered : bool
        Whether the columns are periods, in the order of time.
    partners : ndarray of int, or None
        If the cells are pairs among one set of members, each entity's own column, or −1.
    """

    values: Array
    mask: Array | None
    entities: Array
    periods: Array
    instruments: Array | None = None
    endogenous: tuple[int, ...] = ()
    outcome_lags: dict[int, int] = field(default_factory=dict)
    gross: Array | None = field(default=None, repr=False)
    within_cells: Deviations | None = field(default=None, repr=False)
    ordered: bool = True
    partners: Array | None = field(default=None, repr=False)

    @classmethod
    def of(cls, values: Array, mask: Array | None = None) -> PanelArrays:
        """Wrap a whole panel."""
        return cls(values, mask, np.arange(values.shape[1]), np.arange(values.shape[2]))

    @property
    def y(self) -> Array:
        """The outcome, of shape (N, T)."""
        return self.values[0]

    @property
    def x(self) -> Array:
        """The regressors, of shape (K, N, T)."""
        return self.values[1:]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of entities and periods."""
        return self.y.shape

    @property
    def density(self) -> float:
        """The share of the cells that is observed."""
        return 1.0 if self.mask is None else float(self.mask.mean())

    @cached_property
    def stack(self) -> Array:
        """The outcome, the regressors and then the instruments."""
        if self.instruments is None:
            return self.values
        return np.concatenate([self.values, self.instruments])

    @property
    def predetermined(self) -> list[int]:
        """The positions in `stack` of the variables that are uncorrelated with the error."""
        return [at for at in range(1, len(self.stack)) if at - 1 not in self.endogenous]

    @property
    def strictly_exogenous(self) -> list[int]:
        """Those among them that are uncorrelated with earlier errors too."""
        return [at for at in self.predetermined if at - 1 not in self.outcome_lags]

    @property
    def within_gram(self) -> Array:
        """The cross products within all cells, which every least-squares fit adds to its own."""
        if self.within_cells is None:
            return np.zeros((len(self.stack),) * 2)
        return self.within_cells.gram

    def residual(self, params: Array) -> Array:
        """Return Y − Xβ."""
        return residual(self.values, params)

    def with_stack(self, stack: Array) -> PanelArrays:
        """Return the panel with other values for all its variables."""
        count = len(self.values)
        instruments = None if self.instruments is None else stack[count:]
        return replace(self, values=stack[:count], instruments=instruments)

    def with_net_stack(self, net: Array) -> PanelArrays:
        """Return the panel with these variables, net of absorbed effects, and remember the old."""
        return replace(self.with_stack(net), gross=self.stack)

    def net_of(self, params: Array | None) -> PanelArrays:
        """Return the panel with Y − Xβ as its outcome."""
        if params is None:
            return self
        return replace(self, values=np.concatenate([self.residual(params)[None], self.x]))

    def take(self, positions: Array, axis: int) -> PanelArrays:
        """Keep some entities (axis 0) or some periods (axis 1)."""
        return replace(
            self.with_stack(self.stack.take(positions, axis + 1)),
            mask=None if self.mask is None else self.mask.take(positions, axis),
            gross=None if self.gross is None else self.gross.take(positions, axis + 1),
            within_cells=self.within_cells and self.within_cells.take(positions, axis),
            partners=None,
            entities=self.entities[positions] if axis == 0 else self.entities,
            periods=self.periods[positions] if axis == 1 else self.periods,
        )

    def first_stage(self, gram: Array) -> Array:
        """Return each regressor's projection on the instruments, as a column of coefficients.

        `gram` holds the cross products of `stack`, once heterogeneity has been removed from it.
        """
        coefficients = np.eye(len(gram))[:, 1 : len(self.values)]
        if self.endogenous:
            used = self.predetermined
            fitted = inverse(gram[np.ix_(used, used)]) @ gram[used]
            for position in self.endogenous:
                coefficients[:, position] = 0.0
                coefficients[used, position] = fitted[:, 1 + position]
        return coefficients

    def solve(self, gram: Array) -> Array:
        """Return β by least squares, in two stages if there are instruments."""
        gram = gram + self.within_gram
        moments = self.first_stage(gram).T @ gram
        return inverse(moments[:, 1 : len(self.values)]) @ moments[:, 0]
