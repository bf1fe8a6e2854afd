"""What Y − Xβ may teach the weights: its clear factors always, and the rest unless it is skewed.

Weights that follow the noise's own singular vectors remove its largest cells. If the noise is
symmetric, that costs only precision. If it is skewed, as with rare events, those cells carry the
effect of X, and β̂ loses it: the bias is a multiple of E[X̌ε³].
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.grids import Array, observed
from ..linalg.products import gram_of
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
    mean_clarity : pair of float
        The same for the entities' means, and for the periods'.
    skewness : float
        That of the noise, which is what the clear factors leave.
    """

    spectrum: Spectrum
    means: tuple[Array, Array]
    clarity: Array
    mean_clarity: tuple[float, float]
    skewness: float

    @property
    def trust(self) -> float:
        """The weight of whatever is not a clear factor: 1 under symmetric noise."""
        return 1 / (1 + (self.skewness / TUNING.tolerated_skewness) ** 4)

    def weights(self, axis: int) -> Array:
        """Return the weight of one side's means, and then that of each direction."""
        clarity = np.append(self.mean_clarity[axis], self.clarity)
        return clarity + (1 - clarity) * self.trust


def outcome_factors(
    grid: Array, mask: Array | None, rank: int, start: Spectrum | None = None
) -> OutcomeFactors:
    """Decompose Y − Xβ, with its holes filled, and judge its first `rank` directions."""
    centred, means = demean(grid), side_means(grid)
    spectrum = leading_svd(centred, rank + 1, start)
    clarity = _clarity_of_directions(centred, spectrum, rank)
    centred -= spectrum.rebuild(clarity * np.sqrt(spectrum.squares[:rank]))
    noise = observed(centred, mask)
    counts = np.full(len(noise), noise.shape[1]) if mask is None else mask.sum(axis=1)
    squares = np.einsum("it,it->i", noise, noise) + 1e-12 * spectrum.total / len(noise) + 1e-200
    # Means are one more direction. They are clear once they show twice the noise's own spread.
    sizes = np.array([side.var() * grid.size / len(side) for side in means])
    entity, period = _clarity(sizes, 4 * squares.sum() / counts.sum())
    skewness = _skewness(noise, squares, counts)
    return OutcomeFactors(spectrum, means, clarity, (entity, period), skewness)


def _skewness(noise: Array, squares: Array, counts: Array) -> float:
    """Return the skewness, once each loud entity is scaled down to the mean variance.

    One entity with a history of its own, or one mistyped cell, then cannot make the noise skewed.
    Each entity has a sum of `squares` over its `counts` of cells.
    """
    variances = squares / np.maximum(counts, 1)
    usual = (variances.sum() - variances.max()) / (len(variances) - 1) + 1e-12 * variances.max()
    scaled = noise / np.sqrt(np.maximum(variances, usual))[:, None]
    powers = scaled * scaled
    return float(np.vdot(powers, scaled) * counts.sum() ** 0.5 / (powers.sum() ** 1.5 + 1e-300))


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
    made = np.array([gram_of(rows), gram_of(columns)]) * squares  # by each direction, of each sum
    for r in range(rank):
        sides = sums[:, r] - made[:, r] @ clarity
        others = np.maximum(sides - made[:, r, r], 0.0)
        clarity[r] = _clarity(squares[r], sides.sum() + 2 * np.sqrt(others.prod()))
    return clarity


def _clarity(squares: Array, edges: Array) -> Array:
    """Rise from 0 at the edge of the noise to 1 at `clear_factor` times that."""
    return np.clip((squares / (edges + 1e-300) - 1) / (TUNING.clear_factor - 1), 0.0, 1.0)
