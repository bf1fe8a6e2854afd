"""Plain averaging: two-way fixed effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimation.data import PanelArrays
from ..estimation.geometry import Geometry
from ..estimation.weights import Operator, projection
from .base import SideBySide


@dataclass(frozen=True)
class AverageSmoother(SideBySide):
    """Equal weights whatever the proxies, which gives the two-way fixed effects estimator."""

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        return projection(np.empty((len(geometry), 0)))
