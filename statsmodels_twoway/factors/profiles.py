"""The interactive fixed effects objective, with the factors concentrated out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._arrays import Array, flatten, residual, tiles, with_constant
from .projection import EFFECTS, RowRegression, demean
from .svd import Spectrum, leading_svd, rough_svd

_SPARE_VECTORS = 3  # carried along so that a warm start sees factors that change places
_MOST_SWEEPS = 50
_RUNAWAY = 200.0  # times the largest value in the data


class RunawayError(ArithmeticError):
    """The fit improves only by predicting ever larger values in the holes: it has no minimum."""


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
    """

    params: Array
    ssr: float
    score: Array
    resid: Array
    spectrum: Spectrum
    settled: bool = True
    slack: float = 0.0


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
        for rows, columns in tiles(grid.shape):
            grid[rows, columns] -= loadings[rows] @ spectrum.right[columns, : self.rank].T
        flat = grid.ravel()
        return Point(params, float(flat @ flat), flatten(self.demeaned[1:]) @ flat, grid, spectrum)


@dataclass(frozen=True)
class WeightedProfile:
    """Weights or holes: the factors come from alternating weighted regressions."""

    demeaned: Array
    rank: int
    effects: str
    weights: Array

    def __call__(self, params: Array, near: Point | None, slack: float) -> Point:
        grid = residual(self.demeaned, params)
        if near is None:
            fitted = np.zeros_like(grid)
            factors = leading_svd(grid * np.sqrt(self.weights), self.rank).right
        else:
            fitted = residual(self.demeaned, near.params) - near.resid
            factors = near.spectrum.right
        per_entity, per_period = EFFECTS[self.effects]
        period_effects = fitted.mean(axis=0) if per_period else np.zeros(grid.shape[1])
        rounding = 1e-24 * sum(np.vdot(part, part) for part in (grid, self.demeaned[0]))
        ssr = np.inf
        for _ in range(_MOST_SWEEPS):
            loadings, entity_effects, _ = _half_sweep(
                grid - period_effects, factors, per_entity, self.weights
            )
            factors, period_effects, left = _half_sweep(
                grid.T - entity_effects, loadings, per_period, self.weights.T
            )
            weighted = self.weights * left.T
            previous, ssr = ssr, float((weighted * left.T).sum())
            if settled := previous - ssr <= ssr * max(slack / grid.size, 1e-14) + rounding:
                break
        reach = max(np.abs(grid).max(), 1e-6 * np.abs(self.demeaned[0]).max())
        if np.abs(left[self.weights.T == 0]).max(initial=0.0) > _RUNAWAY * reach:
            raise RunawayError
        spectrum = leading_svd(demean(grid - left.T, self.effects), self.rank)
        score = flatten(self.demeaned[1:]) @ weighted.ravel()
        return Point(params, ssr, score, left.T, spectrum, bool(settled), slack)


def _half_sweep(
    grid: Array, basis: Array, constant: bool, weights: Array
) -> tuple[Array, Array, Array]:
    """Regress each row on the basis; return the slopes, the intercepts and the residuals."""
    basis = np.linalg.qr(with_constant(basis) if constant else basis)[0]
    coefficients = RowRegression(basis, weights).coefficients(grid)
    intercepts = coefficients[:, 0] * basis[0, 0] if constant else np.zeros(len(grid))
    return coefficients[:, int(constant) :], intercepts, grid - coefficients @ basis.T
