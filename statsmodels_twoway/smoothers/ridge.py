"""The default smoother: kernel ridge regression, pruned to the directions that carry signal."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._arrays import PanelArrays, cross_products
from .._geometry import Proxies
from .._messages import check_positive
from .._parallel import each
from ..default import constants
from ..default.landmarks import Landmarks
from ..default.matern import MOST_DF, RidgeBasis, choose_landmarks, ridge_basis
from ..default.pruning import prune
from ..factors.projection import shrink_both_ways
from .base import check_sizes, for_axis
from .operators import Operator, Symmetric


@dataclass(frozen=True)
class RidgeSmoother:
    """Kernel ridge regression on the proxies. An extension, supported by simulation only.

    Parameters
    ----------
    flexibility : float, default 1.0
        Multiplies the degrees of freedom.
    df : float or (float, float), optional
        The trace of the ridge weights before pruning, for both sides or for (entity, time).
        By default min(3.6 √n, n/2, m, 100) on a side of n points when the other side has m. With
        holes, the two limits count the points observed on average. With a lagged outcome, √T
        takes the place of 3.6 √T.
    length_scale : float, default 2.0
        Of the Matérn 3/2 kernel, in median distances between proxies.
    prune : bool, default True
        Keep only those smooth functions of the proxies along which some variable stands out
        from its noise. This saves degrees of freedom where g is simple.

    Notes
    -----
    With ridge weights W₁ and W₂, each variable Z has the smooth part S = W₁^½ Z W₂^½. Noise alone
    would give it singular values up to s = σ(√tr W₁ + √tr W₂). The new kernel K₁ is the positive
    part of Σ W₁^½ (S S′/s² − 0.05 I) W₁^½, summed over the variables, and K₂ likewise; on the
    longer side, times the squared ratio of the sides; with a share p of the cells observed, times
    up to 1/p². The pruned weights are K(K + I)⁻¹ and a constant. A regressor counts only as far as
    it has noise, so a policy dummy is not removed.
    """

    flexibility: float = 1.0
    df: float | tuple[float, float] | None = None
    length_scale: float = constants.LENGTH_SCALE
    prune: bool = True

    def __post_init__(self) -> None:
        check_positive("flexibility", self.flexibility)
        check_positive("length_scale", self.length_scale)
        check_sizes("df", self.df)

    def fit(self, proxies: Proxies, data: PanelArrays) -> tuple[Operator, Operator]:
        """Return the weights over entities and over periods."""
        return self._fit(proxies, data, self._landmarks(proxies, data))

    def _landmarks(
        self, proxies: Proxies, data: PanelArrays, extra: bool = True
    ) -> list[Landmarks | None]:
        """The sides take turns: the search is many small steps, in which threads would collide."""
        sides = enumerate((proxies.entity, proxies.time))
        return [choose_landmarks(side, self._budget(data, axis), extra) for axis, side in sides]

    def _fit(
        self, proxies: Proxies, data: PanelArrays, landmarks: Sequence[Landmarks | None]
    ) -> tuple[Operator, Operator]:
        def basis(axis: int) -> RidgeBasis:
            geometry, df = (proxies.entity, proxies.time)[axis], self._budget(data, axis)
            return ridge_basis(geometry, df, self.length_scale, landmarks[axis])

        entity, time = each(basis, (0, 1))
        tuning = [{"df before pruning": 1 + side.trace} for side in (entity, time)]
        if self.prune and proxies.params is None:
            # Pruning on Y itself would remove what is large in Xβ + ε, and bias β̂ to zero.
            residuals = shrink_both_ways(data.stack, entity.root, time.root)
            data = data.net_of(data.solve(cross_products(residuals)))
        left, right = prune(entity, time, data) if self.prune else (entity.root, time.root)
        return Symmetric(left, tuning[0]), Symmetric(right, tuning[1])

    def _budget(self, data: PanelArrays, axis: int) -> float:
        size, df = data.shape[axis] * data.density, for_axis(self.df, axis)
        if df is None:
            usual = min(
                # Smoothing over time is what biases a lagged outcome's coefficient.
                (1 if axis and data.outcome_lags else constants.DF_PER_ROOT)
                * data.shape[axis] ** 0.5,
                constants.MOST_DF_SHARE * size,
                data.shape[1 - axis] * data.density,
                MOST_DF,
            )
            return min(self.flexibility * usual, 0.75 * size)
        if df * self.flexibility >= size:
            raise ValueError(f"df must be below the {size:.0f} points it smooths over; lower it.")
        return df * self.flexibility


class RidgeForParts:
    """A ridge smoother for refits on parts of a panel, whose landmarks are the same points in all.

    The error of the Nyström form is then nearly the same too, and stays out of the refits' spread.
    So they need no extra landmarks.
    """

    def __init__(self, smoother: RidgeSmoother, proxies: Proxies, data: PanelArrays) -> None:
        self.smoother, self.landmarks = smoother, smoother._landmarks(proxies, data, extra=False)

    def fit(self, proxies: Proxies, data: PanelArrays) -> tuple[Operator, Operator]:
        """Return the weights over entities and over periods."""
        sides = zip(self.landmarks, (data.entities, data.periods), strict=True)
        return self.smoother._fit(proxies, data, [all_ and all_.take(kept) for all_, kept in sides])
