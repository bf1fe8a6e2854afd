"""Everything that an estimator reads, so that it can be fitted again on part of the panel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, observed
from ..linalg.projection import Effects, demean
from .data import PanelArrays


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
        data, mask = kept.data, kept.data.mask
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
    )


def additive_fill(stack: Array, mask: Array, effects: Effects = "twoway") -> Array:
    """Fill the holes of each grid with the fit of additive effects on its observed cells."""
    return np.where(mask, stack, stack - demean(stack, effects, mask))
