"""Residuals, measures of fit, predictions and marginal effects."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import t_test_multi

from ..covariance.allowances import Allowances
from ..linalg.grids import Array, flatten
from ..messages import check_alpha
from ..panel.columns import numbers
from ..panel.index import as_frame
from ..panel.panel import Panel
from ..panel.prediction import Coder, absorbed_changes
from ..panel.table import as_named_frame
from .coefficients import Inference, NotApplicable
from .diagnostics import Goodness, additive_leverage
from .hypotheses import estimate_table
from .margins import Margins
from .record import Cells, Findings, Record


class _NeedsData(NotApplicable, ValueError):
    """A statistic that table packages may leave blank."""


class Fitted(Inference):
    """The part of a results object that reads the data, or codes new rows."""

    # What stands in for the statistics of a linear regression, if this is none.
    _instead_of_linear = ""

    def __init__(self, model: Any, record: Record, findings: Findings[Any] | None = None) -> None:
        super().__init__(model, record)
        self._kept_findings = findings  # spares a refit; too large to save
        self._coder: Coder | None = None
        self.nobs = model._sample.nobs
        self.rsquared = record.rsquared
        self.ssr = record.ssr

    def _check_data(self) -> Cells:
        if self._record.cells is None:
            raise _NeedsData("This needs the data, which remove_data() removed. Fit again.")
        return self._record.cells

    _cells = property(_check_data)

    @property
    def _panel(self) -> Panel:
        self._check_data()
        return self.model._panel

    @property
    def _fitter(self) -> Any:
        self._check_data()
        return self.model._fitter

    def _model_without_data(self) -> Any:
        return self.model.from_saved_state(None, None, self._sample)

    @property
    def _findings(self) -> Findings[Any]:
        self._check_data()
        self._kept_findings = self._kept_findings or self._fitter.estimate_again(self._record)
        return self._kept_findings

    def _frame(self, name: str) -> pd.DataFrame:
        frames = []
        for part in self._cells.frames[name]:
            labels = self._panel.labels(part.axis)
            columns = labels if part.columns is None else part.columns
            frames.append(pd.DataFrame(part.values, labels, columns, copy=True))
        if not frames:
            raise ValueError("This fit used no proxies.")
        return (
            frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=["half 1", "half 2"])
        )

    @property
    def resid_ss(self) -> float:
        """`ssr`, under its name in linearmodels."""
        return self.ssr

    @property
    def rsquared_inclusive(self) -> float:
        """The share of the outcome's variance that Xβ̂ and ĝ explain together."""
        return 1 - self.ssr / self._goodness.total

    @property
    def rsquared_adj(self) -> float:
        """`rsquared`, adjusted for the number of coefficients."""
        return 1 - (1 - self.rsquared) * (self.df_resid + self.df_model) / self.df_resid

    @property
    def rsquared_within(self) -> float:
        """The share of the outcome's variation within entities that Xβ̂ explains, as in PanelOLS."""
        return self._goodness.within

    @property
    def rsquared_between(self) -> float:
        """The same for the entities' means."""
        return self._goodness.between

    @property
    def rsquared_overall(self) -> float:
        """The same for all of its variation."""
        return self._goodness.overall

    @property
    def _goodness(self) -> Goodness:
        self._check_linear("This R²")
        panel = self._panel
        outcome = panel.row_values()[0]
        weights = panel.row_weights()
        rest = outcome - self.fitted_values.to_numpy()
        has_constant = panel.sample.has_constant
        return Goodness(outcome, rest, weights, panel.rows.index.entity, has_constant)

    def _check_linear(self, subject: str) -> None:
        if self._instead_of_linear:
            raise NotApplicable(f"{subject} is for linear regressions. {self._instead_of_linear}")
        if self._record.cells is None:
            raise _NeedsData(f"{subject} needs the data, which remove_data() removed. Fit again.")

    @property
    def resid(self) -> pd.Series:
        """Y − Xβ̂ − ĝ on the user's rows; also ``resids`` and ``idiosyncratic``."""
        resid = self._panel.to_series(self._cells.resid, "residual")
        rows = self._panel.row_data
        return resid if rows is None else resid + np.append(1.0, -self._slopes) @ rows.split()[1]

    resids = idiosyncratic = resid

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ̂ + ĝ on the user's rows."""
        return (self._panel.row_values()[0] - self.resid).rename("fittedvalues")

    @property
    def fitted_values(self) -> pd.Series:
        """Xβ̂ alone on the user's rows, as in linearmodels."""
        fitted = self._slopes @ self._panel.row_values()[1:]
        return pd.Series(fitted, self._panel.rows.labels, name="fitted_values")

    @property
    def estimated_effects(self) -> pd.Series:
        """ĝ on the user's rows."""
        effects = self._panel.to_series(self._cells.effects, "estimated_effects")
        rows = self._panel.row_data
        if rows is None or not rows.absorbs_by_row:
            return effects
        return effects + rows.dummies @ (np.append(1.0, -self._slopes) @ rows.level_effects)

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
            if False, Xβ̂. New values in an absorbed column or in the treatment count; without that
            column a row has the value that it had in the fit.

        Examples
        --------
        >>> change = results.predict(data.eval("x1 = x1 + 1")) - results.predict(data)
        >>> print(round(change.mean(), 2))
        2.08
        """
        new = data if exog is None else exog
        if new is None:
            return self.fittedvalues if effects else self.fitted_values
        scope = patsy.EvalEnvironment.capture(1).namespace
        return self._predicted(*self._coded(new, scope, effects))

    def get_prediction(
        self,
        exog: Any = None,
        *,
        effects: bool = True,
        weights: Any = None,
        row_labels: Any = None,
    ) -> Any:
        """Return predictions with their errors, as statsmodels' ``PredictionResults``.

        The errors count that in β̂, with the fit's covariance, and that in ĝ, as if the noise were
        independent. The latter is exact under plain averaging. For a smoothed ĝ it is the posterior
        variance of Wahba (1983), so that intervals cover on average over the cells, not in each.

        Parameters
        ----------
        exog, effects
            As in `predict`.
        weights : array_like, optional
            The new rows' weights, relative to the mean weight in the fit, for ``obs_ci``.
        row_labels : array_like, optional
            By default the rows' index.

        Examples
        --------
        >>> results.get_prediction(data.head(2), effects=False).summary_frame().shape
        (2, 6)
        """
        from statsmodels.regression.linear_model import PredictionResults

        if self._instead_of_linear or exog is None or effects:
            self._check_linear("get_prediction()")
        cells: Array | None
        if exog is None:
            means = self.predict(effects=effects)
            regressors = self._panel.row_values()[1:]
            cells = self._panel.rows.index.cells
            align = self._panel.rows.align_one
            weights = self._panel.row_weights() if weights is None else weights
        else:
            scope = patsy.EvalEnvironment.capture(1).namespace
            frame, regressors, cells = self._coded(exog, scope, effects)
            means = self._predicted(frame, regressors, cells)
            align = partial(self._find_coder(scope).aligned, frame)
        if weights is not None and not isinstance(weights, Real):
            weights = numbers(align(weights, "weights"), "weight")
        variances = self._prediction_variances(regressors, cells if effects else None)
        found = PredictionResults(
            means.to_numpy(),
            variances,
            self.scale / np.asarray(1.0 if weights is None else weights),
            self.df_resid_inference,
            "t" if self.use_t else "norm",
            means.index if row_labels is None else row_labels,
        )
        found.counts_error_in_g = effects
        return found

    @property
    def _is_additive(self) -> bool:
        """Whether ĝ is just an entity's effect plus a period's."""
        is_plain = not self._record.heterogeneity and all(self._record.additive)
        return is_plain and self._panel.problem.absorbed is None and self._panel.row_data is None

    def _prediction_variances(self, regressors: Array, cells: Array | None) -> Array:
        """As β̂ moves, ĝ moves against it by the regressors' own fitted heterogeneity."""
        of_effects = 0.0
        if cells is not None:
            panel = self._panel
            findings = self._findings
            x = panel.values[1:]
            seen = True if panel.mask is None else panel.mask
            if self._is_additive:
                rest = panel.problem.within(x)
                weights = np.ones(panel.shape) * (seen if panel.weights is None else panel.weights)
                of_effects = self.scale * additive_leverage(weights).take(cells)
            else:
                rest = (
                    findings.estimate.regressors
                    if findings.residuals is None
                    else findings.residuals[1:]
                )
                rest = rest[: len(x)] * seen
                kept = (
                    self.df_resid
                    / self.nobs
                    * (findings.allowances or Allowances()).kept_in_cells()
                )
                leverage = np.broadcast_to(np.clip(1 - kept, 0.0, 0.99), panel.shape)
                of_effects = self.scale * np.where(seen, leverage, leverage / (1 - leverage)).take(
                    cells
                )
            regressors = regressors - np.where(cells >= 0, flatten(x - rest)[:, cells], np.nan)
        return np.einsum("kn,kl,ln->n", regressors, self._record.cov, regressors) + of_effects

    def marginal_effects(
        self, variable: str, at: Mapping[str, Any] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the slope of Xβ̂ in a variable, through all the terms that hold it.

        It is the mean over the sample, with the fit's weights. Lags of the variable move with it.
        A category, or a variable with two values, gets the change from its first level to each
        other. In a Poisson regression the slope is that of the log mean. It is refused if the
        effects absorb the variable, or if it enters through steps or changes.

        Parameters
        ----------
        variable : str
            A column that the formula reads.
        at : dict, optional
            Values to give this or other columns; the table has a row for each combination.
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Examples
        --------
        >>> curved = twf.twoway("y ~ x1 + I(x1**2) + x2 + x3", data).fit()
        >>> curved.marginal_effects("x1", at={"x1": [0, 2]})["estimate"].round(1).tolist()
        [2.1, 2.1]
        """
        margins = self._margins(variable, patsy.EvalEnvironment.capture(1).namespace)
        return self._combinations(*margins.slopes(at or {}), alpha)

    def curve(
        self,
        variable: str,
        reference: float | None = None,
        *,
        points: Any = None,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return Xβ̂ as a function of a variable, less its value at a reference.

        Parameters
        ----------
        variable, alpha
            As in `marginal_effects`.
        reference : float, optional
            By default the variable's mean.
        points : array_like, optional
            By default fifty across its range, and the reference.
        at : dict, optional
            One value for each of some other columns; the rest are averaged over the sample.

        Examples
        --------
        >>> results.curve("x1", reference=0, points=[0, 1])["estimate"].round(1).tolist()
        [0.0, 2.1]
        """
        margins = self._margins(variable, patsy.EvalEnvironment.capture(1).namespace)
        return self._combinations(*margins.curve(reference, points, at or {}), alpha)

    def _margins(self, variable: str, scope: Mapping[str, Any]) -> Margins:
        return Margins(self._panel, self._find_coder(scope), variable)

    @property
    def _outcome_mean(self) -> float:
        return float(np.average(self._panel.row_values()[0], weights=self._panel.row_weights()))

    def _combinations(self, labels: pd.Index, weights: Array, alpha: float) -> pd.DataFrame:
        check_alpha(alpha)
        own = slice(len(self.params) - len(self._slopes), None)
        variances = np.einsum("rk,kl,rl->r", weights, self._cov_for_test(None)[own, own], weights)
        return estimate_table(labels, weights @ self._slopes, variances, self._df(), alpha)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare every two levels of a categorical term, as statsmodels does.

        Parameters
        ----------
        term_name : str
            As in the formula, such as ``"C(kind)"``.
        method : str or list of str, default "hs"
            The correction for multiple tests, from ``multipletests``.
        alpha : float, default 0.05
        factor_labels : list of str, optional
            Other names for the levels.

        Returns
        -------
        object
            With the table as ``result_frame``, and the ``contrasts`` behind it.

        Examples
        --------
        >>> data["kind"] = ["a", "b", "c"] * 800
        >>> tests = twf.twoway("y ~ x1 + kind", data).fit().t_test_pairwise("kind")
        >>> list(tests.result_frame.index)
        ['b-a', 'c-a', 'c-b']
        """
        coder = self._find_coder(patsy.EvalEnvironment.capture(1).namespace)
        levels, coding = coder.levels_of(term_name, self._sample.regressors)
        names = list(levels if factor_labels is None else factor_labels)
        pairs = list(zip(*np.triu_indices(len(levels), 1), strict=True))
        labels = [f"{names[second]}-{names[first]}" for first, second in pairs]
        contrasts = np.array([coding[second] - coding[first] for first, second in pairs])
        table = t_test_multi(self, contrasts, method, alpha, contrast_names=labels)
        return SimpleNamespace(
            result_frame=table, contrasts=contrasts, term=term_name, contrast_labels=labels
        )

    def _predicted(self, frame: pd.DataFrame, regressors: Array, cells: Array | None) -> pd.Series:
        values = self._slopes @ regressors
        if cells is not None:
            values += np.where(cells >= 0, self._cells.effects.take(cells), np.nan)
            values += absorbed_changes(self._panel, self._cells, self._slopes, frame, cells)
        return pd.Series(values, frame.index, name="predictions")

    def _coded(
        self, new: Any, scope: Mapping[str, Any], locate: bool
    ) -> tuple[pd.DataFrame, Array, Array | None]:
        """Return new rows as a frame, their regressors, and, to `locate` them, their cells."""
        coder = self._find_coder(scope)
        if isinstance(new, np.ndarray | list) and coder.formula is None:
            new = pd.DataFrame(np.atleast_2d(new) if coder.names[1:] else new, columns=coder.names)
        if isinstance(new, pd.Series) and new.name not in coder.names and _is_one_row(new):
            new = pd.DataFrame([new.to_dict()], [0 if new.name is None else new.name])
        frame = new if isinstance(new, pd.Series) else as_frame(new)
        if coder.formula is None or isinstance(frame, pd.Series):
            frame = as_named_frame(frame, "x")
        panel = None if self._record.cells is None else self._panel
        regressors = coder.regressors(frame, panel)
        return frame, regressors, coder.locate(self._panel, frame) if locate else None

    @property
    def _slopes(self) -> Array:
        """The coefficients of the panel's regressors."""
        return self._record.params

    def _find_coder(self, scope: Mapping[str, Any]) -> Coder:
        if self._coder is not None:
            return self._coder
        if self._record.cells is None:  # saved without its data: only plain columns can be read
            sample = self._sample
            names = sample.regressors[len(self.params) - len(self._slopes) :]
            if sample.formula and not all(map(str.isidentifier, names)):
                self._check_data()
            return Coder(names, sample.index_names)
        coder = Coder.of(self._panel, scope)
        if coder.formula is self._panel.formula:  # else it holds this caller's functions
            self._coder = coder
        return coder


def _is_one_row(series: pd.Series) -> bool:
    """Say whether a Series is indexed by the names of columns, as ``data.mean()`` is."""
    return series.index.nlevels == 1 and all(isinstance(label, str) for label in series.index)
