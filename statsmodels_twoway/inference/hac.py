"""Long-run covariances over time."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..linalg.grids import Array, flatten

_CHUNK = 2**18  # scores transformed at a time


# The spellings of each kernel, as in linearmodels.
HAC_KERNELS = {
    **dict.fromkeys(["bartlett", "newey-west"], "bartlett"),
    **dict.fromkeys(["parzen", "gallant"], "parzen"),
    **dict.fromkeys(["quadratic-spectral", "qs", "andrews"], "quadratic_spectral"),
}


def lag_weights(kernel: str, bandwidth: float, n_periods: int) -> Array:
    """Return linearmodels' weights on the autocovariances, from lag 1 to the last that has one."""
    from linearmodels.iv import covariance  # on first use, since the import is slow

    weights = getattr(covariance, f"kernel_weight_{HAC_KERNELS[kernel]}")(bandwidth, n_periods - 1)
    return np.trim_zeros(weights[1:n_periods], "b")


def default_lags(n_periods: int) -> int:
    """Return Newey and West's (1994) rule of thumb."""
    return int(4 * (n_periods / 100) ** (2 / 9))


def equivalent_df(n_periods: int, kernel: str, bandwidth: float) -> float:
    """Return the number of independent sums whose covariance would be as precise."""
    weights = lag_weights(kernel, bandwidth, n_periods)
    return (n_periods - 1) / (1 + 2 * float(weights @ weights))


def long_run(scores: Array, steps: Array, kernel: str, bandwidth: float) -> Array:
    """Add up the kernel-weighted autocovariances of each row of scores of shape (K, n, T).

    That is Σᵢ Σₜ Σᵤ k(|t − u|) sᵢₜ sᵢᵤ′, with sᵢₜ the K scores of row i in period t and k the
    `lag_weights`. `steps` places the periods in the calendar, so that a gap counts as distance.

    References
    ----------
    Andrews (1991), Heteroskedasticity and autocorrelation consistent covariance matrix estimation,
    Econometrica.
    """
    beyond_reach = 20 * (int(bandwidth) + 1)
    places = np.append(0, np.cumsum(np.minimum(np.diff(steps), beyond_reach)))
    if (n_periods := int(places[-1]) + 1) > len(steps):
        spread = np.zeros((*scores.shape[:2], n_periods))
        spread[:, :, places], scores = scores, spread
    weights = lag_weights(kernel, bandwidth, n_periods)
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
