"""A regression on a panel, as the estimators, the proxies and the smoothers see it."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, cross_products, inverse, observed, residual
from ..linalg.projection import Effects, demean
from .recursion import Recursion


@dataclass(frozen=True)
class Deviations:
    """The variables' deviations from their cell means, on n rows.

    Attributes
    ----------
    cells : ndarray of int
        Each row's position in the flattened grid.
    values : ndarray of shape (1 + K, n)
        The deviations, times the root of each row's weight.
    """

    grid_shape: tuple[int, int]
    cells: Array
    values: Array

    @cached_property
    def gram(self) -> Array:
        """The cross products, summed over all cells."""
        return cross_products(self.values)

    def products_with(self, combination: Array) -> Array:
        """Return a grid for each variable: its products with a combination of the variables."""
        other = combination @ self.values
        size = self.grid_shape[0] * self.grid_shape[1]
        sums = [np.bincount(self.cells, row * other, size) for row in self.values]
        return np.reshape(sums, (-1, *self.grid_shape))

    def weighted(self, grid: Array) -> Deviations:
        """Multiply the weights in each cell by its entry of a grid."""
        return replace(self, values=self.values * np.sqrt(1.0 * grid).take(self.cells))

    def take(self, positions: Array, axis: int) -> Deviations:
        """Keep some entities (axis 0) or some periods (axis 1), each as often as it is named."""
        places = list(np.divmod(self.cells, self.grid_shape[1]))
        count = len(self.cells)
        entries = np.ones(count, dtype=bool), (places[axis], np.arange(count))
        chosen = sparse.csr_array(entries, (self.grid_shape[axis], count))[positions].tocoo()
        places[axis], places[1 - axis] = chosen.row, places[1 - axis][chosen.col]
        size = len(positions)
        shape = (self.grid_shape[0], size) if axis else (size, self.grid_shape[1])
        return Deviations(shape, np.ravel_multi_index(places, shape), self.values[:, chosen.col])


@dataclass(frozen=True)
class Basis:
    """Combinations of the outcome, the regressors and the instruments that span them all.

    Attributes
    ----------
    mix : ndarray of shape (1 + K + L, 1 + K + L)
        Row j is the combination that takes the place of variable j. The outcome becomes its
        residual under two-way fixed effects. The strictly exogenous variables are mixed among
        themselves, and the other regressors are taken net of them.
    noiseless : tuple of int
        The rows that are known to have no noise on the grid.
    pieces : tuple of int
        The spare pieces of a variable that has a slope for each period. The whole variable shapes
        the weights in their place.
    empty : tuple of int
        The rows of which additive effects leave nothing. Only a part of a panel can have any, as
        when the early half of a sample split sees no entity long after its treatment.
    """

    mix: Array
    noiseless: tuple[int, ...] = ()
    empty: tuple[int, ...] = ()
    pieces: tuple[int, ...] = ()

    def coordinates(self, weights: Array) -> Array:
        """Turn weights on the variables, in the last axis, into weights on this basis."""
        return np.linalg.solve(self.mix.T, weights.T).T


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
    recursion : Recursion or None
        How the regressors that are lagged outcomes follow from the past, if there are any.
    gross : ndarray, optional
        `stack` before trends or absorbed effects were removed; for the library's own use.
    within_cells : Deviations or None
        With several rows in a cell, their deviations from its means.
    ordered : bool
        Whether the columns are periods, in the order of time.
    basis : Basis or None
        The combinations of the variables that the routine works with; for the library's own use.
    slopes : ndarray or None
        A β at which eigenfunction proxies are to be built, in place of their own first step.
    partners : ndarray of int, or None
        If the cells are pairs among one set of members, each entity's own column, or −1.
    """

    values: Array
    mask: Array | None
    entities: Array
    periods: Array
    instruments: Array | None = None
    endogenous: tuple[int, ...] = ()
    recursion: Recursion | None = None
    gross: Array | None = field(default=None, repr=False)
    within_cells: Deviations | None = field(default=None, repr=False)
    ordered: bool = True
    partners: Array | None = field(default=None, repr=False)
    basis: Basis | None = field(default=None, repr=False)
    slopes: Array | None = field(default=None, repr=False)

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

    @cached_property
    def density(self) -> float:
        """The share of the cells that is observed."""
        return 1.0 if self.mask is None else float(self.mask.mean())

    @cached_property
    def stack(self) -> Array:
        """The outcome, the regressors and then the instruments."""
        if self.instruments is None:
            return self.values
        return np.concatenate([self.values, self.instruments])

    @cached_property
    def centred(self) -> Array:
        """The `stack`, net of its means by entity and by period."""
        return demean(self.stack)

    @cached_property
    def centred_gram(self) -> Array:
        """The cross products of that."""
        return cross_products(self.centred)

    @cached_property
    def learnt(self) -> dict[Any, Any]:
        """What a proxy has learnt from these very values, and need not learn in a later pass."""
        return {}

    @cached_property
    def outcome_lags(self) -> dict[int, int]:
        """For the position of each regressor that is a lagged outcome, its first lag."""
        return {} if self.recursion is None else self.recursion.first_lags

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

    def noting(self, **notes: Any) -> PanelArrays:
        """Return the same variables with a `basis` or `slopes`, and all that is known of them."""
        same = copy.copy(self)
        vars(same).update(notes)
        return same

    def with_net_stack(self, net: Array) -> PanelArrays:
        """Return the panel with these variables, net of absorbed effects, and remember the old."""
        return replace(self.with_stack(net), gross=self.stack)

    def net_of(self, params: Array | None) -> PanelArrays:
        """Return the panel with Y − Xβ as its outcome."""
        if params is None:
            return self
        net = replace(self, values=np.concatenate([self.residual(params)[None], self.x]))
        if self.basis is None:
            return net
        mix = self.basis.mix.copy()
        mix[0, 1 : 1 + len(params)] += params
        return replace(net, basis=replace(self.basis, mix=mix))

    def take(self, positions: Array, axis: int) -> PanelArrays:
        """Keep some entities (axis 0) or some periods (axis 1)."""
        return replace(
            self.with_stack(self.stack.take(positions, axis + 1)),
            mask=None if self.mask is None else self.mask.take(positions, axis),
            gross=None if self.gross is None else self.gross.take(positions, axis + 1),
            within_cells=self.within_cells and self.within_cells.take(positions, axis),
            partners=None,
            basis=None,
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


@dataclass(frozen=True)
class Problem:
    """A regression on a panel.

    Attributes
    ----------
    data : PanelArrays
        Holes hold the fit of the additive `effects`.
    steps : ndarray of int
        Each period's place in the calendar.
    weights : ndarray of shape (N, T), or None
        The regression weights, zero in holes.
    auxiliary : ndarray of shape (J, N, T), or None
        Further variables that one estimator reads, NaN where they are missing.
    copies : ndarray of shape (N, T), or None
        In a bootstrap draw, how often each cell was drawn. The `weights` count that too.
    offset : ndarray of shape (N, T), or None
        What a study of counts adds to the log of the mean.
    extra_rows : (int, int)
        The rows beyond one in each cell, and the effects that were absorbed by row.
    """

    data: PanelArrays
    steps: Array
    weights: Array | None = None
    absorbed: AbsorbedEffects | None = None
    auxiliary: Array | None = None
    effects: Effects = "twoway"
    copies: Array | None = None
    extra_rows: tuple[int, int] = (0, 0)
    offset: Array | None = None

    @classmethod
    def of(cls, data: PanelArrays) -> Problem:
        """Return the plain problem: consecutive periods, no weights and no further effects."""
        return cls(data, np.arange(data.shape[1]))

    @cached_property
    def net_of_absorbed(self) -> PanelArrays:
        """The data, net of the absorbed effects if there are any."""
        if self.absorbed is None:
            return self.data
        net = observed(self.absorbed.residual(self.data.stack), self.data.mask)
        return self.data.with_net_stack(net)

    @cached_property
    def gram(self) -> Array:
        """The weighted cross products of the variables `net_of_effects`."""
        if self.weights is None and self.absorbed is None:
            return self.data.centred_gram
        return cross_products(self.net_of_effects(), self.weights)

    def net_of_effects(self) -> Array:
        """Return every variable net of two-way and absorbed effects; zero in holes."""
        if self.weights is not None:
            return observed(self.within(self.data.stack), self.data.mask)
        # Holes hold the additive fit.
        return self.data.centred if self.absorbed is None else self.net_of_absorbed.stack

    @property
    def cell_weights(self) -> Array | None:
        """The weight of each cell in a least-squares fit, or None if all are equal."""
        if self.weights is not None:
            return self.weights / self.weights.mean()
        return self.data.mask

    def within(self, stack: Array) -> Array:
        """Remove the additive and the absorbed effects by weighted least squares."""
        if self.absorbed is None:
            return demean(stack, self.effects, self.cell_weights)
        return self.absorbed.residual(stack, self.cell_weights)

    def without_caches(self) -> Problem:
        """Return a copy without the arrays computed from it, which is light to send to workers."""
        return replace(self, data=replace(self.data))

    def take(self, positions: Array, axis: int) -> Problem:
        """Keep some entities (axis 0) or periods (axis 1), and drop what that leaves empty."""
        kept = _sliced(self, positions, axis)
        if kept.data.mask is None:
            return kept
        if not (seen := kept.data.mask.any(axis=axis)).all():
            kept = _sliced(kept, np.flatnonzero(seen), 1 - axis)
        data = kept.data
        mask = kept.data.mask
        assert mask is not None
        if mask.all():
            absorbed = kept.absorbed and replace(kept.absorbed, mask=None)
            return replace(kept, data=replace(data, mask=None), absorbed=absorbed)
        return replace(kept, data=data.with_stack(additive_fill(data.stack, mask, self.effects)))


def _sliced(problem: Problem, positions: Array, axis: int) -> Problem:
    def part(grids: Array | None) -> Array | None:
        return None if grids is None else grids.take(positions, axis - 2)

    return replace(
        problem,
        data=problem.data.take(positions, axis),
        steps=problem.steps[positions] if axis else problem.steps,
        absorbed=problem.absorbed and problem.absorbed.take(positions, axis),
        weights=part(problem.weights),
        auxiliary=part(problem.auxiliary),
        copies=part(problem.copies),
        offset=part(problem.offset),
    )


def additive_fill(stack: Array, mask: Array, effects: Effects = "twoway") -> Array:
    """Fill the holes of each grid with the fit of additive effects on its observed cells."""
    return np.where(mask, stack, stack - demean(stack, effects, mask))
