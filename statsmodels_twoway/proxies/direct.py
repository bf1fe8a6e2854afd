"""Proxies that need no first step: means, pseudo-distances, and the user's own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.grids import Array
from ..messages import track
from ..moment.data import PanelArrays
from ..moment.parts import Coordinates, Distances, Proxies, check_dense

LIMIT = 1500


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


@dataclass(frozen=True, eq=False)
class ObservedProxy:
    """Observed characteristics of entities and of periods.

    Parameters
    ----------
    entity, time : str, list of str, Series, DataFrame or array_like
        Names of columns of the data that are constant within entity (period); or a pandas object
        indexed by the entity (period) labels or by the data's own rows; or an array with one row
        per entity (period) in sorted order.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import ObservedProxy
    >>> from statsmodels_twoway.simulation import simulate
    >>> draw = simulate()
    >>> proxy = ObservedProxy(draw.entity_effects, draw.time_effects)
    >>> model = twf.twoway("y ~ x", draw.data, proxy=proxy)
    """

    entity: Any
    time: Any

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        """Return the proxies. The model has already put them in the order of the grid."""
        return Proxies(
            Coordinates(np.asarray(self.entity)[data.entities]),
            Coordinates(np.asarray(self.time)[data.periods]),
        )


def on_grid(proxy: Any, per_label: Callable[[Any, int], Array]) -> Any:
    """Put observed proxies in the order of the grid; return any other proxy as it is."""
    if isinstance(proxy, ObservedProxy):
        return ObservedProxy(per_label(proxy.entity, 0), per_label(proxy.time, 1))
    return proxy
