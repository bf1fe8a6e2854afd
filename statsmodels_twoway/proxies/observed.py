"""Proxies that the user supplies; with the true latent effects, the paper's oracle."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimation.data import PanelArrays
from ..estimation.geometry import Coordinates, Proxies
from ..linalg.grids import Array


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
