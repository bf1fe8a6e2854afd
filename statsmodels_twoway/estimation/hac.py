"""Long-run covariances over time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._arrays import Array, flatten


def _bartlett(lags: Array, bandwidth: float) -> Array:
    return np.maximum(1 - lags / (bandwidth + 1), 0.0)


def _parzen(lags: Array, bandwidth: float) -> Array:
    ratio = np.minimum(lags / (bandwidth + 1), 1.0)
    return np.where(ratio <= 0.5, 1 - 6 * ratio**2 + 6 * ratio**3, 2 * (1 - ratio) ** 3)


def _quadratic_spectral(lags: Array, bandwidth: float) -> Array:
    if bandwidth == 0:
        return np.zeros(len(lags))
    angle = 6 * np.pi * lags / (5 * bandwidth)
    return 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2


HAC_KERNELS: dict[str, Callable[[Array, float], Array]] = {
    "bartlett": _bartlett,
    "newey-west": _bartlett,
    "parzen": _parzen,
    "gallant": _parzen,
    "quadratic-spectral": _quadratic_spectral,
    "qs": _quadratic_spectral,
    "andrews": _quadratic_spectral,
}


def default_lags(n_periods: int) -> int:
    """Return Newey and West's (1994) rule of thumb."""
    return int(4 * (n_periods / 100) ** (2 / 9))


def long_run(scores: Array, kernel: str, bandwidth: float) -> Array:
    """Add up the kernel-weighted autocovariances of each row of scores of shape (K, n, T)."""
    lags = np.arange(1, scores.shape[2])
    total = flatten(scores) @ flatten(scores).T
    for lag, weight in zip(lags, HAC_KERNELS[kernel](lags, bandwidth), strict=True):
        if weight != 0:
            cross = flatten(scores[:, :, lag:]) @ flatten(scores[:, :, :-lag]).T
            total += weight * (cross + cross.T)
    return total
