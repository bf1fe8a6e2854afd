"""The results that all models share."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from ..exceptions import TwoWayWarning
from ..linalg.threads import threads_for
from ..messages import warn
from . import hypotheses, saving
from .diagnostics import Diagnostics, diagnose
from .fitted import Fitted
from .hypotheses import Contrast
from .instruments import Stages
from .record import Findings, Record
from .summary import ResultsSummary, second_summary
from .wrapper import TwoWayResultsWrapper


@saving.saveable
class TwoWayResults(Fitted):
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
    scale : float
        The error variance, `ssr` / `df_resid`.
    converged : bool
        Whether every iteration settled.
    tuning : dict
        What was chosen from the data. A tuple holds one value per side, or per block of a split.
    notes : list of str
        The warnings of this fit, and its remarks on the data.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("three-regressors", 60, 40).data
    >>> results = twf.twoway("y ~ x1 + x2 + x3", data).fit()
    >>> print(results.params.round(2).to_dict())
    {'x1': 2.08, 'x2': -1.0, 'x3': 0.47}
    """

    _legend: tuple[str, ...] = ()  # what the summary says of this estimator's own lines

    def __init__(self, model: Any, record: Record, outcome: Findings[Any] | None = None) -> None:
        super().__init__(model, record, outcome)
        self.effective_df = record.effective_df
        self.converged = record.converged
        self.tuning = dict(record.tuning)
        self.notes = [*model._sample.notes, *record.notes]

    @property
    def summary(self) -> ResultsSummary:
        """The summary; ``summary()`` takes ``alpha``, ``title``, ``yname`` and ``xname``.

                With ``details=True`` it also shows how the estimator was tuned.


        Examples
        --------
        >>> latex = results.summary(alpha=0.1, title="Main fit").as_latex()
        """
        return ResultsSummary(self)

    def summary2(
        self,
        yname: str | None = None,
        xname: list[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """Return the summary in statsmodels' second style, whose ``tables`` are frames.

        Examples
        --------
        >>> results.summary2().tables[1].shape
        (3, 6)
        """
        return second_summary(self, yname, xname, title, alpha, float_format)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_config: Any
    ) -> TwoWayResultsWrapper:
        """Return these estimates with another covariance, without estimating them again.

        It takes the keywords of ``fit``.

        Examples
        --------
        >>> results.get_robustcov_results("hac-groupsum", maxlags=4).cov_type
        'driscoll-kraay'
        """
        progress = cov_config.pop("progress", None)
        options = (cov_config.pop("cov_kwds", None) or {}) | cov_config
        use_t = options.pop("use_t", use_t)
        if use_t is None and self.use_t != self._cells.request.debiased:  # the user chose it
            use_t = self.use_t
        record, findings = self._fitter.fit(self._findings, cov_type, use_t, progress, options)
        return TwoWayResultsWrapper(type(self)(self.model, record, findings))

    def stages(self) -> dict[str, TwoWayResultsWrapper]:
        """Return the first stages, the reduced form and this fit, for `compare`.

        All have this fit's weights, so with one instrument the reduced form over the first stage
        is the estimate. After resampling, the first two have clustered errors.

        Examples
        --------
        >>> data["z"] = data["x1"] + data["x2"].to_numpy()[::-1]  # x1, measured with error
        >>> list(twf.twoway("y ~ x2 + x3 + [x1 ~ z]", data).fit().stages())
        ['First stage: x1', 'Reduced form', 'IV']
        """
        stages = self._stages
        sample = self._sample
        names = [name for name in sample.regressors if name not in sample.endogenous]
        names += sample.instruments
        outcomes = {f"First stage: {name}": name for name in sample.endogenous}
        found = {}
        for title, outcome in (outcomes | {"Reduced form": sample.outcome}).items():
            record = stages.on_instruments([sample.outcome, *sample.regressors].index(outcome))
            found[title] = self._derived(record, outcome, names)
        return found | {"IV": TwoWayResultsWrapper(self)}

    def endogeneity_test(self) -> Contrast:
        """Test that the instrumented regressors are exogenous (Durbin, Wu and Hausman).

        It adds their first-stage residuals to the regression, and tests those with the fit's kind
        of covariance.

        Examples
        --------
        >>> print(twf.twoway("y ~ x2 + x3 + [x1 ~ z]", data).fit().endogeneity_test().df)
        1
        """
        record = self._stages.with_first_stage_residuals()
        count = len(self.params)
        gaps = record.params[count:]
        cov = record.cov[count:, count:]
        df = record.df_inference if self.use_t else None
        return hypotheses.wald_test(gaps, cov, df, record.sampling_df)

    @property
    def _stages(self) -> Stages:
        _ = self._reduced_form
        found = self._findings  # the first refuses a fit without instruments
        assert found.residuals is not None
        request = self._cells.request.without_refits
        return Stages(self._record, found.estimate, found.residuals, request, found.allowances)

    def _derived(self, record: Record, outcome: str, names: list[str]) -> TwoWayResultsWrapper:
        """Return the results of another regression on the same rows, without data."""
        sample = replace(
            self._sample,
            outcome=outcome,
            regressors=names,
            terms=names,
            formula=None,
            endogenous=[],
            instruments=[],
        )
        return TwoWayResults.from_saved_state(
            self.model.from_saved_state(None, None, sample), record
        )

    def leave_one_out(
        self, by: Any = "entity", *, n_jobs: int | None = None, progress: bool = False
    ) -> pd.DataFrame:
        """Fit the model again without each entity, each period or each cluster.

        Parameters
        ----------
        by : {"entity", "time"}, the name of a column, or a Series
            A column gives clusters of whole entities, or of whole periods.
        n_jobs : int, optional
            Workers, on joblib's active backend.
        progress : bool, default False
            Show a progress bar.

        Returns
        -------
        DataFrame
            The coefficients, a row for each entity or period left out; NaN, with a warning,
            where the rest does not identify them.

        Examples
        --------
        >>> results.leave_one_out("time").agg(["min", "max"]).round(2)
               x1    x2    x3
        min  2.06 -1.03  0.45
        max  2.10 -0.98  0.49
        """
        axis, groups, labels = self._panel.units(by)
        refitter = self._fitter.refitter(self._findings, n_jobs, progress)
        with threads_for(self._panel.shape):
            estimates = refitter.leaving_out(axis, groups)
        table = pd.DataFrame(estimates, labels, self.params.index)
        if failed := int(table.isna().any(axis=1).sum()):
            warn(f"{failed} of the {len(table)} refits failed; their rows are NaN.", TwoWayWarning)
        return table

    @property
    def entity_info(self) -> pd.Series:
        """The number of entities (``total``) and the spread of their observation counts."""
        return pd.Series(self._sample.entity_info, name="Observations per entity")

    @property
    def time_info(self) -> pd.Series:
        """The number of periods (``total``) and the spread of their observation counts."""
        return pd.Series(self._sample.time_info, name="Observations per time period")

    @property
    def variation_left(self) -> pd.Series:
        """Each regressor's variation that is used, as a share of what additive effects leave."""
        return self._labelled(self._record.variation_left, "variation_left")

    def diagnostics(self) -> Diagnostics:
        """Show the tests behind the warnings, and what structure is left in the residuals.

        Examples
        --------
        >>> results.diagnostics().checks.round(2)
            lead   lag  second lag  equal slopes  slope where rough
        x1  0.06  0.54        0.35          0.20               0.26
        x2  0.24  0.49        0.57          0.92               0.76
        x3  0.12  0.83        0.58          0.75               0.62
        """
        return diagnose(
            self._cells.resid, self.effective_df, self.variation_left, self._record.checks
        )

    def remove_data(self) -> None:
        """Drop everything that grows with the panel.

        The summary, the tests and ``predict(..., effects=False)`` still work.

        Examples
        --------
        >>> small = results.model.fit()
        >>> small.remove_data()
        >>> small.params.equals(results.params)
        True
        """
        if self._record.cells is not None:
            with suppress(ValueError):  # a loaded formula's functions may be gone
                self._coder = self._find_coder({})
        self._record = replace(self._record, cells=None)
        self._kept_findings = None
        self.model = self._model_without_data()

    def __copy__(self) -> TwoWayResultsWrapper:
        twin = type(self)(copy.copy(self.model), self.saved_state()["record"], self._kept_findings)
        twin._coder = self._coder
        return TwoWayResultsWrapper(twin)

    def __deepcopy__(self, memo: dict[int, Any]) -> TwoWayResultsWrapper:
        return self.__copy__()

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self)

    def saved_state(self) -> dict[str, Any]:
        return {"model": self.model, "record": replace(self._record, use_t=self.use_t)}

    @classmethod
    def from_saved_state(cls, model: Any, record: Record) -> TwoWayResultsWrapper:
        return TwoWayResultsWrapper(cls(model, record))

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open binary file; see `load_results`.

        Parameters
        ----------
        fname : str, path or file
            If writing fails, a file already there is left as it was.
        remove_data : bool, default False
            Leave the data out of the file. This object keeps it.

        Examples
        --------
        >>> results.save("fit.pickle")
        """
        state = self.saved_state()
        if remove_data:
            state = {
                "model": self._model_without_data(),
                "record": replace(state["record"], cells=None),
            }
        saving.write(self.from_saved_state(**state), fname)
