"""What each model's results have beyond the shared ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from .base import TwoWayResults
from .saving import saveable
from .specification import SpecificationTest


@saveable
class NonparametricResults(TwoWayResults):
    """The results of `TwoWayNonparametricPanel`."""

    @property
    def entity_proxies(self) -> pd.DataFrame:
        """The entities' proxies, or their distances; under a split, one set per training half."""
        return self._frame("entity_proxies")

    @property
    def time_proxies(self) -> pd.DataFrame:
        """The periods' proxies, or their distances; under a split, one set per training half."""
        return self._frame("time_proxies")

    def sensitivity(
        self,
        n_factors: Sequence[int] | None = None,
        flexibility: Sequence[float] | None = None,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> pd.DataFrame:
        """Fit again across numbers of factors and degrees of flexibility.

        Parameters
        ----------
        n_factors : sequence of int, optional
            By default from 1 to one and a half times the number used. For eigenfunction proxies.
        flexibility : sequence of float, optional
            Multiples of the fit's flexibility, by default 0.5, 0.75, 1 and 1.25. For the ridge
            and kernel smoothers.
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        n_jobs : int, optional
            Workers, on joblib's active backend.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        DataFrame
            A row per regressor and setting: ``regressor``, ``n_factors``, ``flexibility``,
            ``estimate``, ``std_error``, ``lower``, ``upper`` and ``converged``. The covariance is
            that of this fit, or clustered if that was resampled. A setting that the panel cannot
            support has NaN, with a warning.
        """
        return self._fitter.sensitivity(self, n_factors, flexibility, alpha, n_jobs, progress)

    def specification_test(self, against: Any = "twfe") -> SpecificationTest:
        """Test whether a simpler model gives the same coefficients.

        An extension, supported by simulation only.

        Parameters
        ----------
        against : {"twfe", "ife"} or results of InteractiveFixedEffects, default "twfe"
            Two-way fixed effects, interactive fixed effects with their default rank rule, or a
            fit of your own on the same rows and regressors.
        """
        return self._fitter.specification_test(against)


@saveable
class InteractiveResults(TwoWayResults):
    """The results of `InteractiveFixedEffects`."""

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return self.tuning["factors"]

    @property
    def factors(self) -> pd.DataFrame:
        """F, a row per period, with F′F/T the identity."""
        return self._frame("factors")

    @property
    def loadings(self) -> pd.DataFrame:
        """Λ, a row per entity, with Λ′Λ diagonal."""
        return self._frame("loadings")


@saveable
class CommonEffectsResults(TwoWayResults):
    """The results of `CommonCorrelatedEffects`."""

    @property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's own coefficients; NaN if its data does not identify them."""
        return self._frame("entity_params")
