"""The two-way kernel regression of the paper's section 2.2."""

from __future__ import annotations

from dataclasses import dataclass

from ..estimation.data import PanelArrays
from ..estimation.geometry import Distances, Geometry
from ..estimation.weights import Dense, Operator
from ..linalg.grids import Array
from .base import check_dense, for_axis, tuning_targets, usual_df
from .weighting import (
    KERNELS,
    BandwidthSmoother,
    bandwidth_for_df,
    cross_validate,
    product_weights,
    row_normalized,
)


@dataclass(frozen=True)
class KernelSmoother(BandwidthSmoother):
    """Nadaraya-Watson weights from a product kernel on all proxies at once.

    The weight of point j in the fit of point i is proportional to Πᵣ k((λᵢᵣ − λⱼᵣ)/h), where λᵢᵣ is
    its r-th proxy, k the kernel and h the bandwidth.

    Parameters
    ----------
    bandwidth : float, "cv" or an (entity, time) pair of them, optional
        In standard deviations of the proxies; "cv" is leave-one-out cross-validation. By
        default, the bandwidth that spends min(2.5 √n, n/2.5) degrees of freedom on n points.
    kernel : {"gaussian", "epanechnikov"}
        exp(−u²/2) or max(1 − u², 0), with u the difference over the bandwidth.
    flexibility : float, default 1.0
        Divides the bandwidth.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    section 2.2.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import KernelSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=KernelSmoother(bandwidth="cv"))
    """

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        check_dense(max(data.shape), "The kernel smoother")

        def weights(bandwidth: float) -> Array:
            if isinstance(geometry, Distances):
                return row_normalized(KERNELS[self.kernel](geometry.values / bandwidth))
            return product_weights(geometry.standardized(), bandwidth, self.kernel)

        bandwidth = for_axis(self.bandwidth, axis)
        if bandwidth is None:
            bandwidth = bandwidth_for_df(weights, usual_df(len(geometry)))
        elif bandwidth == "cv":
            bandwidth = cross_validate(weights, tuning_targets(data, axis))
        bandwidth /= self.flexibility
        return Dense(weights(bandwidth), {"bandwidth": bandwidth})
