"""The parts of the variance of a prediction that includes ĝ."""

from __future__ import annotations

import numpy as np

from ..linalg.grids import Array


def additive_leverage(weights: Array) -> Array:
    """Return the variance of each cell's entity plus period effect, per unit of error variance.

    With P the shares of each entity's `weights` by period, and S the information on the period
    effects once the entity effects are fitted, that is 1/wᵢ + (eₜ − Pᵢ)′S⁺(eₜ − Pᵢ).
    """
    if weights.shape[1] > weights.shape[0]:
        return additive_leverage(weights.T).T
    totals = weights.sum(axis=1, keepdims=True)
    shares = weights / totals
    information = np.diag(weights.sum(axis=0)) - weights.T @ shares
    inverse = np.linalg.pinv(information, 1e-10, hermitian=True)
    cross = shares @ inverse
    return 1 / totals + np.diag(inverse) - 2 * cross + (cross * shares).sum(axis=1, keepdims=True)
