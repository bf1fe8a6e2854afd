"""The results of a policy study of counts."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..linalg.grids import seen_cells
from ..models.poisson import rate_ratios_of
from ..results.coefficients import NotApplicable
from ..results.saving import saveable
from .results import TreatmentResults


@saveable
class CountTreatmentResults(TreatmentResults):
    """The results of `TwoWayTreatmentEffects` with ``family="poisson"``.

    Every effect is the log of its cells' total over their imputed total, where a total of zero
    counts as half a count. Placebos are errors relative to the expected count.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("factor", 60, 20).data
    >>> entity, time = data.index.codes
    >>> data["law"] = (entity < 12) & (time >= 14)
    >>> data["cases"] = np.random.default_rng(0).poisson((5 + entity) * (1 + data["law"]))
    >>> effects = twf.treatment_effects("cases ~ 1", data, treatment="law", family="poisson").fit()
    """

    @property
    def counterfactual(self) -> pd.DataFrame:
        """The count without treatment, a row per entity and a column per period; never negative."""
        panel = self._panel
        grid = np.where(seen_cells(panel.mask, panel.shape), self._cells.effects, np.nan)
        return pd.DataFrame(grid, panel.labels(0), panel.labels(1))

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(ATT), the treated cells' total over their imputed total, with its interval.

        Examples
        --------
        >>> print(effects.rate_ratios()["rate_ratio"].round().item())
        2.0
        """
        return rate_ratios_of(self, alpha)

    @property
    def fittedvalues(self) -> pd.Series:
        """The counterfactual, times the rate ratio in treated cells, on the user's rows."""
        return self._panel.to_series(self._panel.values[0] - self._cells.resid, "fittedvalues")

    def regress(self, formula: str, data: Any = None) -> NoReturn:
        """Refused: a cell with a count of zero has no proportional effect of its own."""
        raise ValueError(
            "A single cell has no proportional effect, since its count may be zero, so there is "
            "nothing to regress. Compare groups of cells with aggregate() or event_study(by=)."
        )

    def _linear_only(self, *_: Any, **__: Any) -> NoReturn:
        raise NotApplicable(
            "A policy study of counts has no linear index to predict from. See counterfactual, "
            "fittedvalues and rate_ratios()."
        )

    predict = get_prediction = _linear_only
    fitted_values = estimated_effects = heterogeneity = property(_linear_only)
