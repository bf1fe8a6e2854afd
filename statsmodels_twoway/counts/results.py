"""The results of a Poisson regression."""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..output.saving import saveable
from ..regression.results import OrthogonalResults
from .offsets import as_offset


@saveable
class PoissonResults(OrthogonalResults):
    """The results of ``TwoWayNonparametricPanel(family="poisson")``.

    The coefficients and ĝ are on the scale of the log mean, and ``fitted_values`` is Xβ̂.
    ``fittedvalues``, ``resid`` and `predict` are on the scale of the outcome. ``rsquared`` is the
    share of the deviance that is explained.

    Examples
    --------
    >>> import numpy as np
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("factor", 60, 40).data
    >>> data["cases"] = np.random.RandomState(0).poisson(np.exp(1 + 0.2 * data["x"]))
    >>> results = twf.twoway("cases ~ x", data, family="poisson").fit()
    >>> print(results.params.round(2).to_dict())
    {'x': 0.22}
    """

    _explanation = "results.heterogeneity for what was removed"
    _instead_of_linear = "For Poisson, see rsquared, predict() and rate_ratios()."

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(β̂), the factor by which a unit more multiplies the mean, with its interval.

        Examples
        --------
        >>> results.rate_ratios().round(2)
           rate_ratio  lower  upper  pvalue
        x        1.24   1.21   1.28     0.0
        """
        bounds = self.conf_int(alpha)
        logs = {"rate_ratio": self.params, "lower": bounds[0], "upper": bounds[1]}
        return np.exp(pd.DataFrame(logs)).assign(pvalue=self.pvalues)

    @property
    def estimated_effects(self) -> pd.Series:
        """ĝ on the user's rows."""
        return pd.Series(
            self._cells.row_effects, self._panel.rows.labels, name="estimated_effects", copy=True
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean, exp(offset + Xβ̂ + ĝ), on the user's rows."""
        rows = self._panel.row_data
        assert rows is not None
        offset = 0.0 if rows.offset is None else rows.offset
        logs = self.fitted_values + self.estimated_effects.to_numpy() + offset
        return np.exp(logs).rename("fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """Y less its fitted mean, on the user's rows; also ``resids`` and ``idiosyncratic``."""
        return (self._panel.row_values()[0] - self.fittedvalues).rename("residual")

    resids = idiosyncratic = resid

    def predict(
        self,
        exog: Any = None,
        *,
        data: Any = None,
        effects: bool = True,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Return the mean of the outcome for each row.

        Parameters
        ----------
        exog, data : DataFrame, optional
            New rows, under either name. By default, the rows of the fit.
        effects : bool, default True
            Return exp(offset + Xβ̂ + ĝ), which is NaN for a cell that was not in the fit; or, if
            False, exp(offset + Xβ̂).
        offset, exposure : str, Series, array_like or float, optional
            Read as the model reads them. By default, the column that the fit read, if it was one.

        Examples
        --------
        >>> ratio = results.predict(data.eval("x = x + 1")) / results.predict(data)
        >>> print(round(ratio.mean(), 2))
        1.24
        """
        new, given = data if exog is None else exog, {"offset": offset, "exposure": exposure}
        fitted = self._sample.offsets
        if new is None:
            logs = self.fitted_values + effects * self.estimated_effects.to_numpy()
            align, rows = self._panel.rows.align_one, self._panel.row_data
            if offset is None and exposure is None and rows is not None and fitted:
                return np.exp(logs + rows.offset).rename("fittedvalues")
        else:
            scope = patsy.EvalEnvironment.capture(1).namespace
            frame, regressors, cells = self._coded(new, scope, effects)
            logs = self._predicted(frame, regressors, cells)
            align = partial(self._find_coder(scope).aligned, frame)
        for kind, value in given.items():
            if value is None and kind in fitted:
                value = fitted[kind]
                if not value or (new is not None and value not in [*frame, *frame.index.names]):
                    raise ValueError(f"The fit had an {kind}. Pass that of these rows as {kind}=.")
            if value is not None:
                value = np.full(len(logs), value) if isinstance(value, Real) else value
                logs += as_offset(align(value, kind), kind)
        return np.exp(logs)
