"""A provisional fill of the holes of a grid, from its own factor structure."""

from __future__ import annotations

import numpy as np

from ..linalg.grids import Array
from ..linalg.projection import demean
from ..linalg.svd import Spectrum, rough_svd
from ..tuning import TUNING
from .rank import generous_rank


def complete(
    grid: Array, mask: Array, rounds: int | None = None, margin: float | None = None
) -> Array:
    """Refill the holes with additive effects plus shrunken factors, starting from their content.

    Each singular value s is shrunk to (s² − margin · s₀²)/s, with s₀ the first one left out, so
    that noise is neither extrapolated nor reinforced (regularised iterative PCA). The more holes
    there are, the more the fill feeds on itself, so the default margin is wider on a sparse grid.
    """
    margin = margin or TUNING.fill_margin * max(TUNING.dense_above / mask.mean(), 1.0) ** 0.5
    spectrum = None
    for _ in range(rounds or TUNING.fill_rounds):
        fitted, spectrum = _shrunken_fit(grid, margin, spectrum)
        np.copyto(fitted, grid, where=mask)
        grid = fitted
    return grid


def _shrunken_fit(grid: Array, margin: float, start: Spectrum | None) -> tuple[Array, Spectrum]:
    """Return the fit of a complete grid that `complete` uses, and the spectrum behind it."""
    rank, centred = generous_rank(grid.shape), demean(grid)
    spectrum = rough_svd(centred, rank + 1, start)
    squares = spectrum.squares[:rank]
    excess = np.maximum(squares - margin * spectrum.squares[rank], 0.0)
    fitted = np.subtract(grid, centred, out=centred)
    fitted += spectrum.rebuild(excess / np.sqrt(np.where(squares > 0, squares, 1.0)))
    return fitted, spectrum
