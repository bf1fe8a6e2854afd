"""What the results of the rival estimators have beyond the shared ones."""

from __future__ import annotations

import pandas as pd

from ..output.results import TwoWayResults
from ..output.saving import saveable


@saveable
class InteractiveResults(TwoWayResults):
    """The results of `InteractiveFixedEffects`.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.interactive_fe("y ~ x", simulate("factor", 60, 40).data, n_factors=2)
    >>> model.fit().factors.shape
    (40, 2)
    """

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
    """The results of `CommonCorrelatedEffects`.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> twf.cce("y ~ x", simulate("additive", 60, 40).data).fit().entity_params.shape
    (60, 1)
    """

    @property
    def entity_params(self) -> pd.DataFrame:
        """Each entity's own coefficients; NaN if its data does not identify them."""
        return self._frame("entity_params")
