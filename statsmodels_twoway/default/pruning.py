"""Keep the smooth directions along which some variable stands out from its noise."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, PanelArrays, thin_product
from .._parallel import each
from ..factors.projection import demean
from ..factors.svd import Spectrum, leading_svd
from . import constants
from .exogenous import exogenous_variables
from .matern import RidgeBasis

_MOST_DIRECTIONS = 48  # per variable, for speed


def prune(entity: RidgeBasis, time: RidgeBasis, data: PanelArrays) -> tuple[RidgeBasis, RidgeBasis]:
    """Return the weights K(K + I)⁻¹ of each side, with K the signal-to-noise ratio of its smooth
    directions, summed over the outcome of `data` and the exogenous variables.
    """
    if not (entity.weights.any() and time.weights.any()):
        return entity, time
    grids = [(demean(data.y), 1.0)]
    grids += [(x.centred, x.floor) for x in exogenous_variables(data, 0) if x.floor > 0]
    signals = each(lambda source: _signal(source[0], source[1], entity, time), grids)
    roots = (np.hstack(side) for side in zip(*signals, strict=True))
    left, right = map(_kernel, roots, _side_gains(data.shape))
    boost = _boost_for_holes(left.squares, right.squares, data)
    return _ridge_on(left, boost, entity), _ridge_on(right, boost, time)


def _side_gains(shape: tuple[int, int]) -> Array:
    """A direction costs 1/n of the data, so the longer side can afford to remove weaker ones."""
    return np.array(shape) / min(shape)


def _boost_for_holes(entity: Array, time: Array, data: PanelArrays) -> float:
    """Return what multiplies K, given its eigenvalues on the two sides.

    With a share p of the cells observed, a weak direction shows only p of its signal-to-noise
    ratio, and a fit on those cells gives its penalty 1/p times the weight. So 1/p² removes it as on
    a full grid. A small panel gets less, so as to keep the share of its degrees of freedom that
    a full one keeps.
    """
    if (density := data.density) == 1:
        return 1.0
    boosts = np.geomspace(1, density**-2, 16)
    first, second = (
        (1 + (1 - 1 / (1 + density * np.outer(boosts, ratios))).sum(axis=1)) / (density * size)
        for ratios, size in zip((entity, time), data.shape, strict=True)
    )
    spent = first + second - density * first * second
    return float(np.interp(1 - (1 - constants.MOST_DF_SHARE) ** 2, spent, boosts))


def _signal(grid: Array, say: float, entity: RidgeBasis, time: RidgeBasis) -> tuple[Array, Array]:
    """Return square roots of one variable's share of the two kernels, in the ridge bases."""
    down, across = entity.vectors.T @ grid, thin_product(grid, time.vectors)
    core = down @ time.vectors
    total = float(np.vdot(grid, grid))
    rough = (  # the sum of squares of (I − W₁) Z (I − W₂)
        total
        - entity.removed @ np.einsum("rt,rt->r", down, down)
        - time.removed @ np.einsum("ir,ir->r", across, across)
        + entity.removed @ (core * core) @ time.removed
    )
    variance = max(rough, 1e-12 * total, 1e-300) / (entity.residual_df * time.residual_df)
    edge = variance * (np.sqrt(entity.weights.sum()) + np.sqrt(time.weights.sum())) ** 2

    left, right = np.sqrt(entity.weights)[:, None], np.sqrt(time.weights)[:, None]
    spectrum = leading_svd(left * core * right.T, _MOST_DIRECTIONS)
    # Subtracting the cut-off lets a direction fade in, so the estimate is continuous in the data.
    excess = spectrum.squares[:_MOST_DIRECTIONS] / edge - constants.WEAKEST_SIGNAL
    kept = excess > 0
    gains = say * np.sqrt(excess[kept])
    return left * spectrum.left[:, kept] * gains, right * spectrum.right[:, kept] * gains


def _kernel(root: Array, gain: float) -> Spectrum:
    """Decompose K = gain² root root′."""
    if root.shape[1] == 0:
        return Spectrum(root, np.empty(0), np.empty((0, 0)), 0.0)
    return leading_svd(gain * root, min(root.shape))


def _ridge_on(kernel: Spectrum, boost: float, basis: RidgeBasis) -> RidgeBasis:
    """Return K(K + I)⁻¹ for a `kernel` that is written in `basis`."""
    ratios = boost * kernel.squares
    return RidgeBasis(basis.vectors @ kernel.left, ratios / (1 + ratios))
