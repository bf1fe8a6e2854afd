"""The interactive fixed effects objective, with the factors concentrated out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..linalg.grids import Array, flatten, residual
from ..linalg.svd import Spectrum, leading_svd, rough_svd

_SPARE_VECTORS = 3  # carried along so that a warm start sees factors that change places


@dataclass(frozen=True)
class Point:
    """The best factors at one value of β.

    Attributes
    ----------
    ssr : float
        The weighted sum of squared residuals.
    score : ndarray
        X′ times the weighted residuals: minus half the gradient of `ssr`.
    resid : ndarray of shape (N, T)
        In a hole, the value there minus the prediction.
    spectrum : Spectrum
        Its leading vectors span the loadings and the factors.
    settled : bool
        Whether the search for the factors converged, to within `slack`.
    absorbed, by_period : ndarray of shapes (N, T) and (T,), or 0
        The absorbed and the period effects, as far as the data was not already net of them.
    """

    params: Array
    ssr: float
    score: Array
    resid: Array
    spectrum: Spectrum
    settled: bool = True
    slack: float = 0.0
    absorbed: Array | float = 0.0
    by_period: Array | float = 0.0


class Profile(Protocol):
    def __call__(self, params: Array, near: Point | None, slack: float) -> Point:
        """Find the best factors at `params`, starting from those of a nearby point.

        An iteration may stop once it lowers `ssr` by less than `slack` error variances.
        """


@dataclass(frozen=True)
class BalancedProfile:
    """Equal weights and no holes: the factors are the leading singular vectors."""

    demeaned: Array
    rank: int
    rough: bool = False

    def __call__(self, params: Array, near: Point | None, slack: float) -> Point:
        grid, svd = residual(self.demeaned, params), rough_svd if self.rough else leading_svd
        spectrum = svd(grid, self.rank + _SPARE_VECTORS, near.spectrum if near else None)
        loadings = spectrum.left[:, : self.rank] * np.sqrt(spectrum.squares[: self.rank])
        grid -= loadings @ spectrum.right[:, : self.rank].T
        flat = grid.ravel()
        return Point(params, float(flat @ flat), flatten(self.demeaned[1:]) @ flat, grid, spectrum)
