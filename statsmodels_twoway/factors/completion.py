"""A provisional fill of the holes of a grid, from its own factor structure."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .projection import demean
from .rank import generous_rank
from .svd import leading_svd, power_step

_ROUNDS = 12


def complete(grid: Array, mask: Array) -> Array:
    """Refill the holes with additive effects plus shrunken factors, starting from their content.

    Each singular value s is shrunk to (s² − s₀²)/s, with s₀ the first one left out, so that
    noise is not extrapolated into long runs of holes (regularised iterative PCA).
    """
    rank = generous_rank(mask.shape)
    centred = demean(grid)
    spectrum = leading_svd(centred, rank + 1)
    for _ in range(_ROUNDS):
        squares = spectrum.squares[:rank]
        shrunk = (squares - spectrum.squares[rank]) / np.sqrt(np.where(squares > 0, squares, 1.0))
        grid = np.where(mask, grid, grid - centred + spectrum.rebuild(shrunk))
        centred = demean(grid)
        spectrum = power_step(centred, spectrum)
    return grid
