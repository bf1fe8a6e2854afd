"""Step 4: keep the smooth directions along which some variable stands out from its noise."""

from __future__ import annotations

import math

import numpy as np

from ..estimation.data import PanelArrays
from ..linalg.grids import Array
from ..tuning import TUNING
from .matern import RidgeBasis
from .outcome import OutcomeFactors
from .regressors import Regressors


def pruned_roots(
    entity: RidgeBasis,
    time: RidgeBasis,
    data: PanelArrays,
    regressors: Regressors,
    errors: Array,
    outcome: OutcomeFactors,
) -> tuple[Array, Array]:
    """Return a root of each side's weights K(K + I)⁻¹.

    K is the signal-to-noise ratio of the side's smooth directions, summed over the `errors` Y − Xβ
    and the exogenous variables. Each of those counts in proportion to its noise floor, and all of
    Y − Xβ but its clear factors in proportion to the trust in it.
    """
    grids = [(errors, None)]
    grids += [(x.centred, x.spectrum.gram) for x in regressors.noisy]  # type: ignore[misc]
    floors = np.array([outcome.trust, *(x.floor for x in regressors.noisy)])
    found = [_smooth_part(entity, time, grid, gram) for grid, gram in grids]
    cores, edges = map(np.array, zip(*found, strict=True))
    cores *= floors[:, None, None]
    cores[0] += (1 - outcome.trust) * _clear_part(entity, time, outcome)
    smooth_parts, cutoff = cores / edges[:, None, None], TUNING.weakest_signal * (floors @ floors)
    gains = _side_gains(data.shape)
    first, left = _signal_to_noise(cutoff, smooth_parts, entity, time, gains[0])
    second, right = _signal_to_noise(cutoff, smooth_parts.swapaxes(1, 2), time, entity, gains[1])
    boost = _boost_for_holes(first, second, data)
    return _ridge_on(entity, boost * first, left), _ridge_on(time, boost * second, right)


def _side_gains(shape: tuple[int, int]) -> Array:
    """Return each side's length over the shorter one's. Its square multiplies that side's K.

    Removing a direction costs 1/n of the data, so the longer side can afford weaker ones.
    """
    return np.array(shape) / min(shape)


def _boost_for_holes(entity: Array, time: Array, data: PanelArrays) -> float:
    """Return the factor by which holes raise K, given its eigenvalues on the two sides.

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
    return float(np.interp(1 - (1 - TUNING.most_df_share) ** 2, spent, boosts))


def _smooth_part(
    entity: RidgeBasis, time: RidgeBasis, grid: Array, gram: Array | None
) -> tuple[Array, float]:
    """Return a variable in the two ridge bases, and the singular value that its noise could reach.

    `gram` holds the inner products on its short side, if they are known.
    """
    if len(grid) < grid.shape[1]:
        core, edge = _smooth_part(time, entity, grid.T, gram)
        return core.T, edge
    if gram is None and 2 * time.vectors.shape[1] > len(time.vectors):
        gram = grid.T @ grid
    if gram is None:
        across = grid @ time.vectors
        total, squares = np.linalg.norm(grid) ** 2, np.einsum("ir,ir->r", across, across)
    else:
        total, squares = gram.trace(), np.einsum("tr,tr->r", gram @ time.vectors, time.vectors)
    down = entity.vectors.T @ grid
    core = down @ time.vectors
    rough = (  # the sum of squares of (I − W₁) Z (I − W₂)
        total
        - entity.removed @ np.einsum("rt,rt->r", down, down)
        - time.removed @ squares
        + entity.removed @ (core * core) @ time.removed
    )
    variance = max(rough, 1e-12 * total, 1e-300) / (entity.residual_df * time.residual_df)
    return core, math.sqrt(variance) * (math.sqrt(entity.trace) + math.sqrt(time.trace))


def _clear_part(entity: RidgeBasis, time: RidgeBasis, outcome: OutcomeFactors) -> Array:
    """Return the clear factors of Y − Xβ in the two ridge bases."""
    spectrum, clear = outcome.spectrum, np.flatnonzero(outcome.clarity)
    sizes = outcome.clarity[clear] * np.sqrt(spectrum.squares[clear])
    loadings = entity.vectors.T @ spectrum.left[:, clear]
    return loadings * sizes @ (spectrum.right[:, clear].T @ time.vectors)


def _signal_to_noise(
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
