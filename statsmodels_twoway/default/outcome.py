"""What Y − Xβ may teach the weights: its clear factors always, and the rest unless it is skewed.

Weights that follow the noise's own singular vectors remove its largest cells. If the noise is
symmetric, that costs only precision. If it is skewed, as with rare events, those cells carry the
effect of X, and β̂ loses it: the bias is a multiple of E[X̌ε³].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.grids import Array, observed
from ..linalg.projection import demean
from ..linalg.svd import Spectrum, leading_svd
from ..tuning import TUNING
from .regressors import side_means


@dataclass(frozen=True)
class OutcomeFactors:
    """The leading directions of Y − Xβ, and how far each can be trusted.

    Attributes
    ----------
    means : pair of ndarray
        Its mean in each entity, and in each period.
    clarity : ndarray of shape (R₁,)
        From 0 for a direction that a few large cells could make, to 1 for a clear factor.
    skewness : float
        That of the noise, which is what the clear factors leave.
    """

    spectrum: Spectrum
    means: tuple[Array, Array]
    clarity: Array
    skewness: float

    @property
    def trust(self) -> float:
        """The weight of whatever is not a clear factor: 1 under symmetric noise."""
        return 1 / (1 + (self.skewness / TUNING.tolerated_skewness) ** 4)

    @property
    def weights(self) -> Array:
        """The weight of the means, which count as the clearest factor, and of each direction."""
        clarity = np.append(self.clarity.max(initial=0.0), self.clarity)
        return clarity + (1 - clarity) * self.trust


def outcome_factors(grid: Array, mask: Array | None, rank: int) -> OutcomeFactors:
    """Decompose Y − Xβ, with its holes filled, and judge its first `rank` directions."""
    centred, means = demean(grid), side_means(grid)
    spectrum = leading_svd(centred, rank + 1)
    clarity = _clarity_of_directions(centred, spectrum, rank)
    centred -= spectrum.rebuild(clarity * np.sqrt(spectrum.squares[:rank]))
    return OutcomeFactors(spectrum, means, clarity, _skewness(centred, mask, spectrum.total))


def _skewness(noise: Array, mask: Array | None, total: float) -> float:
    """Return the skewness, once each loud entity is scaled down to the others' mean variance.

    One entity with a history of its own, or one mistyped cell, then cannot make the noise skewed.
    Nor can the rounding error that factors leave of a grid whose sum of squares was `total`.
    """
    noise = observed(noise, mask)
    counts = np.full(len(noise), noise.shape[1]) if mask is None else mask.sum(axis=1)
    variances = np.einsum("it,it->i", noise, noise) / np.maximum(counts, 1)
    if variances @ counts <= 1e-12 * total:
        return 0.0
    usual = np.sort(variances)[:-1].mean() + 1e-12 * variances.max()
    noise = noise / np.sqrt(np.maximum(variances, usual))[:, None]
    squares = noise * noise
    return float(np.vdot(squares, noise) * counts.sum() ** 0.5 / squares.sum() ** 1.5)


def _clarity_of_directions(centred: Array, spectrum: Spectrum, rank: int) -> Array:
    """Compare each singular value with what noise could reach where its vectors lie.

    The largest singular value of independent noise is about the length of a row plus that of a
    column, however unequal the variances (Bandeira and van Handel 2016). So the edge is (√A + √B)²,
    where A and B are the sums of squares of the rows and of the columns, averaged with the squared
    singular vectors, and net of the stronger clear factors. A and B count the direction itself, so
    that one large row or column can never pass. Their cross term does not.
    """
    squares, clarity = spectrum.squares[:rank], np.zeros(rank)
    rows, columns = spectrum.left[:, :rank] ** 2, spectrum.right[:, :rank] ** 2
    sums = np.array(
        [
            np.einsum("it,it->i", centred, centred) @ rows,
            np.einsum("it,it->t", centred, centred) @ columns,
        ]
    )
    made = (
        np.array([rows.T @ rows, columns.T @ columns]) * squares
    )  # by each direction, of each sum
    for r in range(rank):
        sides = sums[:, r] - made[:, r] @ clarity
        others = np.maximum(sides - made[:, r, r], 0.0)
        ratio = squares[r] / (sides.sum() + 2 * np.sqrt(others.prod()) + 1e-300)
        clarity[r] = min(max((ratio - 1) / (TUNING.clear_factor - 1), 0.0), 1.0)
    return clarity
