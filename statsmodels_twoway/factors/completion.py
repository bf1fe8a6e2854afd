"""A provisional fill of the holes of a grid, from its own factor structure."""

from __future__ import annotations

import numpy as np

from ..linalg.grids import Array
from ..linalg.projection import demean
from ..linalg.svd import leading_svd, rough_svd
from ..tuning import TUNING
from .rank import generous_rank

_SHORT_SIDE = 100


def complete(
    grid: Array, mask: Array, rounds: int | None = None, margin: float | None = None
) -> Array:
    """Refill the holes with additive effects plus shrunken factors, starting from their content.

    Each singular value s is shrunk to (s² − margin · s₀²)/s, with s₀ the first one left out, so
    that noise is neither extrapolated nor reinforced (regularised iterative PCA). The more holes
    there are, the more the fill feeds on itself, so the default margin is wider on a sparse grid.
    """
    margin = margin or TUNING.fill_margin * max(TUNING.dense_above / mask.mean(), 1.0) ** 0.5
    rank = generous_rank(grid.shape)
    holes = 1.0 * ~mask
    svd = leading_svd if min(grid.shape) <= _SHORT_SIDE else rough_svd
    spectrum = None
    for _ in range(rounds or TUNING.fill_rounds):
        rest = demean(grid)
        spectrum = svd(rest, rank + 1, spectrum)
        squares = spectrum.squares[:rank]
        kept = np.maximum(1 - margin * spectrum.squares[rank] / (squares + 1e-300), 0.0)
        rest -= spectrum.rebuild(kept * np.sqrt(squares))
        rest *= holes
        grid = np.subtract(grid, rest, out=rest)
    return grid
