"""What a proxy hands to a smoother: which entities are alike, and which periods."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from scipy.spatial.distance import cdist

from ..linalg.grids import Array
from .data import PanelArrays


@dataclass(frozen=True)
class Coordinates:
    """A point for each entity, or for each period.

    Parameters
    ----------
    values : array_like of shape (n,) or (n, d)
        The points.
    names : sequence of str, optional
        A name for each column.
    weighted : bool, default False
        Whether the spreads of the columns say how much each matters. If not, every column is
        scaled to unit variance.
    noise : float, optional
        The mean squared length of the error in a point. k-means stops splitting there.
    factors : ndarray of shape (n, R), optional
        The first-step factors on this side, for a smoother that starts by projecting them out.
    """

    values: Array
    names: Sequence[str] | None = None
    weighted: bool = False
    noise: float | None = None
    factors: Array | None = None

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not np.isfinite(values).all():
            raise ValueError("Proxies must be a finite array with one row per entity or period.")
        object.__setattr__(self, "values", values)

    def __len__(self) -> int:
        return len(self.values)

    def standardized(self) -> Array:
        """Return the points centred and unit-free, without their constant columns."""
        means = np.ones(len(self)) @ self.values / len(self)
        centred = self.values - means
        spread = np.sqrt(np.einsum("id,id->d", centred, centred) / len(self))
        varies = spread > 1e-13 * np.abs(means)
        return centred[:, varies] / (spread.max(initial=0.0) if self.weighted else spread[varies])

    def distances(self) -> Array:
        """Return the Euclidean distances between the standardised points."""
        points = self.standardized()
        return cdist(points, points)

    def take(self, positions: Array) -> Coordinates:
        """Keep some of the points."""
        factors = None if self.factors is None else self.factors[positions]
        return replace(self, values=self.values[positions], factors=factors)


@dataclass(frozen=True)
class Distances:
    """A distance between each two entities, or each two periods.

    Parameters
    ----------
    values : array_like of shape (n, n)
        Symmetric, with a zero diagonal, in the units that a bandwidth is to have.
    """

    values: Array

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        square = values.ndim == 2 and values.shape[0] == values.shape[1]
        if not (square and np.isfinite(values).all() and np.allclose(values, values.T)):
            raise ValueError("Distances must be a finite, square and symmetric array.")
        object.__setattr__(self, "values", values)

    def __len__(self) -> int:
        return len(self.values)

    def distances(self) -> Array:
        """Return the distances."""
        return self.values

    def take(self, positions: Array) -> Distances:
        """Keep some of the points."""
        return Distances(self.values[np.ix_(positions, positions)])


Geometry = Coordinates | Distances


@dataclass(frozen=True)
class Proxies:
    """The proxies of both sides of a panel.

    Parameters
    ----------
    entity, time : Coordinates, Distances or array_like
        A plain array is read as coordinates.
    params : ndarray, optional
        The β behind the proxies, if they come from Y − Xβ.
    tuning : dict, optional
        What the proxy chose; shown in the summary.
    converged : bool, default True
        False if the proxy's own iteration did not settle.

    """

    entity: Geometry
    time: Geometry
    params: Array | None = None
    tuning: dict[str, Any] = field(default_factory=dict)
    converged: bool = True

    def __post_init__(self) -> None:
        for side in ("entity", "time"):
            if not isinstance(getattr(self, side), Geometry):
                object.__setattr__(self, side, Coordinates(getattr(self, side)))

    def take(self, positions: Array, axis: int) -> Proxies:
        """Keep some entities (axis 0) or some periods (axis 1)."""
        entity = self.entity if axis else self.entity.take(positions)
        time = self.time.take(positions) if axis else self.time
        return Proxies(entity, time, self.params, self.tuning, self.converged)


def need_coordinates(geometry: Geometry, smoother: str) -> Coordinates:
    """Refuse bare distances for a smoother that works on coordinates."""
    if isinstance(geometry, Distances):
        raise ValueError(
            f"The {smoother} smoother needs coordinates, and this proxy gives only distances. "
            "Distances work with smoother='ridge', 'kernel' or 'pairs'; this smoother works with "
            "proxy='eigenfunction', 'moments' or an ObservedProxy."
        )
    return geometry


class Proxy(Protocol):
    """Anything with this method can be passed as ``proxy=``."""

    def fit(self, data: PanelArrays, params: Array | None) -> Proxies:
        """Return the proxies of the entities and periods of `data`.

        `params` is None on the first pass, and the current estimate of β on a refresh.
        """
