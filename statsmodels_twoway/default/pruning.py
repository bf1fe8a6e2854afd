"""Keep the smooth directions along which some variable stands out from its noise."""

from __future__ import annotations

import numpy as np

from .._arrays import Array, PanelArrays, thin_product
from .._parallel import each
from ..factors.projection import demean
from . import constants
from .exogenous import exogenous_variables
from .matern import RidgeBasis


def prune(entity: RidgeBasis, time: RidgeBasis, data: PanelArrays) -> tuple[Array, Array]:
    """Return a root of each side's weights K(K + I)⁻¹, with K the signal-to-noise ratio of its
    smooth directions, summed over the outcome of `data` and the exogenous variables.
    """
    if not (entity.weights.any() and time.weights.any()):
        return entity.root, time.root
    grids = [(demean(data.y), 1.0)]
    grids += [(x.centred, x.floor) for x in exogenous_variables(data, 0) if x.floor > 0]
    cores = np.array(each(lambda source: source[1] * _smooth_part(source[0], entity, time), grids))
    cutoff = constants.WEAKEST_SIGNAL * sum(say**2 for _, say in grids)
    gains = _side_gains(data.shape)
    sides = (cores, entity, time, gains[0]), (cores.swapaxes(1, 2), time, entity, gains[1])
    (first, left), (second, right) = each(lambda side: _kernel(cutoff, *side), sides)
    boost = _boost_for_holes(first, second, data)
    return _ridge_on(entity, boost * first, left), _ridge_on(time, boost * second, right)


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


def _smooth_part(grid: Array, entity: RidgeBasis, time: RidgeBasis) -> Array:
    """Return a variable in the two ridge bases, in units of what its noise alone could reach."""
    down, across = entity.vectors.T @ grid, _squares_along(grid, time.vectors)
    core = down @ time.vectors
    total = float(np.vdot(grid, grid))
    rough = (  # the sum of squares of (I − W₁) Z (I − W₂)
        total
        - entity.removed @ np.einsum("rt,rt->r", down, down)
        - time.removed @ across
        + entity.removed @ (core * core) @ time.removed
    )
    variance = max(rough, 1e-12 * total, 1e-300) / (entity.residual_df * time.residual_df)
    return core / (
        np.sqrt(variance) * (np.sqrt(entity.weights.sum()) + np.sqrt(time.weights.sum()))
    )


def _squares_along(grid: Array, vectors: Array) -> Array:
    """Return the squared length of each column of ``grid @ vectors``."""
    if 2 * vectors.shape[1] > len(vectors):
        return np.einsum("tr,tr->r", grid.T @ grid @ vectors, vectors)
    across = thin_product(grid, vectors)
    return np.einsum("ir,ir->r", across, across)


def _kernel(
    cutoff: float, cores: Array, own: RidgeBasis, other: RidgeBasis, gain: float
) -> tuple[Array, Array]:
    """Return the positive eigenvalues of K, and their vectors in the side's `own` basis."""
    root = np.hstack(list(cores * own.weights[:, None] * np.sqrt(other.weights)))
    # Subtracting the cut-off lets a direction fade in, so the estimate is continuous in the data.
    ratios, vectors = np.linalg.eigh(root @ root.T - np.diag(cutoff * own.weights))
    kept = ratios > 1e-14 * np.abs(ratios).max()
    return gain**2 * ratios[kept], vectors[:, kept]


def _ridge_on(basis: RidgeBasis, ratios: Array, vectors: Array) -> Array:
    """Return a root of K(K + I)⁻¹, given K's eigenvalues, and its eigenvectors in `basis`."""
    return basis.reweighted(vectors * np.sqrt(ratios / (1 + ratios)))
