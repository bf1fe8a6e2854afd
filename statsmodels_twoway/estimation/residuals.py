"""The two-way residual (I − W₁) Z (I − W₂)′, with or without holes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ..linalg import holes
from ..linalg.conjugate_gradients import EXACT
from ..linalg.grids import Array
from ..linalg.projection import two_way_residual
from ..tuning import TUNING
from .estimate import EffectiveDF
from .weights import Weights

# Takes a stack of grids; returns them refilled, their residuals, and whether it converged.
Fill = Callable[[Array], tuple[Array, Array, bool]]


class Transform(Protocol):
    """A linear map from grids to their residuals: `TwoWayResidual`, or that of a sample split."""

    @property
    def sides(self) -> list[Weights]: ...

    def effective_df(self, density: float = 1.0) -> EffectiveDF: ...

    def of_product(self, left: Array, right: Array) -> Array: ...

    def on(self, mask: Array | None) -> Fill: ...


@dataclass(frozen=True)
class TwoWayResidual:
    """The weights of both sides, as a map from grids to their residuals."""

    entity: Weights
    time: Weights

    @property
    def sides(self) -> list[Weights]:
        """W₁ and W₂."""
        return [self.entity, self.time]

    def effective_df(self, density: float = 1.0) -> EffectiveDF:
        """Return the degrees of freedom, on a panel with this share of its cells observed."""
        entity, time = (side.trace_when_thinned(density) for side in (self.entity, self.time))
        return EffectiveDF(entity, time, None, (self.entity.nominal_trace, self.time.nominal_trace))

    def __call__(self, values: Array) -> Array:
        """Residualise a stack of complete grids."""
        left, right = self.entity.square_root(), self.time.square_root()
        if left is not None and right is not None:
            return two_way_residual(values, left, right)
        result = np.empty(values.shape)
        for grid, rest in zip(values, result, strict=True):
            np.subtract(grid, self.time.apply(grid.T).T, out=rest)
            rest -= self.entity.apply(rest)
        return result

    def of_product(self, left: Array, right: Array) -> Array:
        """Residualise the grids with these stacks of loadings and of factors."""
        return _rest(self.entity, left) @ _rest(self.time, right).swapaxes(1, 2)

    def on(self, mask: Array | None) -> Fill:
        """Return the function that refills the holes of a stack so that its residual is zero there.

        The fill is linear in the observed cells. For a projection it gives the residuals of least
        squares on the observed cells alone. Kernel weights get the smallest residual instead.
        """
        if mask is None:
            return lambda values: (values, self(values), True)
        entity, time = self.entity.squared(), self.time.squared()
        if entity is not None and time is not None:
            return partial(holes.least_residual, self, TwoWayResidual(entity, time), mask)
        left, right = self.entity.square_root(), self.time.square_root()
        if left is None or right is None:
            symmetric = self.entity.symmetric and self.time.symmetric
            return partial(holes.zero_residual, self, symmetric, mask)
        # Plain averaging is held to other software.
        tolerance = EXACT if left.shape[1] == right.shape[1] == 1 else TUNING.fill_tolerance
        return holes.RidgeFill(left, right, mask, tolerance)


def _rest(weights: Weights, stack: Array) -> Array:
    """Apply I − W to the columns of each matrix of a stack."""
    count, size, width = stack.shape
    columns = stack.swapaxes(0, 1).reshape(size, count * width)
    return (columns - weights.apply(columns)).reshape(size, count, width).swapaxes(0, 1)
