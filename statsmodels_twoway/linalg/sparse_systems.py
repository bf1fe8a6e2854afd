"""The normal equations of a regression on many dummies, some of them redundant."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, cg, splu

from .grids import Array

_MOST_STEPS, _RIDGE = 400, 1e-10


class SparseSystem:
    """Solves Gx = b, with the least Σ Gⱼⱼxⱼ² among the solutions.

    If the dummies are well connected, conjugate gradients end in a few steps, while a factorisation
    would fill in. If they are not, it is the other way round. So G is factorised only once a search
    has been too slow.
    """

    def __init__(self, gram: sparse.csr_array) -> None:
        diagonal = gram.diagonal()
        self.scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
        self.gram = sparse.csr_array(gram * self.scale * self.scale[:, None])
        self.factors: SuperLU | None = None

    def __call__(self, moments: Array, length: float) -> Array:
        """Return x for the `moments` of an outcome whose weighted sum of squares is `length`².

        The tolerance is relative to that length. Moments that cancel are only rounding error, and
        no search could match them.
        """
        moments = moments * self.scale
        if self.factors is None:
            solution, failed = cg(
                self.gram, moments, rtol=0, atol=1e-13 * length, maxiter=_MOST_STEPS
            )
            if not failed:
                return solution * self.scale
            ridged = sparse.csc_array(self.gram + _RIDGE * sparse.eye_array(len(moments)))
            self.factors = splu(ridged, "COLAMD", diag_pivot_thresh=0.0)
        solution = np.zeros(len(moments))
        for _ in range(3):  # each round undoes what the ridge shrank
            solution += self.factors.solve(moments - self.gram @ solution)
        return solution * self.scale
