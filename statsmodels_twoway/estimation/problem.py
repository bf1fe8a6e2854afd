"""Everything that an estimator reads, so that it can be fitted again on part of the panel."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, PanelArrays, observed
from ..factors.known import KnownEffects
from ..factors.projection import demean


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
    copies : ndarray of shape (N,), or None
        In a bootstrap draw, how often each entity was drawn. The `weights` count that too.
    """

    data: PanelArrays
    steps: Array
    weights: Array | None = None
    known: KnownEffects | None = None
    auxiliary: Array | None = None
    effects: str = "twoway"
    copies: Array | None = None

    @classmethod
    def of(cls, data: PanelArrays) -> Problem:
        """Return the plain problem: consecutive periods, no weights and no further effects."""
        return cls(data, np.arange(data.shape[1]))

    @cached_property
    def net_of_known(self) -> PanelArrays:
        """The data, net of the known effects if there are any."""
        if self.known is None:
            return self.data
        net = observed(self.known.residual(self.data.stack), self.data.mask)
        return self.data.with_net_stack(net)

    @property
    def cell_weights(self) -> Array | None:
        """The weight of each cell in a least-squares fit, or None if all are equal."""
        if self.weights is not None:
            return self.weights / self.weights.mean()
        return self.data.mask

    def within(self, stack: Array) -> Array:
        """Remove the additive and the known effects by weighted least squares."""
        if self.known is None:
            return demean(stack, self.effects, self.cell_weights)
        return self.known.residual(stack, self.cell_weights)

    def without_caches(self) -> Problem:
        """Return a copy for further fits: light to send to workers, and theirs to fill."""
        return replace(self, data=replace(self.data))

    def take(self, positions: Array, axis: int) -> Problem:
        """Keep some entities (axis 0) or periods (axis 1), and drop what that leaves empty."""
        kept = self._take(positions, axis)
        if kept.data.mask is None:
            return kept
        if not (seen := kept.data.mask.any(axis=axis)).all():
            kept = kept._take(np.flatnonzero(seen), 1 - axis)
        data, mask = kept.data, kept.data.mask
        assert mask is not None
        if mask.all():
            known = kept.known and replace(kept.known, mask=None)
            return replace(kept, data=replace(data, mask=None), known=known)
        return replace(kept, data=data.with_stack(additive_fill(data.stack, mask, self.effects)))

    def _take(self, positions: Array, axis: int) -> Problem:
        return Problem(
            self.data.take(positions, axis),
            self.steps[positions] if axis else self.steps,
            None if self.weights is None else self.weights.take(positions, axis),
            self.known and self.known.take(positions, axis),
            None if self.auxiliary is None else self.auxiliary.take(positions, axis + 1),
            self.effects,
            self.copies if axis or self.copies is None else self.copies[positions],
        )


def additive_fill(stack: Array, mask: Array, effects: str = "twoway") -> Array:
    """Fill the holes of each grid with the fit of additive effects on its observed cells."""
    return np.where(mask, stack, stack - demean(stack, effects, mask))
