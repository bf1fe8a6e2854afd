"""Least squares on many dummies, some of them redundant."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, cg, splu

from .grids import Array

_MOST_STEPS = 400
_RIDGE = 1e-10


class DummyRegression:
    """Weighted least squares on a sparse design D, through its normal equations Gb = D′Wy.

    Among their solutions it takes that with the least Σ Gⱼⱼbⱼ². If the dummies are well connected,
    conjugate gradients end in a few steps, while a factorisation would fill in. If they are not, it
    is the other way round. So G is factorised only once a search has been too slow.
    """

    def __init__(self, design: sparse.csr_array, weights: Array) -> None:
        self.design = design
        self.weights = weights
        gram = design.T @ sparse.diags_array(1.0 * weights) @ design
        self.sizes = gram.diagonal()
        self.scale = np.where(self.sizes > 0, self.sizes, np.inf) ** -0.5
        self.gram = sparse.csr_array(gram * self.scale * self.scale[:, None])
        self.factors: SuperLU | None = None

    def coefficients(self, outcome: Array, tolerance: float = 1e-13) -> Array:
        """Return b. The tolerance is relative to the outcome, as the moments may cancel."""
        weighted = self.weights * outcome
        moments = self.design.T @ weighted * self.scale
        if self.factors is None:
            goal = tolerance * np.sqrt(weighted @ outcome)
            solution, failed = cg(self.gram, moments, rtol=0, atol=goal, maxiter=_MOST_STEPS)
            if not failed:
                return solution * self.scale
            ridged = sparse.csc_array(self.gram + _RIDGE * sparse.eye_array(len(moments)))
            self.factors = splu(ridged, "COLAMD", diag_pivot_thresh=0.0)
        solution = np.zeros(len(moments))
        for _ in range(3):  # each round undoes what the ridge shrank
            solution += self.factors.solve(moments - self.gram @ solution)
        return solution * self.scale

    def residuals(self, outcome: Array, tolerance: float = 1e-13) -> Array:
        """Return y − Db, in the rows of weight zero too."""
        return outcome - self.design @ self.coefficients(outcome, tolerance)
