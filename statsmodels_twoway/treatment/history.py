"""What entities' untreated histories tell: forecasts from their own past, and who is alike."""

from __future__ import annotations

import numpy as np

from .._arrays import Array
from .._geometry import Coordinates
from ..default import constants
from ..default.matern import ridge_basis
from ..default.proxies import weighted_directions
from ..factors.projection import demean
from ..factors.rank import generous_rank
from ..factors.svd import leading_svd

# Kinds of noise over time, from white to smooth: the autocorrelation of its level, that of its
# changes, and the share of those changes that is white noise. The data chooses among them.
NOISES = [
    (0.0, 0.0, 0.0),
    *((level, 0.0, 0.0) for level in (0.6, 0.85, 0.95, 1.0)),
    *((level, 0.0, white) for level, white in ((0.85, 0.7), (1.0, 0.6), (1.0, 0.9), (1.0, 0.97))),
    *((1.0, change, white) for change, white in ((0.35, 0.0), (0.6, 0.0), (0.85, 0.2))),
]
_MOST_FEATURES = 40


def own_forecasts(history: Array, targets: Array) -> Array:
    """Return the best weights on the `history` for each of the `targets`, both calendar steps.

    The result has a matrix for each of `NOISES`. Its columns sum to one, since an entity's level
    is unknown: this is ordinary kriging.
    """
    distances = np.abs(history[:, None] - np.append(history, targets)).astype(float)
    size = len(history)
    system = np.ones((len(NOISES), size + 1, size + 1 + len(targets)))
    system[:, size, size] = 0.0
    for equations, noise in zip(system, NOISES, strict=True):
        spread = _variogram(distances, *noise)
        equations[:size, :size], equations[:size, size + 1 :] = spread[:, :size], spread[:, size:]
    return np.linalg.solve(system[:, :, : size + 1], system[:, :, size + 1 :])[:, :size]


def _variogram(distances: Array, level: float, change: float, white: float) -> Array:
    """Return the variance of the noise's change over each distance, relative to one step."""
    if level < 1:
        slow = (1 - level**distances) / (1 - level)
    else:
        slow = (distances * (1 + change) - 2 * change * (1 - change**distances) / (1 - change)) / (
            1 - change
        )
    return (1 - white) * slow + white * (distances > 0)


def likeness(history: Array) -> list[Array]:
    """Return the features of three kernels between the rows of a complete grid.

    Two are linear in the rows, without and with their means: those serve a factor model. The
    third is the default's Matérn kernel on its proxies, which serves a nonlinear g.
    """
    centred, rank = demean(history), generous_rank(history.shape)
    spectrum = leading_svd(centred, min(*history.shape, _MOST_FEATURES))
    linear = spectrum.left * np.sqrt(spectrum.squares[: spectrum.left.shape[1]])
    means = (history.mean(axis=1) - history.mean()) * np.sqrt(history.shape[1])
    curved = np.empty((len(history), 0))
    if rank:
        points = Coordinates(weighted_directions(history, spectrum, rank, 0), weighted=True)
        df = min(len(history) / 2, _MOST_FEATURES / constants.DIRECTIONS_PER_DF)
        basis = ridge_basis(points, df, constants.LENGTH_SCALE)
        curved = basis.vectors * np.sqrt(basis.weights / np.maximum(1 - basis.weights, 1e-6))
    return [linear, np.column_stack([means, linear]), curved]


def noise_scales(history: Array) -> Array:
    """Return each row's relative noise, from its changes, shrunk halfway to the typical row's."""
    if history.shape[1] < 2:
        return np.ones(len(history))
    changes = np.diff(history, axis=1)
    variances = np.mean((changes - np.median(changes, axis=0)) ** 2, axis=1)
    return np.sqrt(1 + variances / (np.median(variances) or variances.mean() or 1.0))
