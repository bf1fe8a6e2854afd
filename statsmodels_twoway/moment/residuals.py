"""The two-way residual (I − W₁) Z (I − W₂)′, with any holes and absorbed effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, observed, orthonormal
from ..linalg.holes import RidgeFill, least_residual, zero_residual
from ..linalg.projection import two_way_residual
from ..linalg.regressions import EXACT, minimize_quadratic, slack_of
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

    def effective_df(self, density: float = 1.0) -> EffectiveDF:
        """Return the degrees of freedom, on a panel with this share of its cells observed."""
        entity, time = (side.trace_when_thinned(density) for side in (self.entity, self.time))
        return EffectiveDF(entity, time, None, (self.entity.nominal_trace, self.time.nominal_trace))

    def __call__(self, values: Array) -> Array:
        """Residualise a stack of complete grids."""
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
        tolerance = EXACT if left.shape[1] == right.shape[1] == 1 else TUNING.fill_tolerance
        return RidgeFill(left, right, mask, tolerance)


def _rest(weights: Weights, stack: Array) -> Array:
    """Apply I − W to the columns of each matrix of a stack."""
    count, size, width = stack.shape
    columns = stack.swapaxes(0, 1).reshape(size, count * width)
    return (columns - weights.apply(columns)).reshape(size, count, width).swapaxes(0, 1)


def joint_fill(
    transform: TwoWayResidual, mask: Array | None, absorbed: AbsorbedEffects | None
) -> Fill:
    """Return the fill that also estimates the absorbed effects, and takes them out of the stack.

    The data is already net of their least-squares fit. But that fit took in some of g, which now
    stands in the data as noise that X and Y share, unless the effects are one-sided.
    """
    if absorbed is None or absorbed.is_one_sided:
        return transform.on(mask)
    left = transform.entity.square_root()
    right = transform.time.square_root()
    if left is None or right is None:
        return partial(_search, transform.on(mask), absorbed)
    across, along, others = absorbed.by_side
    wider = TwoWayResidual(_freeing(left, across), _freeing(right, along)).on(mask)

    def fill(values: Array) -> tuple[Array, Array, bool]:
        filled, residuals, converged = wider(values)
        filled = filled - across @ (across.T @ filled)
        return filled - filled @ along @ along.T, residuals, converged

    return fill if others is None else partial(_search, fill, others)


def _freeing(root: Array, columns: Array) -> Symmetric:
    """Return the weights BB′ of a ridge regression, with these columns added free of penalty."""
    if not columns.size:
        return Symmetric(root)
    slack = slack_of(root)
    free = orthonormal(np.hstack([root[:, slack == 0], columns]))
    features = root[:, slack > 0] / np.sqrt(slack[slack > 0])
    vectors, sizes, _ = np.linalg.svd(features - free @ (free.T @ features), full_matrices=False)
    kept = sizes > 1e-6
    return Symmetric(np.hstack([free, (vectors * sizes / np.hypot(1, sizes))[:, kept]]))


def _search(fill: Fill, absorbed: AbsorbedEffects, values: Array) -> tuple[Array, Array, bool]:
    """Find the effects by conjugate gradients, with a whole fill in each step.

    Effects that the weights nearly remove are barely identified. The damping leaves those at their
    least-squares fit; without it the search is slow, and where it stops decides β̂.
    """

    def sweep(grid: Array) -> Array:
        means = absorbed.group_means(grid)
        return means + absorbed.trend_fit(grid) if absorbed.trends.size else means

    shifts = []
    converged = True
    for grid, rest in zip(values, fill(values)[1], strict=True):
        shift, found = minimize_quadratic(
            lambda step: (
                fill(step[None])[1][0] + TUNING.absorb_damping * observed(step, absorbed.mask)
            ),
            sweep,
            rest,
            abs(float(np.vdot(rest, grid))),
            TUNING.absorb_tolerance,
            float(np.vdot(grid, grid)),
            most=_MOST_STEPS,
        )
        shifts.append(observed(shift, absorbed.mask))
        converged = converged and found
    filled, residuals, solved = fill(values - np.stack(shifts))
    return filled, residuals, converged and solved
