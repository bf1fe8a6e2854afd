"""Poisson regression with additive effects, and the rows for which it has no solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimation.rows import RowData
from ..linalg.conjugate_gradients import EXACT
from ..linalg.grids import Array, inverse

_MOST_STEPS, _LONGEST_STEP = 100, 5.0  # the second is in logs, and guards against overflow


@dataclass(frozen=True)
class TwoWayPoisson:
    """A fit of log E[Y] = offset + Xβ + additive and absorbed effects.

    Attributes
    ----------
    log_means : ndarray of shape (n,)
    separated : ndarray of bool of shape (n,)
        The rows with Y = 0 whose mean the likelihood drives to zero.
    """

    params: Array
    log_means: Array
    converged: bool
    separated: Array


def fit_two_way(rows: RowData, tolerance: float = 1e-8) -> TwoWayPoisson:
    """Maximise the likelihood by iteratively reweighted least squares.

    It stops once no log mean moves by more than `tolerance`. It also stops if the rows with Y > 0
    have settled while some with Y = 0 keep falling, for those are separated (Correia, Guimarães
    and Zylkin 2021).
    """
    y, x, params = rows.values[0], rows.values[1:], np.zeros(len(rows.values) - 1)
    log_means = with_effects(rows, np.zeros(len(y)) if rows.offset is None else rows.offset)
    for _ in range(_MOST_STEPS):
        means = np.exp(log_means)
        weights, errors = rows.weights * means, y / means - 1
        rest = rows.within(np.vstack([errors, x]), weights, max(tolerance * 1e-3, EXACT))
        x, gram = rest[1:], rest * weights @ rest.T  # starting from this x saves the next search
        change = inverse(gram[1:, 1:]) @ gram[1:, 0]
        step = errors - rest[0] + change @ x
        length = _step_length(y, means, step, rows.weights)
        params, log_means = params + length * change, np.maximum(log_means + length * step, -300)
        falling = (y == 0) & (step < -0.5)
        if np.abs(step).max() < tolerance or (falling.any() and np.abs(step[y > 0]).max() < 1e-4):
            return TwoWayPoisson(params, log_means, not falling.any(), falling)
    return TwoWayPoisson(params, log_means, False, np.zeros(len(y), dtype=bool))


def with_effects(rows: RowData, log_means: Array, sweeps: int = 3) -> Array:
    """Add effects that nearly match each entity's, period's and level's total of Y, in turn."""
    means = np.exp(np.maximum(log_means - log_means.max(), -300))
    # The turns stop early, so their order is set by the data, and not by how the user lists them.
    terms = sorted(rows.levels, key=lambda levels: (np.bincount(levels, rows.values[0]) ** 2).sum())
    for _ in range(sweeps):
        for numbers in (*np.divmod(rows.cells, rows.shape[1]), *terms):
            actual, fitted = (
                np.bincount(numbers, rows.weights * v) for v in (rows.values[0], means)
            )
            means = means * (actual / np.maximum(fitted, 1e-300))[numbers]
    return np.log(np.maximum(means, 1e-100 * means.max()))


def all_zero(rows: RowData) -> Array:
    """Flag the rows of each entity, period or absorbed level in which Y is always zero."""
    sides = (*np.divmod(rows.cells, rows.shape[1]), *rows.levels)
    return np.any([np.bincount(side, rows.values[0])[side] == 0 for side in sides], axis=0)


def _step_length(y: Array, means: Array, step: Array, weights: Array) -> float:
    """Halve a step until it raises the likelihood."""
    length = min(1.0, _LONGEST_STEP / max(step.max(), 1e-300))
    while length > 1e-6:
        gain = weights @ (y * length * step - means * np.expm1(length * step))
        if gain >= -1e-12 * (weights @ means):
            break
        length /= 2
    return length
