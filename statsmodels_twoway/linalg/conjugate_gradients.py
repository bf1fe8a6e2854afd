"""Conjugate gradients that stop by the value of a sum of squares."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .grids import Array, paired_products

EXACT = 1e-11


def minimize_quadratics(
    curvature: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    moments: Array,
    values: Array,
    tolerance: float,
    scales: Array,
    most: int = 2000,
) -> tuple[Array, bool]:
    """Minimise value − 2⟨x, moments⟩ + ⟨x, curvature(x)⟩ for each problem along the first axis.

    Also say whether all succeeded. A search ends when a step promises less than `tolerance`² of
    what is left of its value, or mere rounding error beside its sum of squares in `scales`. scipy's
    solvers cannot do this: they measure progress against the start, where strong effects hide how
    far off the residuals are.
    """
    solution, direction = np.zeros_like(moments), np.zeros_like(moments)
    previous, going = np.ones(len(moments)), np.ones(len(moments), dtype=bool)
    by_problem = (-1, *[1] * (moments.ndim - 1))
    for _ in range(most):
        step = precondition(moments)
        promise = paired_products(moments, step)
        going &= promise > tolerance**2 * np.maximum(values, 0.0) + EXACT**2 * scales
        if not going.any():
            return solution, True
        direction = step + (going * promise / previous).reshape(by_problem) * direction
        response = curvature(direction)
        bend = paired_products(direction, response)
        going &= bend > 0
        length = promise / np.where(going, bend, np.inf)
        solution += length.reshape(by_problem) * direction
        moments = moments - length.reshape(by_problem) * response
        values, previous = values - length * promise, np.where(going, promise, 1.0)
    return solution, False


def minimize_quadratic(
    curvature: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    moments: Array,
    value: float,
    tolerance: float,
    scale: float,
    most: int = 2000,
) -> tuple[Array, bool]:
    """Likewise for a single problem."""
    solutions, solved = minimize_quadratics(
        lambda stack: curvature(stack[0])[None],
        lambda stack: precondition(stack[0])[None],
        moments[None],
        np.array([value]),
        tolerance,
        np.array([scale]),
        most,
    )
    return solutions[0], solved
