"""Effects that the user names: absorbed categories and entity trends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..tuning import TUNING
from .dummies import DummyRegression, connected_parts, dummies, is_nested
from .grids import Array, cell_values, flatten, orthonormal, seen_cells, with_constant
from .projection import EFFECTS, Effects
from .regressions import RowRegression


@dataclass(frozen=True)
class AbsorbedEffects:
    """Effects beyond the additive ones.

    Attributes
    ----------
    groups : list of ndarray of shape (N, T)
        For each absorbed term, the number of each cell's level; −1 in holes.
    trends : ndarray of shape (T, degree)
        The functions of time on which every entity has coefficients of its own.
    mask : ndarray of bool, or None
        The observed cells.
    effects : str
        The additive effects of the model.
    """

    groups: list[Array]
    trends: Array
    shape: tuple[int, int]
    mask: Array | None
    effects: Effects = "twoway"

    def take(self, positions: Array, axis: int) -> AbsorbedEffects:
        """Keep some entities (axis 0) or some periods (axis 1)."""
        return replace(
            self,
            groups=[levels.take(positions, axis) for levels in self.groups],
            trends=self.trends[positions] if axis else self.trends,
            shape=(self.shape[0], len(positions)) if axis else (len(positions), self.shape[1]),
            mask=None if self.mask is None else self.mask.take(positions, axis),
        )

    @cached_property
    def row_basis(self) -> Array:
        """What each entity is regressed on: its constant, if the model has one, and the trends."""
        has_constant = EFFECTS[self.effects][0] or self.trends.shape[1] > 0
        return orthonormal(with_constant(self.trends) if has_constant else self.trends)

    def residual(
        self, values: Array, weights: Array | None = None, controls: Array | None = None
    ) -> Array:
        """Remove these and the additive effects from a stack of grids, by least squares.

        `controls` replace the period effects by further columns of the row basis. In a hole the
        result is the value minus the prediction of the additive effects and the trends.
        """
        entity, period = (side.ravel() for side in np.indices(self.shape))
        shared = [dummies(levels.ravel().clip(0)) for levels in self.groups]
        basis = self.row_basis
        if controls is not None:
            basis = orthonormal(np.hstack([basis, controls]))
        elif EFFECTS[self.effects][1]:
            shared.append(dummies(period))
        own = [dummies(entity, term[period]) for term in basis.T]
        weights = seen_cells(self.mask, self.shape) if weights is None else weights
        regression = DummyRegression(sparse.hstack(own + shared, "csr"), weights.ravel())
        return np.reshape([regression.residuals(grid) for grid in flatten(values)], values.shape)

    def group_means(self, grid: Array, weights: Array | None = None) -> Array:
        """Return the sum over the absorbed terms of the (weighted) means within their levels."""
        levels = self._levels if weights is None else _Levels(self.groups, self.shape, weights)
        return levels.spread(levels.sums(grid) / levels.sizes)

    def sweep(self, weights: Array) -> Callable[[Array], Array]:
        """Return the map that adds up each term's own weighted fit, the trends among them."""
        levels = _Levels(self.groups, self.shape, weights)
        rows = RowRegression(self.row_basis, weights) if self.trends.size else None

        def fit(grid: Array) -> Array:
            means = levels.spread(levels.sums(grid) / levels.sizes)
            return means if rows is None else means + grid - rows.residual(grid)

        return fit

    @cached_property
    def _levels(self) -> _Levels:
        return _Levels(self.groups, self.shape, self.mask)

    @cached_property
    def is_one_sided(self) -> bool:
        """Whether the panel is balanced and each term is a group of entities in each period, or
        the reverse. Removing such effects leaves a factor model a factor model.
        """
        return self.mask is None and all(
            any(_repeats_along(levels, axis) for axis in (0, 1)) for levels in self.groups
        )

    @cached_property
    def by_side(self) -> tuple[Array, Array, AbsorbedEffects | None]:
        """Write what effects one can as A Γ + Λ B′, with any Γ and Λ; return A, B and the others.

        A has a row per entity and B one per period. The columns of each are orthonormal.
        """
        sides = [cell_values(side, self.mask) for side in np.indices(self.shape)]
        columns = [[np.empty((self.shape[0], 0))], [self.trends]]
        others = []
        for levels in self.groups:
            found = _renumbered(cell_values(levels, self.mask))
            for axis in (0, 1):
                groups = _groups_behind(found, sides[axis], sides[1 - axis])
                if groups is not None and groups.max() < TUNING.most_absorbed_dummies:
                    columns[axis].append(np.equal.outer(groups, np.unique(groups)) * 1.0)
                    break
            else:
                others.append(levels)
        across, along = (orthonormal(np.hstack(side)) for side in columns)
        rest = replace(self, groups=others, trends=self.trends[:, :0]) if others else None
        return across, along, rest

    def df(self, within: Array | None = None) -> float:
        """Count the parameters beyond the additive effects.

        With a grid of cluster numbers, leave out those that are nested `within` the clusters.
        """
        if within is None:
            return sum(count for _, count in self._terms)
        clusters = cell_values(within, self.mask)
        return sum(count for levels, count in self._terms if not is_nested(levels, clusters))

    @cached_property
    def _terms(self) -> list[tuple[Array, float]]:
        """Return each term's levels and its parameters, less those that other terms imply.

        As in reghdfe, redundancy is found pair by pair, so with several terms that overlap in
        part the count errs on the high side.
        """
        entity, period = (cell_values(side, self.mask) for side in np.indices(self.shape))
        sides = [
            side for side, on in zip((entity, period), EFFECTS[self.effects], strict=True) if on
        ]
        found = sorted(
            (_renumbered(cell_values(g, self.mask)) for g in self.groups), key=lambda g: -g.max()
        )
        terms: list[tuple[Array, float]] = []
        shared_trends = int(EFFECTS[self.effects][1])
        for levels in found:
            if any(is_nested(finer, levels) for finer, _ in terms):
                continue
            parts = [_components(levels, side) for side in sides]
            implied = sum(parts) - (len(parts) == 2) if parts else 1
            terms.append((levels, max(levels.max() + 1.0 - implied, 0.0)))
            if is_nested(levels, period):
                shared_trends = max(shared_trends, _components(levels, entity))
        if degree := self.trends.shape[1]:
            own = np.minimum(np.bincount(entity) - 1, degree).sum() - degree * shared_trends
            constants = 0 if EFFECTS[self.effects][0] else self.shape[0] - shared_trends
            terms.append((entity, float(own + constants)))
        return terms


class _Levels:
    """Sums within the levels of several terms, side by side in one vector, and the way back."""

    def __init__(self, groups: list[Array], shape: tuple[int, int], weights: Array | None) -> None:
        self.shape = shape
        self.weights = weights
        self.slots = [np.maximum(levels, 0).ravel() for levels in groups]
        self.ends = np.cumsum([0, *(slots.max() + 1 for slots in self.slots)])
        self.sizes = np.maximum(self.sums(np.ones(shape)), 1e-300)

    def sums(self, grid: Array) -> Array:
        cells = (grid if self.weights is None else grid * self.weights).ravel()
        return np.concatenate([[], *(np.bincount(slots, cells) for slots in self.slots)])

    def spread(self, coefficients: Array) -> Array:
        total = np.zeros(self.shape[0] * self.shape[1])
        for slots, first in zip(self.slots, self.ends, strict=False):
            total += coefficients[first:].take(slots)
        return total.reshape(self.shape)


def _repeats_along(levels: Array, axis: int) -> bool:
    """Say whether every row (axis 0) or column has levels of its own, in one shared pattern."""
    grid = levels.T if axis else levels
    pattern = np.broadcast_to(_renumbered(grid[0]), grid.shape)
    crossed = (pattern * len(grid) + np.arange(len(grid))[:, None]).ravel()
    return is_nested(crossed, grid.ravel()) and is_nested(grid.ravel(), crossed)


def _renumbered(levels: Array) -> Array:
    return (np.cumsum(np.bincount(levels) > 0) - 1)[levels]


def _components(first: Array, second: Array) -> int:
    """Count the connected parts of the graph in which each cell links its two levels."""
    for fine, coarse in ((first, second), (second, first)):
        if is_nested(fine, coarse):
            return int(coarse.max()) + 1
    return int(connected_parts(first, second).max()) + 1


def _groups_behind(levels: Array, own: Array, other: Array) -> Array | None:
    """Return a group for each point of one side, if the levels cross those with the other side."""
    if not is_nested(levels, other):
        return None
    groups = connected_parts(own, levels)
    crossed = groups[own].astype(np.int64) * (other.max() + 1) + other
    return groups if is_nested(crossed, levels) else None
