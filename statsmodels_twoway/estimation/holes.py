"""Filling the holes of a stack under weights that can only be applied, not factored."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from ..linalg.conjugate_gradients import minimize_quadratic
from ..linalg.grids import Array
from ..linalg.projection import demean
from ..tuning import TUNING

_MOST_ROUNDS, _MOST_ITERATIONS = 6, 200

Residual = Callable[[Array], Array]


def zero_residual(
    residual: Residual, symmetric: bool, mask: Array, values: Array
) -> tuple[Array, Array, bool]:
    """Return the stack with no residual in its holes, its residuals, and whether that succeeded.

    A fill that inflates the residuals has not: it solves a system that is nearly singular.
    """
    holes = np.flatnonzero(~mask)
    scratch = np.zeros((1, *mask.shape))

    def response(fill: Array) -> Array:
        scratch.reshape(-1)[holes] = fill
        return residual(scratch).take(holes)

    system = LinearOperator((len(holes),) * 2, response, dtype=float)
    solve = partial(gmres, restart=_MOST_ITERATIONS, maxiter=1)
    if symmetric:
        solve = partial(cg, maxiter=_MOST_ITERATIONS)
    filled, residuals, converged = values.copy(), residual(values), True
    for grid, left in zip(filled, residuals, strict=True):
        rounding = 1e-13 * np.linalg.norm(grid) + 1e-300
        ceiling = TUNING.most_fill_growth * np.linalg.norm(left) + rounding
        for _ in range(_MOST_ROUNDS):  # a better fill shrinks the residual, and so the goal
            # What is left in the holes overstates the error of the other residuals.
            goal = 2.5 * TUNING.fill_tolerance * np.linalg.norm(left) + rounding
            gaps = left.take(holes)
            if np.linalg.norm(gaps) <= 2 * goal:
                break
            grid.reshape(-1)[holes] -= solve(system, gaps, rtol=0.0, atol=goal)[0]
            left[:] = residual(grid[None])[0]
        else:
            converged = False
        converged = converged and bool(np.linalg.norm(left) <= ceiling)
    return filled, residuals * mask, converged


def least_residual(
    residual: Residual, squared: Residual, mask: Array, values: Array
) -> tuple[Array, Array, bool]:
    """Return the stack with the smallest residuals, those, and whether the search converged.

    Under kernel weights a zero residual in the holes can take a huge fill. This minimises
    ‖RZ‖² + pull ‖Z − its additive fit‖² instead, where `squared` applies R′R.
    """

    def gradient(grid: Array) -> Array:
        centred = demean(grid)
        return squared(centred[None])[0] + TUNING.fill_pull * centred

    filled, converged, holes = values.copy(), True, ~mask
    for grid in filled:
        slope = gradient(grid)
        excess, solved = minimize_quadratic(
            lambda step: gradient(step) * holes,
            lambda step: step,
            slope * holes,
            float(np.vdot(grid, slope)),
            TUNING.fill_tolerance,
            float(np.vdot(grid, grid)),
        )
        grid -= excess
        converged = converged and solved
    return filled, residual(filled) * mask, converged
