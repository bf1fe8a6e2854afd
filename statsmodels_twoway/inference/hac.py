"""Long-run covariances over time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft

from ..linalg.grids import Array, flatten

_CHUNK = 2**18  # scores transformed at a time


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


def equivalent_df(n_periods: int, kernel: str, bandwidth: float) -> float:
    """Return the number of independent sums whose covariance would be as precise."""
    weights = HAC_KERNELS[kernel](np.arange(1, n_periods), bandwidth)
    return (n_periods - 1) / (1 + 2 * float(weights @ weights))


def long_run(scores: Array, steps: Array, kernel: str, bandwidth: float) -> Array:
    """Add up the kernel-weighted autocovariances of each row of scores of shape (K, n, T).

    `steps` places the periods in the calendar, so that a gap counts as distance.
    """
    beyond_reach = 20 * (int(bandwidth) + 1)
    places = np.append(0, np.cumsum(np.minimum(np.diff(steps), beyond_reach)))
    if (n_periods := int(places[-1]) + 1) > len(steps):
        spread = np.zeros((*scores.shape[:2], n_periods))
        spread[:, :, places], scores = scores, spread
    weights = np.trim_zeros(HAC_KERNELS[kernel](np.arange(1, n_periods), bandwidth), "b")
    # The same sum over frequencies costs no more for many lags than for one. The padding keeps
    # the last periods from wrapping around to the first.
    length = fft.next_fast_len(n_periods + len(weights), real=True)
    window = 1 + 2 * fft.rfft(np.append(0.0, weights), length).real
    window[1 : (length + 1) // 2] *= 2  # these frequencies stand for their mirror images too
    total = np.zeros((len(scores), len(scores)))
    for rows in np.array_split(scores, min(scores.shape[1], 1 + scores.size // _CHUNK), axis=1):
        waves = fft.rfft(rows, length)
        total += (flatten(waves * window) @ flatten(waves).conj().T).real
    return total / length
