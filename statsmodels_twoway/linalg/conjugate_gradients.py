"""Conjugate gradients that stop by the value of a sum of squares."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .grids import Array

EXACT = 1e-11


def minimize_quadratic(
    curvature: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    moments: Array,
    value: float,
    tolerance: float,
    scale: float,
    most: int = 2000,
) -> tuple[Array, bool]:
    """Minimise value − 2⟨x, moments⟩ + ⟨x, curvature(x)⟩; also say whether that succeeded.

    The search ends when a step promises less than `tolerance`² of what is left of the value, or
    mere rounding error beside the sum of squares `scale`. scipy's solvers cannot do this: they
    measure progress against the start, where strong effects hide how far off the residuals are.
    """
    solution, direction, previous = np.zeros_like(moments), np.zeros_like(moments), 1.0
    for _ in range(most):
        step = precondition(moments)
        promise = float(np.vdot(moments, step))
        if promise <= tolerance**2 * max(value, 0.0) + EXACT**2 * scale:
            return solution, True
        direction = step + promise / previous * direction
        response = curvature(direction)
        if (bend := float(np.vdot(direction, response))) <= 0:
            return solution, True
        solution += promise / bend * direction
        moments = moments - promise / bend * response
        value, previous = value - promise**2 / bend, promise
    return solution, False
