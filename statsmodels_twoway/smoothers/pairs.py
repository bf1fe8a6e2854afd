"""Means within groups of two or three nearest neighbours, as in Freeman and Weidner (2023)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimation.data import PanelArrays
from ..estimation.geometry import Geometry
from ..estimation.weights import GroupMeans, Operator
from .base import SideBySide, check_dense


@dataclass(frozen=True)
class PairsSmoother(SideBySide):
    """Join nearest neighbours until every group has two or three members; average within them.

    The closest point that has no group joins its nearest neighbour. A group that reaches four
    is cut into the two pairs with the least total distance.

    References
    ----------
    Freeman and Weidner (2023), Linear panel regressions with two-way unobserved heterogeneity,
    Journal of Econometrics.
    """

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        check_dense(max(data.shape), "The pairs smoother")
        apart = geometry.distances() + np.diag(np.full(len(geometry), np.inf))
        members = [[point] for point in range(len(apart))]
        for point in np.argsort(apart.min(axis=1), kind="stable"):
            if len(members[point]) > 1:
                continue
            joined = [[*members[apart[point].argmin()], point]]
            if len(joined[0]) == 4:
                a, b, c, d = joined[0]
                cuts = [[[a, b], [c, d]], [[a, c], [b, d]], [[a, d], [b, c]]]
                joined = min(cuts, key=lambda cut: sum(apart[i, j] for i, j in cut))
            for group in joined:
                for member in group:
                    members[member] = group
        return GroupMeans(np.unique([min(group) for group in members], return_inverse=True)[1])
