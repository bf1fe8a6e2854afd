"""The pseudo-distance of Zhang, Levina and Zhu (2017), on the outcome and each regressor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimation.data import PanelArrays
from ..estimation.geometry import Distances, Proxies
from ..linalg.grids import Array
from ..messages import track
from ..smoothers.base import check_dense

LIMIT = 1500


@dataclass(frozen=True)
class PseudoDistanceProxy:
    """dᵢⱼ = max over k ∉ {i, j} of ``|⟨Zₖ, Zᵢ − Zⱼ⟩| / T``, and likewise between periods.

    Each variable Z is centred, its distances are divided by their standard deviation, and the
    result is their root mean square over the variables.
    The work grows with the cube of N and of T, so each is limited to 1,500.

    Zᵢ is entity i's path of a variable.

    References
    ----------
    Zhang, Levina and Zhu (2017), Estimating network edge probabilities by neighbourhood smoothing,
    Biometrika.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import PseudoDistanceProxy
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, proxy=PseudoDistanceProxy())
    """

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        """Return the distances."""
        check_dense(max(data.shape), "The pseudo-distance", LIMIT)
        entity, time = (np.zeros((size, size)) for size in data.shape)
        for grid in track(data.values, "pseudo-distances"):
            centred = grid - grid.mean()
            for total, side in ((entity, centred), (time, centred.T)):
                distances = pseudo_distance(side)
                total += distances**2 / ((distances.var() or 1.0) * len(data.values))
        return Proxies(Distances(np.sqrt(entity)), Distances(np.sqrt(time)))


def pseudo_distance(grid: Array) -> Array:
    """Return the Chebyshev distances between rows of the Gram matrix, without its diagonal."""
    gram = grid @ grid.T / grid.shape[1]
    np.fill_diagonal(gram, np.nan)  # fmax passes over NaN, which leaves out k = i and k = j
    upper = np.zeros_like(gram)
    for row in range(len(gram) - 1):
        gaps = gram[row + 1 :] - gram[row]
        upper[row, row + 1 :] = np.fmax.reduce(np.abs(gaps, out=gaps), axis=1)
    return upper + upper.T
