"""Entity and period means of every variable, the proxies of Beyhum and Mugnier."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimation.data import PanelArrays
from ..estimation.geometry import Coordinates, Proxies
from ..linalg.grids import Array


@dataclass(frozen=True)
class MomentProxy:
    """The means of Y and of each X over periods, and over entities.

    They work only if those means tell the latent effects apart.

    Parameters
    ----------
    standardize : bool, default True
        Make the means unit-free. If False they keep the variables' own units, as in the code
        of Beyhum and Mugnier, and results then depend on those units.

    References
    ----------
    Beyhum and Mugnier, Inference after discretizing unobserved heterogeneity.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import MomentProxy
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, proxy=MomentProxy())
    """

    standardize: bool = True

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        """Return the proxies."""
        return Proxies(self._means(data.values, over=2), self._means(data.values, over=1))

    def _means(self, values: Array, over: int) -> Coordinates:
        means = values.mean(axis=over).T
        within = values.var(axis=over).mean(axis=1)
        units = np.where(within > 0, within, 1.0) if self.standardize else np.ones(len(values))
        return Coordinates(
            means / np.sqrt(units),
            ["y mean", *(f"x{number} mean" for number in range(1, len(values)))],
            weighted=not self.standardize,
            noise=float((within / units).sum()) / values.shape[over],
        )
