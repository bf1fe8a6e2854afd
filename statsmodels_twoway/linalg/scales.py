"""Grids in units of their noise, when its size differs by row and by column."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .grids import Array


@dataclass(frozen=True)
class Scales:
    """The noise of cell (i, t) has a standard deviation in proportion to entity[i] · time[t].

    A grid that is divided by those is called even.
    """

    entity: Array
    time: Array

    @classmethod
    def equal(cls, shape: tuple[int, ...]) -> Scales:
        return cls(np.ones(shape[0]), np.ones(shape[1]))

    @property
    def sides(self) -> tuple[Array, Array]:
        return self.entity, self.time

    @property
    def are_equal(self) -> bool:
        return not (np.ptp(self.entity) or np.ptp(self.time))

    @cached_property
    def cells(self) -> Array:
        return np.outer(self.entity, self.time)

    def means(self, grids: Array) -> tuple[Array, Array]:
        """Return the mean in each entity, and in each period, weighted by precision."""
        return grids @ precision_shares(self.time), precision_shares(self.entity) @ grids

    def even(self, grids: Array) -> Array:
        """Remove additive effects by generalised least squares, and divide by the scales."""
        rest = grids - grids @ precision_shares(self.time)[:, None]
        rest -= precision_shares(self.entity)[None] @ rest
        rest /= self.cells
        return rest


def precision_shares(scale: Array) -> Array:
    """Return each point's share of Σ 1/scale². Its root is the constant of an even grid."""
    precisions = 1 / (scale * scale)
    return precisions / precisions.sum()
