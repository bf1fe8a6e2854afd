"""The results that all three models share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..panel.index import as_frame
from ..panel.panel import Panel
from ..panel.prediction import new_effects, new_regressors
from ..panel.table import as_named_frame
from . import saving
from .diagnostics import Diagnostics, diagnose
from .inference import Inference
from .record import Cells, Record
from .summary import ResultsSummary
from .wrapper import TwoWayResultsWrapper


class TwoWayResults(Inference):
    """The results of a fit, under the names of both statsmodels and linearmodels.

    Attributes
    ----------
    params : Series
        The coefficients.
    nobs : int
        The rows used.
    df_resid : float
        `nobs` less the coefficients and the degrees of freedom spent on the heterogeneity.
    df_resid_inference : float
        The degrees of freedom of t and F tests, which follow from the number of clusters.
    effective_df : (float, float)
        The degrees of freedom spent across entities and across periods, tr W₁ and tr W₂.
    rsquared : float
        The share of the residualised outcome that the residualised regressors explain.
    ssr : float
        The weighted sum of squared residuals.
    converged : bool
        Whether every iteration settled.
    tuning : dict
        What was chosen from the data. A tuple holds one value per side, or per block of a split.
    notes : list of str
        The warnings of this fit.
    """

    def __init__(self, model: Any, record: Record) -> None:
        super().__init__(model, record)
        self.nobs = model._sample.nobs
        self.effective_df, self.converged = record.effective_df, record.converged
        self.rsquared, self.ssr, self.tuning = record.rsquared, record.ssr, dict(record.tuning)
        self.notes = [*model._sample.notes, *record.notes]

    def _check_data(self) -> Cells:
        if self._record.cells is None:
            raise ValueError("This needs the data, which remove_data() removed. Fit again.")
        return self._record.cells

    _cells = property(_check_data)

    @property
    def _panel(self) -> Panel:
        self._check_data()
        return self.model._panel

    def _frame(self, name: str) -> pd.DataFrame:
        frames = []
        for part in self._cells.frames[name]:
            labels = self._panel.labels(part.axis)
            columns = labels if part.columns is None else part.columns
            frames.append(pd.DataFrame(part.values, labels, columns, copy=True))
        return (
            frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=["half 1", "half 2"])
        )

    @property
    def summary(self) -> ResultsSummary:
        """The summary; ``summary()`` takes ``alpha``, ``title``, ``yname`` and ``xname``."""
        return ResultsSummary(self)

    @property
    def entity_info(self) -> pd.Series:
        """The number of entities (``total``) and the spread of their observation counts."""
        return pd.Series(self.model._sample.entity_info, name="Observations per entity")

    @property
    def time_info(self) -> pd.Series:
        """The number of periods (``total``) and the spread of their observation counts."""
        return pd.Series(self.model._sample.time_info, name="Observations per time period")

    @property
    def variation_left(self) -> pd.Series:
        """Each regressor's variation that is used, as a share of what additive effects leave."""
        return self._labelled(self._record.variation_left, "variation_left")

    @property
    def resid(self) -> pd.Series:
        """Y − Xβ̂ − ĝ on the user's rows; also ``resids`` and ``idiosyncratic``."""
        return self._panel.to_series(self._cells.resid, "residual")

    resids = idiosyncratic = resid

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ̂ + ĝ on the user's rows."""
        return self._panel.to_series(self._panel.values[0] - self._cells.resid, "fittedvalues")

    @property
    def fitted_values(self) -> pd.Series:
        """Xβ̂ alone on the user's rows, as in linearmodels."""
        fitted = np.tensordot(self._record.params, self._panel.values[1:], 1)
        return self._panel.to_series(fitted, "fitted_values")

    @property
    def estimated_effects(self) -> pd.Series:
        """ĝ on the user's rows."""
        return self._panel.to_series(self._cells.effects, "estimated_effects")

    @property
    def heterogeneity(self) -> pd.DataFrame:
        """ĝ with a row per entity and a column per period; imputed in holes."""
        panel = self._panel
        return pd.DataFrame(self._cells.effects, panel.labels(0), panel.labels(1), copy=True)

    def predict(self, exog: Any = None, *, data: Any = None, effects: bool = True) -> pd.Series:
        """Return one prediction for each row.

        Parameters
        ----------
        exog, data : DataFrame, optional
            New rows, under either name: the formula's columns, or the regressors of a model
            built without one. By default, the rows of the fit.
        effects : bool, default True
            Return Xβ̂ + ĝ, which is NaN for an entity or period that was not in the fit; or,
            if False, Xβ̂.
        """
        new = data if exog is None else exog
        if new is None:
            return self.fittedvalues if effects else self.fitted_values
        panel = self._panel
        if isinstance(new, np.ndarray | list) and panel.formula is None:
            names = panel.sample.regressors
            new = pd.DataFrame(np.atleast_2d(new) if names[1:] else new, columns=names)
        frame = new if isinstance(new, pd.Series) else as_frame(new)
        if panel.formula is None or isinstance(frame, pd.Series):
            frame = as_named_frame(frame, "x")
        scope = patsy.EvalEnvironment.capture(1).namespace
        values = new_regressors(panel, frame, scope) @ self._record.params
        if effects:
            values += new_effects(panel, frame, self._cells.effects)
        return pd.Series(values, frame.index, name="predictions")

    def diagnostics(self) -> Diagnostics:
        """Look for factor structure and cross-sectional dependence left in the residuals."""
        return diagnose(self._cells.resid, self.effective_df, self.variation_left)

    def remove_data(self) -> None:
        """Drop everything that grows with the panel. The summary and the tests still work."""
        self._record = replace(self._record, cells=None)
        self.model = self.model._without_data()

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self)

    def _state(self) -> dict[str, Any]:
        return {"model": self.model, "record": replace(self._record, use_t=self.use_t)}

    @classmethod
    def _from_state(cls, model: Any, record: Record) -> TwoWayResultsWrapper:
        return TwoWayResultsWrapper(cls(model, record))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file; see `load_results`.

        Parameters
        ----------
        fname : str, path or file
            If writing fails, a file already there is left as it was.
        remove_data : bool, default False
            Leave the data out of the file. This object keeps it.
        """
        saved = self._from_state(**self._state())
        if remove_data:
            saved.remove_data()
        saving.write(saved, fname)
