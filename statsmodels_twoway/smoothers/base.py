"""What the smoothers share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..linalg.decompositions import leading_svd
from ..linalg.grids import Array
from ..linalg.projection import demean
from ..messages import check_positive
from ..moment.data import PanelArrays
from ..moment.parts import Geometry, Operator, Proxies
from ..tuning import TUNING


class SideBySide(ABC):
    """A smoother that treats entities and periods apart, and alike."""

    def fit(self, proxies: Proxies, data: PanelArrays) -> tuple[Operator, Operator]:
        """Return the weights over entities and over periods."""
        return self.side_weights(proxies.entity, data, 0), self.side_weights(proxies.time, data, 1)

    @abstractmethod
    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        """Return the weights over entities (axis 0) or periods (axis 1)."""


def for_axis(setting: Any, axis: int) -> Any:
    """Pick from an (entity, time) pair; a single setting serves both."""
    return setting[axis] if isinstance(setting, tuple | list) else setting


def both_axes(argument: str, setting: Any) -> list[Any]:
    """Return the settings given for the two sides, leaving out None."""
    if isinstance(setting, tuple | list) and len(setting) != 2:
        raise ValueError(f"{argument} takes one value or an (entity, time) pair, not {setting!r}.")
    return [value for axis in (0, 1) if (value := for_axis(setting, axis)) is not None]


def check_sizes(argument: str, setting: Any) -> None:
    """Refuse anything but None, a positive number or a pair of them."""
    for value in both_axes(argument, setting):
        check_positive(argument, value)


def usual_df(size: int) -> float:
    """Return the degrees of freedom that a smoother spends unless it is told otherwise."""
    return min(TUNING.other_df_per_root * size**0.5, size / TUNING.other_df_per_root)


def tuning_targets(data: PanelArrays, axis: int) -> Array:
    """Return what tuning tries to predict: all variables, unit-free, one row per point."""
    grids = demean(data.values)
    sizes = np.linalg.norm(grids, axis=(1, 2), keepdims=True)
    grids /= np.where(sizes > 0, sizes, 1.0)
    targets = np.hstack(list(grids if axis == 0 else grids.transpose(0, 2, 1)))
    if targets.shape[1] <= len(targets):
        return targets
    spectrum = leading_svd(targets, len(targets))  # the same inner products in fewer columns
    return spectrum.left * np.sqrt(spectrum.squares)
