"""Keep the smooth directions along which some variable stands out from its noise."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, PanelArrays, thin_product
from ..factors.projection import demean
from ..factors.svd import leading_svd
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
    grids += [(each.centred, each.floor) for each in exogenous_variables(data, 0) if each.floor > 0]
    signals = [_signal(grid, say, entity, time) for grid, say in grids]
    left, right = (np.hstack(side) for side in zip(*signals, strict=True))
    gains = _side_gains(data.shape)
    return _ridge_on(gains[0] * left, entity), _ridge_on(gains[1] * right, time)


def _side_gains(shape: tuple[int, int]) -> Array:
    """A direction costs 1/n of the data, so the longer side can afford to remove weaker ones."""
    return np.array(shape) / min(shape)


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


def _ridge_on(root: Array, basis: RidgeBasis) -> RidgeBasis:
    """Return K(K + I)⁻¹ for K = root root′, written in `basis`."""
    if root.shape[1] == 0:
        return RidgeBasis(basis.vectors[:, :0], basis.weights[:0])
    spectrum = leading_svd(root, min(root.shape))
    return RidgeBasis(basis.vectors @ spectrum.left, spectrum.squares / (1 + spectrum.squares))
