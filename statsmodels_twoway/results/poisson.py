"""The results of a Poisson regression."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd
import patsy

from ..linalg.grids import Array
from ..panel.absorbed_levels import absorbed_changes
from ..panel.columns import numbers
from .estimators import NonparametricResults
from .saving import saveable


@saveable
class PoissonResults(NonparametricResults):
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

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return exp(β̂), the factor by which a unit more multiplies the mean, with its interval.

        Examples
        --------
        >>> results.rate_ratios().round(2)
           rate_ratio  lower  upper  pvalue
        x        1.25   1.21    1.3     0.0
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
        offset, exposure : array_like, optional
            Those of the new rows, if they are not in the column that the fit read.

        Examples
        --------
        >>> ratio = results.predict(data.eval("x = x + 1")) / results.predict(data)
        >>> print(round(ratio.mean(), 2))
        1.25
        """
        new = data if exog is None else exog
        if new is None:
            without = np.exp(-self.estimated_effects.to_numpy())
            return self.fittedvalues * (1.0 if effects else without)
        frame, logs, cells = self._slopes_on(
            new, patsy.EvalEnvironment.capture(1).namespace, effects
        )
        if cells is not None:
            logs += np.where(cells >= 0, self._cells.effects.take(cells), np.nan)
            logs += absorbed_changes(self._panel, self._cells, self._slopes, frame, cells)
        logs += self._new_offset(frame, {"offset": offset, "exposure": exposure})
        return pd.Series(np.exp(logs), frame.index, name="predictions")

    def _new_offset(self, frame: pd.DataFrame, given: dict[str, Any]) -> Array:
        total, fitted = np.zeros(len(frame)), self.model._sample.offsets
        for kind, value in given.items():
            if value is None and kind in fitted:
                if fitted[kind] not in frame.columns:
                    raise ValueError(
                        f"The fit had an {kind}. Pass that of the new rows as {kind}=."
                    )
                value = fitted[kind]
            if value is not None:
                series = frame[value] if isinstance(value, str) else pd.Series(value, frame.index)
                with np.errstate(divide="ignore"):
                    total += (np.log if kind == "exposure" else np.asarray)(numbers(series, kind))
        return total

    def _linear_position(self, regressor: str | None) -> NoReturn:
        raise ValueError(
            "family='poisson' does not support decomposition() or by_span(), which split a linear "
            "slope. The summary shows two-way Poisson beside this fit."
        )
