"""The two-way residual (I − W₁) Z (I − W₂)′, with any holes and absorbed effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, orthonormal, paired_products, seen_cells
from ..linalg.holes import RidgeFill, least_residual, zero_residual
from ..linalg.projection import demean, two_way_residual
from ..linalg.regressions import EXACT, minimize_quadratics, slack_of
from ..linalg.scales import Scales
from ..tuning import TUNING
from .estimate import EffectiveDF
from .parts import Symmetric, Weights

# Takes a stack of grids; returns them refilled, their residuals, and whether it converged.
Fill = Callable[[Array], tuple[Array, Array, bool]]
_MOST_STEPS = 300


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

    @cached_property
    def scales(self) -> Scales | None:
        """The sizes of the noise, if the weights allow for them."""
        if self.entity.scale is None or self.time.scale is None:
            return None
        return Scales(self.entity.scale, self.time.scale)

    @property
    def even(self) -> TwoWayResidual:
        """The same map, for grids that are divided by the `scales`."""
        return TwoWayResidual(self.entity.unscaled(), self.time.unscaled())

    def effective_df(self, density: float = 1.0) -> EffectiveDF:
        """Return the degrees of freedom, on a panel with this share of its cells observed."""
        entity, time = (side.trace_when_thinned(density) for side in (self.entity, self.time))
        return EffectiveDF(entity, time, None, (self.entity.nominal_trace, self.time.nominal_trace))

    def __call__(self, values: Array) -> Array:
        """Residualise a stack of complete grids.

        Under `scales` the plain additive effects go too, so that the last regression weights the
        cells as fixed effects do.
        """
        if self.scales is not None:
            rest = self.even(values / self.scales.cells)
            rest *= self.scales.cells
            return demean(rest)
        left = self.entity.square_root()
        right = self.time.square_root()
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
        if self.scales is not None:
            return self.through(self.even.on(mask), mask)
        entity = self.entity.squared()
        time = self.time.squared()
        if entity is not None and time is not None:
            return partial(least_residual, self, TwoWayResidual(entity, time), mask)
        left = self.entity.square_root()
        right = self.time.square_root()
        if left is None or right is None:
            symmetric = self.entity.symmetric and self.time.symmetric
            return partial(zero_residual, self, symmetric, mask)
        # Plain averaging is held to other software.
        is_plain = left.shape[1] == right.shape[1] == 1
        tolerance = EXACT if is_plain else TUNING.ridge_fill_tolerance * mask.sum() ** -0.25
        return RidgeFill(left, right, mask, tolerance)

    def through(self, even_fill: Fill, mask: Array | None) -> Fill:
        """Return the same function, given that of the `even` map."""
        if mask is None:
            return self.on(None)
        if self.scales is None:
            return even_fill
        return partial(_in_units_of_noise, even_fill, self.scales, mask)


def _rest(weights: Weights, stack: Array) -> Array:
    """Apply I − W to the columns of each matrix of a stack."""
    count, size, width = stack.shape
    columns = stack.swapaxes(0, 1).reshape(size, count * width)
    return (columns - weights.apply(columns)).reshape(size, count, width).swapaxes(0, 1)


def _in_units_of_noise(
    fill: Fill, scales: Scales, mask: Array, values: Array
) -> tuple[Array, Array, bool]:
    filled, residuals, converged = fill(values / scales.cells)
    residuals = demean(residuals * scales.cells, weights=mask)
    return filled * scales.cells - residuals * ~mask, residuals * mask, converged


def joint_fill(
    transform: TwoWayResidual, mask: Array | None, absorbed: AbsorbedEffects | None
) -> Fill:
    """Return the fill that also estimates the absorbed effects, and takes them out of the stack.

    The data is already net of their least-squares fit. But that fit took in some of g, which now
    stands in the data as noise that X and Y share, unless the effects are one-sided.
    """
    if absorbed is None or absorbed.is_one_sided:
        return transform.on(mask)
    across, along = (np.empty((size, 0)) for size in absorbed.shape)
    others: AbsorbedEffects | None = absorbed
    wider = transform
    if transform.entity.square_root() is not None and transform.time.square_root() is not None:
        across, along, others = absorbed.by_side
        wider = TwoWayResidual(_freeing(transform.entity, across), _freeing(transform.time, along))
    even_fill = wider.even.on(mask)
    refill = wider.through(even_fill, mask)

    def fill(values: Array) -> tuple[Array, Array, bool]:
        converged = True
        if others is not None:
            cells = (wider.scales or Scales.equal(absorbed.shape)).cells
            values, converged = _less_effects(even_fill, others, cells, values)
        filled, residuals, solved = refill(values)
        filled = filled - across @ (across.T @ filled)
        return filled - filled @ along @ along.T, residuals, converged and solved

    return fill


def _freeing(weights: Weights, columns: Array) -> Symmetric:
    """Return the weights BB′ of a ridge regression, with these columns added free of penalty."""
    root = weights.square_root()
    assert root is not None
    if not columns.size:
        return Symmetric(root, scale=weights.scale)
    if weights.scale is not None:
        columns = columns / weights.scale[:, None]
    slack = slack_of(root)
    free = orthonormal(np.hstack([root[:, slack == 0], columns]))
    features = root[:, slack > 0] / np.sqrt(slack[slack > 0])
    vectors, sizes, _ = np.linalg.svd(features - free @ (free.T @ features), full_matrices=False)
    shrunk = (vectors * sizes / np.hypot(1, sizes))[:, sizes > 1e-6]
    return Symmetric(np.hstack([free, shrunk]), scale=weights.scale)


def _less_effects(
    even_fill: Fill, absorbed: AbsorbedEffects, cells: Array, values: Array
) -> tuple[Array, bool]:
    """Find the effects by conjugate gradients, with a whole fill in each step, and subtract them.

    The fill is for grids that are divided by the scales of the `cells`. Effects that the weights
    nearly remove are barely identified. The damping leaves those at their least-squares fit;
    without it the search is slow, and where it stops decides β̂.
    """
    seen = seen_cells(absorbed.mask, absorbed.shape)
    sweep = absorbed.sweep(seen / cells**2)
    even = values / cells
    rest = even_fill(even)[1]
    shifts, converged = minimize_quadratics(
        lambda steps: even_fill(steps)[1] + TUNING.absorb_damping * steps * seen,
        lambda moments: np.stack([sweep(grid) for grid in moments * cells]) / cells,
        rest,
        np.abs(paired_products(rest, even)),
        TUNING.ridge_fill_tolerance * seen.sum() ** -0.25,
        paired_products(even, even),
        most=_MOST_STEPS,
    )
    return values - shifts * seen * cells, converged
