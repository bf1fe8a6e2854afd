"""Least-squares residuals from additive effects and known factors, with weights or holes."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from .conjugate_gradients import EXACT
from .grids import Array, inner_products, orthonormal, with_constant
from .products import grid_blocks, inner, pieces, row_blocks, sum_over, tall_product
from .regressions import TwoWayRegression, slack_of
from .symmetric import symmetric_solver
from .threads import parallel_map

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
    shape = values.shape[-2], values.shape[-1]
    stack = values.reshape(math.prod(values.shape[:-2]), *shape)
    if (sides := _weights_by_side(weights, shape)) is None:
        assert weights is not None
        return _demean_weighted(stack, per_entity, per_period, weights).reshape(values.shape)
    down, across = sides[0][None], sides[1][:, None]
    result = np.empty(stack.shape)

    def centre(block: slice) -> None:
        grids, rest = stack[block], result[block]

        def within_entities(rows: slice) -> Array:
            means = grids[:, rows] @ across / across.sum() if per_entity else 0.0
            return down[:, rows] @ np.subtract(grids[:, rows], means, rest[:, rows])

        means = sum_over(within_entities, shape) / down.sum()
        if per_period:
            parallel_map(
                lambda rows: np.subtract(rest[:, rows], means, rest[:, rows]), pieces(shape)
            )

    parallel_map(centre, grid_blocks(stack.shape))
    return result.reshape(values.shape)


def _demean_weighted(stack: Array, per_row: bool, per_column: bool, weights: Array) -> Array:
    """Eliminate the long side's effects exactly, and solve for the short side's.

    A cell of weight zero takes no part in the fit; its result is its value minus the prediction.
    """
    if len(weights) < weights.shape[1]:
        turned = _demean_weighted(stack.swapaxes(1, 2), per_column, per_row, weights.T)
        return np.ascontiguousarray(turned.swapaxes(1, 2))
    weights, result = weights.astype(float), np.empty(stack.shape)
    across = np.ones(weights.shape[1])
    shares = weights * (per_row / (weights @ across + 1e-300))[:, None]
    # The normal equations are the Laplacian of the graph in which rows link their columns.
    links = inner(weights, shares) * (1 - np.eye(len(across)))
    totals = np.ones(len(weights)) @ weights
    system = np.diag(links @ across) - links if per_row else np.diag(totals)
    solve = symmetric_solver(system, 1e-10 * np.diag(system) + 1e-15 * totals + 1e-300)

    def centre(grid: Array, rest: Array) -> None:
        level = np.vdot(weights, grid) / totals.sum() if per_row or per_column else 0.0
        np.subtract(grid, level, out=rest)
        by_row, by_column = np.einsum("it,it->i", shares, rest), 0 * across
        moments = per_column * (np.einsum("it,it->t", weights, rest) - by_row @ weights)
        for _ in range(3):  # each round undoes what the ridge shrank
            by_column += solve((moments - system @ by_column)[None])[0]
        rest -= (by_row - shares @ by_column)[:, None]
        rest -= by_column

    parallel_map(lambda pair: centre(*pair), zip(stack, result, strict=True))
    return result


def _weights_by_side(weights: Array | None, shape: tuple[int, int]) -> tuple[Array, Array] | None:
    """Return the weights of the entities and of the periods, if only one of the two varies."""
    entities, periods = np.ones(shape[0]), np.ones(shape[1])
    if weights is None:
        return entities, periods
    if weights[:, 0].all() and (weights == weights[:, :1]).all():
        return entities * weights[:, 0], periods
    if weights[0].all() and (weights == weights[0]).all():
        return entities, periods * weights[0]
    return None


def two_way_residual(values: Array, left: Array, right: Array) -> Array:
    """Return (I − LL′) Z (I − RR′) for each grid Z of a stack."""
    result = np.empty(values.shape)
    # A short side is cheaper as a square matrix.
    square = np.eye(len(right)) - right @ right.T if 2 * right.shape[1] > len(right) else None

    def shrink(block: slice) -> None:
        grids, rest = values[block], result[block]
        if square is not None:
            tall_product(grids, square, rest)
        else:
            np.subtract(grids, tall_product(tall_product(grids, right), right.T, rest), out=rest)
        down = inner(left, rest)
        for rows in row_blocks(values.shape[1:]):
            rest[:, rows] -= tall_product(left[rows], down)

    parallel_map(shrink, grid_blocks(values.shape))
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
    down = np.empty((len(stack), left.shape[1], len(right)))
    across = np.empty((len(stack), len(left), right.shape[1]))

    def project(block: slice) -> None:
        tall_product(stack[block], right, across[block])
        down[block] = inner(left, stack[block])

    parallel_map(project, grid_blocks(stack.shape))
    return down, across, down @ right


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
