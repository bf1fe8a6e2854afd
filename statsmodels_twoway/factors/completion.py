"""A provisional fill of the holes of a grid, from its own factor structure."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .projection import demean
from .rank import generous_rank
from .svd import Spectrum, rough_svd

SPARSE = 0.5  # a panel with under this share of its cells observed
_MARGIN = 1.3
_DENSE = 0.7  # the least observed share of cells at which that margin is enough


def complete(grid: Array, mask: Array, rounds: int = 6, margin: float | None = None) -> Array:
    """Refill the holes with additive effects plus shrunken factors, starting from their content.

    Each singular value s is shrunk to (s² − margin · s₀²)/s, with s₀ the first one left out, so
    that noise is neither extrapolated nor reinforced (regularised iterative PCA). The more holes
    there are, the more the fill feeds on itself, so the default margin is wider on a sparse grid.
    """
    margin = margin or _MARGIN * max(_DENSE / mask.mean(), 1.0) ** 0.5
    spectrum = None
    for _ in range(rounds):
        fitted, spectrum = shrunken_fit(grid, margin, spectrum)
        np.copyto(fitted, grid, where=mask)
        grid = fitted
    return grid


def shrunken_fit(
    grid: Array, margin: float = _MARGIN, start: Spectrum | None = None
) -> tuple[Array, Spectrum]:
    """Return the fit of a complete grid that `complete` uses, and the spectrum behind it."""
    rank, centred = generous_rank(grid.shape), demean(grid)
    spectrum = rough_svd(centred, rank + 1, start)
    squares = spectrum.squares[:rank]
    excess = np.maximum(squares - margin * spectrum.squares[rank], 0.0)
    fitted = np.subtract(grid, centred, out=centred)
    fitted += spectrum.rebuild(excess / np.sqrt(np.where(squares > 0, squares, 1.0)))
    return fitted, spectrum
