"""Coefficients, intervals and tests."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from ..covariance.instruments import ReducedForm
from ..covariance.matrices import critical_value, two_sided
from ..exceptions import TwoWayWarning
from ..linalg.grids import Array
from ..messages import check_alpha, warn
from ..panel.table import Sample
from . import hypotheses
from .hypotheses import Contrast
from .instruments import (
    AndersonRubin,
    FirstStage,
    anderson_rubin_of,
    first_stage_of,
    robust_interval,
)
from .record import Record

_UNBOUNDED = 1e12  # the multiple of a variance that stands for an interval without ends


class NotApplicable(AttributeError, NotImplementedError):
    """Both, so that ``hasattr`` says no and table packages leave the entry blank."""


class Inference(LikelihoodModelResults):
    """The part of a results object that needs only the coefficients and their covariance."""

    model: Any

    def __init__(self, model: Any, record: Record) -> None:
        self._record = record
        params = pd.Series(record.params, model._sample.labels, name="parameter", copy=True)
        scale = record.ssr / record.df_resid
        super().__init__(model, params, record.cov / (scale or 1.0), scale, use_t=record.use_t)
        self.cov_type = record.cov_type
        self.df_resid = record.df_resid
        self.df_resid_inference = record.df_inference
        self.df_model = len(params)

    @property
    def _sample(self) -> Sample:
        return self.model._sample

    def _labelled(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._sample.labels, name=name, copy=True)

    def _df(self, use_t: bool | None = None) -> float | None:
        return self.df_resid_inference if (self.use_t if use_t is None else use_t) else None

    @property
    def bse(self) -> pd.Series:
        """The standard errors; also ``std_errors``."""
        return self._labelled(np.sqrt(np.diag(self._record.cov)), "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """The t statistics; also ``tstats``."""
        return self._labelled(hypotheses.ratio(self._record.params, self.bse.to_numpy()), "tstat")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        sizes = np.maximum(np.abs(self._record.params) - self.bias_bound.to_numpy(), 0.0)
        pvalues = two_sided(hypotheses.ratio(sizes, np.sqrt(np.diag(self._test_cov))), self._df())
        usual = two_sided(self.tvalues.to_numpy(), self._df())
        for at, (_, robust) in self._robust_intervals(0.05).items():
            robust = max(
                robust, usual[at] * (len(self._sample.instruments) > len(self._sample.endogenous))
            )
            pvalues[at] = usual[at] + self._record.weakness * (robust - usual[at])
        return self._labelled(pvalues, "pvalue")

    def _robust_intervals(self, alpha: float) -> dict[int, tuple[Array, float]]:
        """Return each endogenous regressor's `robust_interval`, if the instruments are weak."""
        record = self._record
        found = {}
        for number, name in enumerate(self._sample.endogenous if record.weakness else []):
            at = self._sample.regressors.index(name)
            margin = critical_value(alpha, self._df()) * record.cov[at, at] ** 0.5
            form = self._reduced_form.for_one(number)
            found[at] = robust_interval(form, record.params[at], margin, record.weakness, alpha)
        return found

    @cached_property
    def _test_cov(self) -> Array:
        """The covariance, stretched along each weak coefficient so as to hold its interval."""
        cov = own = self._record.cov
        for at, (ends, _) in self._robust_intervals(0.05).items():
            needed = np.abs(ends - self._record.params[at]).max() / critical_value(0.05, self._df())
            stretch = np.clip(needed**2 / own[at, at], 1.0, _UNBOUNDED)
            cov = cov + (stretch - 1) * np.outer(own[at], own[at]) / own[at, at]
        return cov

    @property
    def bias_bound(self) -> pd.Series:
        """The bias that intervals and p-values allow for; zero unless the fit is bias-aware."""
        bound = self._record.bias_bound
        return self._labelled(0 * self._record.params if bound is None else bound, "bias_bound")

    std_errors = bse
    tstats = tvalues

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients; also ``cov_params()``."""
        names = self._sample.regressors
        return pd.DataFrame(self._record.cov, names, names, copy=True)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of the coefficients, with the options of statsmodels.

        Examples
        --------
        >>> results.cov_params().shape
        (3, 3)
        """
        return super().cov_params(*args, **kwargs) if args or kwargs else self.cov

    def conf_int(self, alpha: float = 0.05, *, level: float | None = None) -> pd.DataFrame:
        """Return confidence intervals, with the lower bound in column 0 and the upper in 1.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage, as in statsmodels.
        level : float, optional
            The coverage, as in linearmodels.

        Examples
        --------
        >>> results.conf_int(level=0.9).round(2)
               0     1
        x1  2.02  2.14
        x2 -1.07 -0.94
        x3  0.41  0.52
        """
        if level is not None and alpha != 0.05:
            raise ValueError("Give alpha or level, not both.")
        size = alpha if level is None else 1 - level
        if not 0 < size < 1:
            raise ValueError("alpha and level must lie between 0 and 1, as in level=0.95.")
        if level is None and alpha > 0.5:
            message = (
                f"conf_int({alpha}) is a {1 - alpha:.0%} interval, since its first argument is "
                f"alpha. For a {alpha:.0%} interval write conf_int(level={alpha})."
            )
            warn(message, TwoWayWarning)
        errors = np.sqrt(np.diag(self._test_cov))
        errors[errors > _UNBOUNDED**0.25 * self.bse] = np.inf
        margin = critical_value(size, self._df()) * errors + self.bias_bound
        bounds = pd.DataFrame({0: self.params - margin, 1: self.params + margin})
        for at, (ends, _) in self._robust_intervals(size).items():
            bounds.iloc[at] = ends
        return bounds

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Contrast:
        """Test linear restrictions one by one, given as text, a matrix or a tuple (R, q).

        Examples
        --------
        >>> print(results.t_test("x1 = 2").pvalue.round(2))
        0.03
        """
        matrix, values = hypotheses.restrictions(r_matrix, self._sample.regressors)
        cov = self._cov_for_test(cov_p)
        return hypotheses.t_test(self._record.params, cov, matrix, values, self._df(use_t))

    def wald_test(
        self,
        r_matrix: Any = None,
        value: Any = None,
        *,
        formula: Any = None,
        restriction: Any = None,
        cov_p: Any = None,
        use_f: bool | None = None,
        scalar: bool = True,
    ) -> Contrast:
        """Test linear restrictions Rβ = q jointly.

        Parameters
        ----------
        r_matrix, formula, restriction : str, list of str, array_like or (R, q)
            The restrictions, under any one of these names.
        value : array_like, optional
            q, beside a matrix R; zero by default.
        cov_p : array_like, optional
            Another covariance to use.
        use_f : bool, optional
            Report F, the default when the fit uses t; or, if False, chi-squared.
        scalar : bool
            Accepted for statsmodels' sake; the statistic is always a scalar.

        Examples
        --------
        >>> print(results.wald_test("x1 = 2, x2 = -1").pvalue.round(2))
        0.09
        """
        given = [item for item in (r_matrix, formula, restriction) if item is not None]
        if len(given) != 1:
            raise ValueError("Give the restrictions once, as in wald_test('x1 + x2 = 1').")
        self._check_not_covariance(value)
        matrix, values = hypotheses.restrictions(given[0], self._sample.regressors, value)
        gaps = matrix @ self._record.params - values
        cov = self._cov_for_test(cov_p)
        sampling_df = self._record.sampling_df if cov_p is None else None
        count = hypotheses.independent_rows(matrix)
        if hypotheses.independent_rows(np.column_stack([matrix, values])) > count:
            raise ValueError("The restrictions contradict each other. Drop or change one of them.")
        df = self._df(use_f)
        if df and sampling_df and count > 2:
            df = self._record.joint_df or df
        return hypotheses.wald_test(gaps, matrix @ cov @ matrix.T, df, sampling_df, count)

    def delta_method(self, function: Callable[[pd.Series], Any]) -> Contrast:
        """Estimate a function of the coefficients, such as a long-run effect, and test it.

        Parameters
        ----------
        function : callable
            From the coefficients, as a Series, to one number or several.

        Returns
        -------
        ContrastResults
            As from `t_test`, with ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.

        Examples
        --------
        >>> print(results.delta_method(lambda b: b["x1"] / b["x2"]).conf_int().round(2))
        [[-2.23 -1.91]]
        """

        def values(params: Array) -> Array:
            return np.ravel(function(self._labelled(params, "parameter"))).astype(float)

        value, cov = hypotheses.linearized(values, self._record.params, self._cov_for_test(None))
        return hypotheses.t_test(value, cov, np.eye(len(value)), 0 * value, self._df())

    def _check_not_covariance(self, value: Any) -> None:
        """In statsmodels the second argument of a test is a covariance; in linearmodels, q."""
        if np.shape(value) != self._record.cov.shape:
            return
        message = "The second argument is q of Rβ = q here. Pass a covariance as cov_p=."
        if np.size(value) > 1 or set(getattr(value, "columns", ())) == set(self.params.index):
            raise ValueError(message)
        warn(f"{message} To give q, write it without the inner brackets.", TwoWayWarning)

    def _cov_for_test(self, cov_p: Any) -> Array:
        if self.bias_bound.any():
            message = (
                "This test ignores the bias from weak factors; conf_int() and pvalues allow for it."
            )
            warn(message, TwoWayWarning)
        if isinstance(cov_p, pd.DataFrame):
            names = self._sample.regressors
            columns = pd.DataFrame(hypotheses.by_name(cov_p, names, "cov_p"), cov_p.index)
            return hypotheses.by_name(columns.T, names, "cov_p")
        return self._test_cov if cov_p is None else np.asarray(cov_p)

    @property
    def _reduced_form(self) -> ReducedForm:
        if self._record.reduced_form is None:
            raise NotApplicable("This fit has no instruments. Write them as 'y ~ x + [d ~ z]'.")
        return self._record.reduced_form

    @property
    def first_stage(self) -> FirstStage:
        """The first stages of a fit with instruments, and their effective F."""
        sample = self._sample
        return first_stage_of(self._reduced_form, sample.endogenous, sample.instruments)

    @property
    def j_stat(self) -> Contrast:
        """Hansen's test that the instruments agree, as F; it needs more of them than regressors."""
        form = self._reduced_form
        sample = self._sample
        if not (count := len(sample.instruments) - len(sample.endogenous)):
            raise NotApplicable("The model is exactly identified, so there is nothing to test.")
        gaps = np.eye(count)[0] * form.overidentification() ** 0.5
        return hypotheses.wald_test(gaps, np.eye(count), form.df, form.sampling_df)

    def anderson_rubin(self, value: Any = 0.0, *, alpha: float = 0.05) -> AndersonRubin:
        """Test the endogenous coefficients in a way that holds with weak instruments too.

        Parameters
        ----------
        value : float, array_like, Series or dict, default 0
            The coefficients under the null.
        alpha : float, default 0.05
            One minus the coverage of the set of values that the test does not reject.

        Examples
        --------
        >>> data["z"] = data["x1"] + data["x2"].to_numpy()[::-1]  # x1, measured with error
        >>> test = twf.twoway("y ~ x2 + x3 + [x1 ~ z]", data).fit().anderson_rubin(2.0)
        >>> print(round(test.pvalue, 2))
        0.17
        """
        check_alpha(alpha)
        form = self._reduced_form
        names = self._sample.endogenous
        if isinstance(value, pd.Series | dict):
            value = hypotheses.by_name(pd.Series(value).to_frame().T, names, "value")[0]
        if np.size(value) not in (1, len(names)):
            raise ValueError(f"value needs one number for each of {names}.")
        null = np.broadcast_to(np.ravel(value).astype(float), len(names))
        return anderson_rubin_of(form, self.params[names], null, alpha)

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> Contrast:
        """Test linear restrictions jointly, with an F statistic.

        Examples
        --------
        >>> print(results.f_test("x2 = x3").pvalue.round(2))
        0.0
        """
        return self.wald_test(r_matrix, cov_p=cov_p, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, with all its columns, as statsmodels does.

        Examples
        --------
        >>> list(results.wald_test_terms().table.index)
        ['x1', 'x2', 'x3']
        """
        terms = self._sample.terms
        groups = {term: [other == term for other in terms] for term in terms}
        groups = {term: at for term, at in groups.items() if sum(at) > skip_single}
        combined = [(part, [part in term for term in terms]) for part in combine_terms or ()]
        named = [(name, np.eye(len(terms))[at]) for name, at in [*groups.items(), *combined]]
        named += extra_constraints or []
        tests = [self.wald_test(matrix) for _, matrix in named]
        table = pd.DataFrame(
            [(test.stat, test.pval, test.df) for test in tests],
            [name for name, _ in named],
            ["statistic", "pvalue", "df_constraint"],
        )
        if self.use_t:
            table["df_denom"] = [test.df_denom for test in tests]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    @property
    def f_statistic(self) -> Contrast:
        """The test that all coefficients are zero, with the fit's own covariance."""
        return self.f_test(np.eye(len(self.params)))

    f_statistic_robust = f_statistic

    @property
    def fvalue(self) -> float:
        """The statistic of `f_statistic`."""
        return float(self.f_statistic.statistic)

    @property
    def f_pvalue(self) -> float:
        """The p-value of `f_statistic`."""
        return float(self.f_statistic.pvalue)
