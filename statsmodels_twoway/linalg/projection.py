"""Least-squares residuals from additive effects and known factors, with weights or holes."""

from __future__ import annotations

from typing import Literal

import numpy as np

from .decompositions import symmetric_solver
from .grids import Array, inner_products, orthonormal, row_blocks, with_constant
from .regressions import EXACT, slack_of
from .two_way import TwoWayRegression

Effects = Literal["twoway", "entity", "time", "none"]
# Whether each choice has an effect per entity, and one per period.
EFFECTS: dict[Effects, tuple[bool, bool]] = {
    "twoway": (True, True),
    "entity": (True, False),
    "time": (False, True),
    "none": (False, False),
}


def demean(values: Array, effects: Effects = "twoway", weights: Array | None = None) -> Array:
    """Remove additive effects from a grid or a stack of grids."""
    per_entity, per_period = EFFECTS[effects]
    if weights is not None:
        stack = values.reshape(-1, *weights.shape)
        return _demean_weighted(stack, per_entity, per_period, weights).reshape(values.shape)
    rest = values - values @ np.full((values.shape[-1], 1), per_entity / values.shape[-1])
    if per_period:
        rest -= np.full((1, rest.shape[-2]), 1 / rest.shape[-2]) @ rest
    return rest


def _demean_weighted(stack: Array, per_row: bool, per_column: bool, weights: Array) -> Array:
    """Eliminate the long side's effects exactly, and solve for the short side's.

    A cell of weight zero takes no part in the fit; its result is its value minus the prediction.
    """
    if len(weights) < weights.shape[1]:
        turned = _demean_weighted(stack.swapaxes(1, 2), per_column, per_row, weights.T)
        return np.ascontiguousarray(turned.swapaxes(1, 2))
    weights = weights.astype(float)
    result = np.empty(stack.shape)
    across = np.ones(weights.shape[1])
    shares = weights * (per_row / (weights @ across + 1e-300))[:, None]
    # The normal equations are the Laplacian of the graph in which rows link their columns.
    links = weights.T @ shares * (1 - np.eye(len(across)))
    totals = np.ones(len(weights)) @ weights
    system = np.diag(links @ across) - links if per_row else np.diag(totals)
    solve = symmetric_solver(system, 1e-10 * np.diag(system) + 1e-15 * totals + 1e-300)

    for grid, rest in zip(stack, result, strict=True):
        level = np.vdot(weights, grid) / totals.sum() if per_row or per_column else 0.0
        np.subtract(grid, level, out=rest)
        by_row = np.einsum("it,it->i", shares, rest)
        by_column = 0 * across
        moments = per_column * (np.einsum("it,it->t", weights, rest) - by_row @ weights)
        for _ in range(3):  # each round undoes what the ridge shrank
            by_column += solve((moments - system @ by_column)[None])[0]
        rest -= (by_row - shares @ by_column)[:, None]
        rest -= by_column

    return result


def two_way_residual(values: Array, left: Array, right: Array) -> Array:
    """Return (I − LL′) Z (I − RR′) for each grid Z of a stack."""
    down = left.T @ values
    # A short side is cheaper as a square matrix.
    square = np.eye(len(right)) - right @ right.T if 2 * right.shape[1] > len(right) else None
    result = np.empty(values.shape)
    for rows in row_blocks((len(left), values[:, 0].size), 256):
        rest = left[rows] @ down
        np.subtract(values[:, rows], rest, out=rest)
        if square is None:
            np.subtract(rest, rest @ right @ right.T, out=result[:, rows])
        else:
            np.matmul(rest, square, out=result[:, rows])
    return result


def moments_net_of_factors(
    first: Array, second: Array, moments: Array, left: Array, right: Array
) -> Array:
    """Return ⟨A, (I − LL′) B (I − RR′)⟩ for each grid A of one stack and each B of another.

    `moments` holds the plain inner products ⟨A, B⟩. No grid is formed, which halves the work, but
    loses the digits of whatever share the factors remove.
    """
    own = _projections(first, left, right)
    theirs = own if second is first else _projections(second, left, right)
    down, across, both = map(inner_products, own, theirs)
    return moments - down - across + both


def gram_net_of_factors(values: Array, gram: Array, left: Array, right: Array) -> Array:
    """Return the cross products of the `two_way_residual` of a stack, given its own, `gram`."""
    # A column of squared length w leaves (1 − w)² = 1 − w (2 − w) of its direction's variance.
    left, right = (root * np.sqrt(1 + slack_of(root)) for root in (left, right))
    return moments_net_of_factors(values, values, gram, left, right)


def _projections(stack: Array, left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return L′Z, ZR and L′ZR for each grid Z."""
    down = left.T @ stack
    return down, stack @ right, down @ right


def project_out(
    values: Array, loadings: Array, factors: Array, effects: Effects, weights: Array | None = None
) -> Array:
    """Remove additive effects, any loadings on `factors`, and any factors on `loadings`.

    A cell of weight zero takes no part in the fit; its result is its value minus the prediction.
    """
    per_entity, per_period = EFFECTS[effects]
    left = orthonormal(with_constant(loadings) if per_period else loadings)
    right = orthonormal(with_constant(factors) if per_entity else factors)
    grids = values.reshape(-1, *values.shape[-2:])
    if weights is None:
        return two_way_residual(grids, left, right).reshape(values.shape)
    if per_entity or per_period:  # keeps a large level from swamping the tolerance
        grids = grids - (grids * weights).sum(axis=(1, 2), keepdims=True) / weights.sum()
    return TwoWayRegression(left, right, weights)(grids, EXACT)[0].reshape(values.shape)
