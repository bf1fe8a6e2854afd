"""The two-way residual (I − W₁) Z (I − W₂)′, with or without holes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from .._arrays import Array
from ..factors.projection import row_grams, shrink_both_ways
from ..smoothers.operators import Operator, Symmetric
from .estimate import Spent

FILL_TOLERANCE = 5e-4  # on the residual left in the holes, relative to the whole residual
_MOST_DIRECTIONS = 40  # that the preconditioner inverts exactly
_MOST_ROUNDS, _MOST_ITERATIONS = 6, 200


@dataclass(frozen=True)
class TwoWayResidual:
    """The weights of both sides, as a map from grids to their residuals."""

    entity: Operator
    time: Operator

    def spent(self, density: float = 1.0) -> Spent:
        """Return the degrees of freedom, on a panel with this share of its cells observed."""
        entity, time = (
            side.trace_when_thinned(density) if isinstance(side, Symmetric) else side.trace
            for side in (self.entity, self.time)
        )
        searched = getattr(self.entity, "searched", 0.0), getattr(self.time, "searched", 0.0)
        nominal = getattr(self.entity, "nominal", 0.0), getattr(self.time, "nominal", 0.0)
        return Spent(entity, time, searched=searched, nominal=nominal)

    def __call__(self, values: Array) -> Array:
        """Residualise a stack of complete grids."""
        if isinstance(self.entity, Symmetric) and isinstance(self.time, Symmetric):
            return shrink_both_ways(values, self.entity.root, self.time.root)
        result = np.empty(values.shape)
        for grid, rest in zip(values, result, strict=True):
            np.subtract(grid, self.time.apply(grid.T).T, out=rest)
            rest -= self.entity.apply(rest)
        return result

    def fill(
        self, values: Array, mask: Array, tolerance: float = FILL_TOLERANCE
    ) -> tuple[Array, Array, bool]:
        """Refill the holes so that the residual is zero there.

        Returns the filled grids, their residuals, and whether the search converged. The fill is
        linear in the observed cells. For a projection it gives the residuals of least squares on
        the observed cells alone.
        """
        holes = np.flatnonzero(~mask)
        scratch = np.zeros((1, *mask.shape))

        def response(fill: Array) -> Array:
            scratch.reshape(-1)[holes] = fill
            return self(scratch).take(holes)

        system = LinearOperator((len(holes),) * 2, response, dtype=float)
        helper = self._preconditioner(mask, holes)
        filled, residuals, converged = values.copy(), self(values), True
        for grid, left in zip(filled, residuals, strict=True):
            rounding = 1e-13 * np.linalg.norm(grid) + 1e-300
            for _ in range(_MOST_ROUNDS):  # a better fill shrinks the residual, and so the goal
                goal, gaps = tolerance * np.linalg.norm(left) + rounding, left.take(holes)
                if np.linalg.norm(gaps) <= 2 * goal:
                    break
                grid.reshape(-1)[holes] -= self._solve(system, gaps, goal, helper)
                left[:] = self(grid[None])[0]
            else:
                converged = False
        return filled, residuals, converged

    def _preconditioner(self, mask: Array, holes: Array) -> LinearOperator | None:
        """Invert the system within each row and within each column, and add the results.

        This matters for long runs of holes, which the other cells of the row barely pin down.
        """
        if not (isinstance(self.entity, Symmetric) and isinstance(self.time, Symmetric)):
            return None
        rows, columns = _RowInverse(self.time.root, ~mask), _RowInverse(self.entity.root, ~mask.T)
        scratch = np.zeros(mask.shape)

        def solve(vector: Array) -> Array:
            scratch.reshape(-1)[holes] = vector
            # Both corrections have low rank, so one product forms their sum.
            left = np.hstack([rows.coefficients(scratch), columns.root])
            right = np.hstack([rows.root, columns.coefficients(scratch.T)])
            return vector + (left @ right.T).take(holes)

        return LinearOperator((len(holes),) * 2, solve, dtype=float)

    def _solve(
        self, system: LinearOperator, target: Array, goal: float, helper: LinearOperator | None
    ) -> Array:
        if all(getattr(side, "symmetric", False) for side in (self.entity, self.time)):
            return cg(system, target, rtol=0.0, atol=goal, maxiter=_MOST_ITERATIONS, M=helper)[0]
        return gmres(system, target, rtol=0.0, atol=goal, restart=_MOST_ITERATIONS, maxiter=1)[0]


class _RowInverse:
    """For W = B B′ and each row's holes h, applies (I − W[h, h])⁻¹ − I by Woodbury's identity."""

    def __init__(self, root: Array, gaps: Array) -> None:
        shares = np.einsum("ir,ir->r", root, root)
        strongest = np.argsort(-shares)[:_MOST_DIRECTIONS]
        self.root = root[:, strongest[shares[strongest] > 0.3]]
        self.rows = np.flatnonzero(gaps.any(axis=1))
        size = self.root.shape[1]
        self.inverses = np.linalg.inv(1.0001 * np.eye(size) - row_grams(self.root, gaps[self.rows]))

    def coefficients(self, grid: Array) -> Array:
        """Return the result in terms of the columns of `root`."""
        moments = grid @ self.root
        moments[self.rows] = (self.inverses @ moments[self.rows, :, None])[:, :, 0]
        return moments
