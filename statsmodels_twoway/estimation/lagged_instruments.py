"""Recognising, by their values, instruments that are lags of the variables that the error moves."""

from __future__ import annotations

import numpy as np

from ..linalg.grids import Array, flatten, period_pairs, seen_cells, whitener
from ..tuning import TUNING
from .data import PanelArrays

_LONGEST_LAG = 12


def has_lagged_instruments(data: PanelArrays, steps: Array) -> bool:
    """Say whether a later instrument repeats today's outcome or an endogenous regressor.

    It looks for an exact linear relation between those variables and later instruments, either of
    which may enter with two adjacent periods. That finds a lag in any units, a lagged difference,
    and a lagged level that instruments a difference.
    """
    rows = slice(None, None, 1 + data.y.size // TUNING.sampled_cells)
    seen = seen_cells(data.mask, data.shape)[rows]
    grids = np.where(seen, data.stack[:, rows], np.nan)
    moved, instruments = grids[[0, *(1 + at for at in data.endogenous)]], grids[len(data.values) :]
    before, later = (np.concatenate([z, _earlier(z, steps, 1)]) for z in (moved, instruments))
    return any(
        _are_related(_earlier(before, steps, lag), instruments)
        or _are_related(_earlier(moved, steps, lag + 1), later)
        or _are_related(_earlier(moved, steps, lag), instruments)
        for lag in range(1, min(_LONGEST_LAG, len(steps) - 1) + 1)
    )


def _earlier(stack: Array, steps: Array, lag: int) -> Array:
    """Return the variables `lag` periods before each cell; NaN where that is not seen."""
    shifted, (later, earlier) = np.full(stack.shape, np.nan), period_pairs(steps, lag)
    shifted[..., later] = stack[..., earlier]
    return shifted


def _are_related(first: Array, second: Array) -> bool:
    """Say whether two stacks, net of their period means, have a canonical correlation of one."""
    both = np.concatenate([first, second])
    seen = np.isfinite(both).all(axis=0)
    if seen.sum() - seen.any(axis=0).sum() < 2 * len(both):
        return False
    both = np.where(seen, both, 0.0)
    both = flatten(
        (both - both.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=0), 1)) * seen
    )
    own, theirs = (whitener(z @ z.T, 1e-10) @ z for z in np.split(both, [len(first)]))
    return bool(np.linalg.svd(own @ theirs.T, compute_uv=False).max(initial=0.0) > 1 - 1e-9)
