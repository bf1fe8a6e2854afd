"""The default smoother: kernel ridge regression, pruned to the directions that carry signal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..default.matern import ridge_basis
from ..default.outcome import outcome_factors
from ..default.proxies import SpectralProxies
from ..default.pruning import pruned_roots
from ..default.regressors import describe_regressors
from ..estimation.data import PanelArrays
from ..estimation.geometry import Proxies
from ..estimation.weights import Operator, Symmetric
from ..factors.rank import proxy_rank
from ..linalg.grids import cross_products
from ..linalg.projection import two_way_residual
from ..messages import check_positive
from ..tuning import TUNING
from .base import check_sizes, for_axis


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

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import RidgeSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=RidgeSmoother(flexibility=0.5))
    """

    flexibility: float = 1.0
    df: float | tuple[float, float] | None = None
    length_scale: float = TUNING.length_scale
    prune: bool = True

    def __post_init__(self) -> None:
        check_positive("flexibility", self.flexibility)
        check_positive("length_scale", self.length_scale)
        check_sizes("df", self.df)

    def fit(self, proxies: Proxies, data: PanelArrays) -> tuple[Operator, Operator]:
        """Return the weights over entities and over periods."""
        entity = ridge_basis(proxies.entity, self._budget(data, 0), self.length_scale)
        time = ridge_basis(proxies.time, self._budget(data, 1), self.length_scale)
        if not (self.prune and entity.weights.any() and time.weights.any()):
            roots = entity.root, time.root
        elif isinstance(proxies, SpectralProxies):
            errors = proxies.regressors.residual(proxies.params)
            roots = pruned_roots(entity, time, data, proxies.regressors, errors, proxies.outcome)
        else:
            params = np.zeros(len(data.x))
            if proxies.params is None:
                # Pruning on Y itself would remove what is large in Xβ + ε, and bias β̂ to zero.
                residuals = two_way_residual(data.stack, entity.root, time.root)
                params = data.solve(cross_products(residuals))
            outcome = outcome_factors(data.residual(params), data.mask, proxy_rank(data.shape))
            regressors = describe_regressors(data)
            roots = pruned_roots(
                entity, time, data, regressors, regressors.residual(params), outcome
            )
        return (
            Symmetric(roots[0], {"df before pruning": 1 + entity.trace}),
            Symmetric(roots[1], {"df before pruning": 1 + time.trace}),
        )

    def _budget(self, data: PanelArrays, axis: int) -> float:
        """Return the trace of the ridge weights over entities (axis 0) or over periods (axis 1)."""
        size, others = (data.shape[side] * data.density for side in (axis, 1 - axis))
        df = for_axis(self.df, axis)
        if df is not None and df * self.flexibility >= size:
            raise ValueError(f"df must be below the {size:.0f} points it smooths over; lower it.")
        if df is not None:
            return df * self.flexibility
        # Smoothing over time is what biases a lagged outcome's coefficient.
        per_root = TUNING.dynamic_df_per_root if axis and data.outcome_lags else TUNING.df_per_root
        limits = (
            per_root * data.shape[axis] ** 0.5,
            TUNING.most_df_share * size,
            others,
            TUNING.most_df,
        )
        return min(self.flexibility * min(limits), TUNING.most_flexible_share * size)
