"""Plain averaging: two-way fixed effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import PanelArrays
from .._geometry import Geometry
from .base import SideBySide
from .operators import Operator, projection


@dataclass(frozen=True)
class AverageSmoother(SideBySide):
    """Equal weights whatever the proxies, which gives the two-way fixed effects estimator."""

    def _weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        return projection(np.empty((len(geometry), 0)))
