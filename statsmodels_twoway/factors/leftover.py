"""How much factor structure is left in a grid of residuals."""

from __future__ import annotations

import numpy as np

from ..linalg.grids import Array, cell_values, observed
from ..linalg.svd import top_square
from ..tuning import TUNING


def leftover_strength(
    resid: Array, mask: Array | None, df: tuple[float, float], ordered: bool = True
) -> float:
    """Return the largest singular value over that of noise, whatever else the noise is like.

    Persistence, outliers and unequal variances all look like factors, and so hide the real ones.
    They are taken out first.
    """
    shocks = evened(_innovations(resid, mask) if ordered else _clipped(resid, mask))
    return float(np.sqrt(top_square(shocks))) / (noise_singular_value(shocks, df) or 1.0)


def _innovations(resid: Array, mask: Array | None) -> Array:
    """Return the residuals net of their first autocorrelation, without outliers."""
    both = None if mask is None else mask[:, 1:] & mask[:, :-1]
    now, before = observed(resid[:, 1:], both), observed(resid[:, :-1], both)
    tame = _clipped(before, both)
    persistence = np.vdot(_clipped(now, both), tame) / (np.vdot(tame, tame) or 1.0)
    return _clipped(now - persistence * before, both)


def noise_singular_value(resid: Array, df: tuple[float, float]) -> float:
    """Return the largest singular value of independent noise with these degrees of freedom."""
    rows, columns = (max(size - used, 1) for size, used in zip(resid.shape, df, strict=True))
    return float(np.linalg.norm(resid) * (rows**-0.5 + columns**-0.5))


def evened(grid: Array) -> Array:
    """Scale a grid to about equal variance by row and by column."""
    return unit_length(unit_length(unit_length(grid, 1), 0), 1)


def unit_length(grid: Array, axis: int) -> Array:
    """Scale each column (axis 0) or row to length 1, unless it is all but zero."""
    lengths = np.linalg.norm(grid, axis=axis, keepdims=True)
    return grid / np.where(lengths > 1e-6 * lengths.max(), lengths, np.inf)


def _clipped(grid: Array, mask: Array | None) -> Array:
    seen = np.abs(cell_values(grid, mask))
    limit = TUNING.outlier * float(np.median(seen)) / 0.6745 if seen.size else 0.0
    return np.clip(grid, -limit, limit)
