"""The two-way residual (I − W₁) Z (I − W₂)′, with or without holes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from .._arrays import Array
from ..smoothers.operators import Operator

FILL_TOLERANCE = 1e-5  # on the residual left in the holes, relative to that in observed cells
_MOST_ITERATIONS = 1000


@dataclass(frozen=True)
class TwoWayResidual:
    """The weights of both sides, as a map from grids to their residuals."""

    entity: Operator
    time: Operator

    def __call__(self, values: Array) -> Array:
        """Residualise a stack of complete grids."""
        rows = values.reshape(-1, values.shape[-1])
        result = (rows - self.time.apply(rows.T).T).reshape(values.shape)
        for grid in result:
            grid -= self.entity.apply(grid)
        return result

    def fill(
        self, values: Array, mask: Array, tolerance: float = FILL_TOLERANCE
    ) -> tuple[Array, bool]:
        """Refill the holes so that the residual is zero there; say whether that converged.

        The fill is linear in the observed cells. For a projection it gives the residuals of
        least squares on the observed cells alone.
        """
        holes = np.flatnonzero(~mask)
        scratch = np.zeros((1, *mask.shape))

        def response(fill: Array) -> Array:
            scratch.reshape(-1)[holes] = fill
            return self(scratch).take(holes)

        system = LinearOperator((len(holes),) * 2, response, dtype=float)
        filled, converged = values.copy(), True
        for grid, start in zip(filled, self(values), strict=True):
            goal = tolerance * np.linalg.norm(start[mask]) + 1e-13 * np.linalg.norm(grid)
            change, failed = self._solve(system, -start.take(holes), goal + 1e-300)
            grid.reshape(-1)[holes] += change
            converged = converged and not failed
        return filled, converged

    def _solve(self, system: LinearOperator, target: Array, goal: float) -> tuple[Array, int]:
        if all(getattr(side, "symmetric", False) for side in (self.entity, self.time)):
            return cg(system, target, rtol=0.0, atol=goal, maxiter=_MOST_ITERATIONS)
        restart = 100
        cycles = _MOST_ITERATIONS // restart
        return gmres(system, target, rtol=0.0, atol=goal, restart=restart, maxiter=cycles)
