"""Step 3: kernel ridge regression on the proxies, with a budget of degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass

from ..estimation.data import PanelArrays
from ..estimation.geometry import Proxies
from ..linalg.threads import parallel_map
from ..tuning import TUNING
from .landmarks import Landmarks
from .matern import RidgeBasis, choose_landmarks, ridge_basis
from .warm_start import COLD, WarmStart


@dataclass(frozen=True)
class RidgeOptions:
    """The arguments of `RidgeSmoother`."""

    flexibility: float = 1.0
    df: float | tuple[float, float] | None = None
    length_scale: float = TUNING.length_scale
    prune: bool = True


def ridge_bases(
    proxies: Proxies, data: PanelArrays, options: RidgeOptions, warm: WarmStart = COLD
) -> list[RidgeBasis]:
    """Return the ridge weights over entities and over periods, each in its eigenbasis."""
    landmarks = warm.landmarks_on(data) or side_landmarks(proxies, data, options)

    def basis(axis: int) -> RidgeBasis:
        geometry, df = (proxies.entity, proxies.time)[axis], budget(data, axis, options)
        return ridge_basis(geometry, df, options.length_scale, landmarks[axis])

    return parallel_map(basis, (0, 1))


def side_landmarks(
    proxies: Proxies, data: PanelArrays, options: RidgeOptions, extra: bool = True
) -> list[Landmarks | None]:
    """Choose each side's landmarks; None for a side that is short enough for the exact kernel."""
    sides = enumerate((proxies.entity, proxies.time))
    return [choose_landmarks(side, budget(data, axis, options), extra) for axis, side in sides]


def budget(data: PanelArrays, axis: int, options: RidgeOptions) -> float:
    """Return the trace of the ridge weights over entities (axis 0) or over periods (axis 1)."""
    size, others = (data.shape[side] * data.density for side in (axis, 1 - axis))
    df = options.df[axis] if isinstance(options.df, tuple | list) else options.df
    if df is not None and df * options.flexibility >= size:
        raise ValueError(f"df must be below the {size:.0f} points it smooths over; lower it.")
    if df is not None:
        return df * options.flexibility
    # Smoothing over time is what biases a lagged outcome's coefficient.
    per_root = TUNING.dynamic_df_per_root if axis and data.outcome_lags else TUNING.df_per_root
    limits = per_root * data.shape[axis] ** 0.5, TUNING.most_df_share * size, others, TUNING.most_df
    return min(options.flexibility * min(limits), TUNING.most_flexible_share * size)
