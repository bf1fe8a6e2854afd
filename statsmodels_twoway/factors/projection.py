"""Least-squares residuals from additive effects and known factors, with weights or holes."""

from __future__ import annotations

import math

import numpy as np

from .._arrays import Array, cross_products, orthonormal, with_constant
from .._blocks import grid_blocks, inner, pieces, row_blocks, sum_over, times
from .._parallel import each
from .quadratic import EXACT
from .regressions import TwoWayRegression, slack_of

Projections = tuple[Array, Array, Array]

# Whether each choice has an effect per entity, and one per period.
EFFECTS = {
    "twoway": (True, True),
    "entity": (True, False),
    "time": (False, True),
    "none": (False, False),
}


def demean(values: Array, effects: str = "twoway", weights: Array | None = None) -> Array:
    """Remove additive effects from a grid or a stack of grids."""
    per_entity, per_period = EFFECTS[effects]
    shape = n_entities, n_periods = values.shape[-2], values.shape[-1]
    if (sides := _weights_by_side(weights, shape)) is None:
        none = np.empty((n_entities, 0)), np.empty((n_periods, 0))
        return project_out(values, *none, effects, weights)
    down, across = sides[0][None], sides[1][:, None]
    stack = values.reshape(math.prod(values.shape[:-2]), *shape)
    result = np.empty(stack.shape)

    def centre(block: slice) -> None:
        grids, rest = stack[block], result[block]

        def within_entities(rows: slice) -> Array:
            means = grids[:, rows] @ across / across.sum() if per_entity else 0.0
            return down[:, rows] @ np.subtract(grids[:, rows], means, rest[:, rows])

        means = sum_over(within_entities, shape) / down.sum()
        if per_period:
            each(lambda rows: np.subtract(rest[:, rows], means, rest[:, rows]), pieces(shape))

    each(centre, grid_blocks(stack.shape))
    return result.reshape(values.shape)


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


def shrink_both_ways(values: Array, left: Array, right: Array) -> Array:
    """Return (I − LL′) Z (I − RR′) for each grid Z of a stack."""
    result = np.empty(values.shape)
    # A short side is cheaper as a square matrix.
    square = np.eye(len(right)) - right @ right.T if 2 * right.shape[1] > len(right) else None

    def shrink(block: slice) -> None:
        grids, rest = values[block], result[block]
        if square is not None:
            times(grids, square, rest)
        else:
            np.subtract(grids, times(times(grids, right), right.T, rest), out=rest)
        down = inner(left, rest)
        for rows in row_blocks(values.shape[1:]):
            rest[:, rows] -= times(left[rows], down)

    each(shrink, grid_blocks(values.shape))
    return result


def projections(stack: Array, left: Array, right: Array) -> Projections:
    """Return L′Z, ZR and L′ZR for each grid Z."""
    down = np.empty((len(stack), left.shape[1], len(right)))
    across = np.empty((len(stack), len(left), right.shape[1]))

    def project(block: slice) -> None:
        times(stack[block], right, across[block])
        down[block] = inner(left, stack[block])

    each(project, grid_blocks(stack.shape))
    return down, across, times(down, right)


def gram_net_of_factors(values: Array, gram: Array, left: Array, right: Array) -> Array:
    """Return the cross products of `shrink_both_ways`, for orthogonal columns, from `gram`.

    It forms no grid, but loses the digits of whatever share the factors remove.
    """
    # A column of squared length w leaves (1 − w)² = 1 − w (2 − w) of its direction's variance.
    left, right = (root * np.sqrt(1 + slack_of(root)) for root in (left, right))
    down, across, both = map(cross_products, projections(values, left, right))
    return gram - down - across + both


def project_out(
    values: Array, loadings: Array, factors: Array, effects: str, weights: Array | None = None
) -> Array:
    """Remove additive effects, any loadings on `factors`, and any factors on `loadings`.

    A cell of weight zero takes no part in the fit; its result is its value minus the prediction.
    """
    per_entity, per_period = EFFECTS[effects]
    left = orthonormal(with_constant(loadings) if per_period else loadings)
    right = orthonormal(with_constant(factors) if per_entity else factors)
    grids = values.reshape(-1, *values.shape[-2:])
    if weights is None:
        return shrink_both_ways(grids, left, right).reshape(values.shape)
    if per_entity or per_period:  # keeps a large level from swamping the tolerance
        grids = grids - (grids * weights).sum(axis=(1, 2), keepdims=True) / weights.sum()
    return TwoWayRegression(left, right, weights)(grids, EXACT)[0].reshape(values.shape)
