"""What the nonparametric model's results have beyond the shared ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.threads import threads_for
from ..messages import check_alpha, check_choice, check_count
from ..results.base import TwoWayResults
from ..results.diagnostics import SpecificationTest
from ..results.hypotheses import respelt
from ..results.record import Findings
from ..results.saving import saveable
from .robustness import decompose, refit_each, sensitivity_table, slopes_by_span, varied_methods
from .twoway_fitter import NonparametricFitter, OrthogonalFitter


class OrthogonalResults(TwoWayResults):
    """What the results of the linear and of the Poisson regression share."""

    _fitter: OrthogonalFitter[Any]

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

        Examples
        --------
        >>> grid = results.sensitivity(n_factors=[3, 6], flexibility=[1])
        >>> grid[["n_factors", "estimate"]].round(2)
           n_factors  estimate
        0          3      2.01
        1          6      2.02
        """
        check_alpha(alpha)
        methods = varied_methods(self._fitter.method, self, n_factors, flexibility)
        fits = refit_each(self._fitter, self._cells.request, methods, n_jobs, progress)
        return sensitivity_table(fits, self._sample.regressors, alpha, self.use_t)


@saveable
class NonparametricResults(OrthogonalResults):
    """The results of `TwoWayNonparametricPanel`.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("main", 60, 40).data
    >>> results = twf.twoway("y ~ x", data).fit()
    >>> results.heterogeneity.shape
    (60, 40)
    """

    _fitter: NonparametricFitter
    _findings: Findings[Any]

    @property
    def _explanation(self) -> str:
        """Where the summary sends a user whose estimate is far from two-way fixed effects."""
        works = {
            "results.decomposition({name!r})": not self._record.separate_steps,
            "results.by_span({name!r})": self._sample.calendar not in ("unordered", "ambiguous"),
        }
        return " and ".join(call for call in works if works[call]) or "results.heterogeneity"

    def decomposition(self, regressor: str | None = None) -> pd.DataFrame:
        """Split the two-way fixed effects slope into the part that this fit keeps, and the rest.

        Parameters
        ----------
        regressor : str, optional
            By default the first. The other regressors are controlled for.

        Returns
        -------
        DataFrame
            The rows ``kept`` and ``removed``, with each part's ``share`` of the regressor's
            variation, its ``slope``, and that slope's ``std_error``. The kept slope is this fit's
            coefficient. The slopes, weighted by their shares, add up to the two-way estimate.

        Examples
        --------
        >>> results.decomposition("x").round(2)
                 share  slope  std_error
        kept       0.1   2.03       0.03
        removed    0.9   2.87       0.02
        """
        position = self._position(regressor)
        found = self._fitter.linear(self._findings)
        parts = decompose(
            self._panel.without_seasons,
            found,
            self._record.params,
            position,
            self._cells.request,
        )
        table = pd.DataFrame(parts, ["kept", "removed"], ["share", "slope", "std_error"])
        table.loc["kept", "std_error"] = self.bse.iloc[position]
        return table

    def by_span(
        self, regressor: str | None = None, spans: Sequence[int] | None = None
    ) -> pd.DataFrame:
        """Return the slope of h-period differences, net of period effects, for each span h.

        Two-way fixed effects average these slopes. This fit leans on the shortest spans.

        Parameters
        ----------
        regressor : str, optional
            By default the first. The other regressors are controlled for.
        spans : sequence of int, optional
            By default every span that the panel has.

        Returns
        -------
        DataFrame
            For each span the ``slope``, its ``std_error``, clustered by entity or by the fit's
            groups of entities, and its ``share`` of the variation of all these spans.

        Examples
        --------
        >>> results.by_span("x", spans=[1, 10]).round(2)
              slope  std_error  share
        span
        1      2.81       0.01    0.6
        10     2.81       0.02    0.4
        """
        position = self._position(regressor)
        problem = self._panel.without_seasons
        self._panel.rows.index.check_ordered("by_span")
        for span in () if spans is None else np.ravel(spans).tolist():
            check_count("Each span", span, 1)
        with threads_for(self._panel.shape):
            found = slopes_by_span(problem, position, spans, self._cells.request)
        if not found:
            raise ValueError(f"The panel has no such span. Choose from 1 to {problem.steps[-1]}.")
        table = pd.DataFrame(
            list(found.values()), pd.Index(found, name="span"), ["slope", "std_error", "share"]
        )
        return table.assign(share=table["share"] / table["share"].sum())

    def _position(self, regressor: str | None) -> int:
        names = self._sample.regressors
        check_choice(
            "regressor", name := names[0] if regressor is None else respelt(regressor, names), names
        )
        return names.index(name)

    def specification_test(self, against: Any = "twfe") -> SpecificationTest:
        """Test whether a simpler model gives the same coefficients.

        An extension, supported by simulation only.

        Parameters
        ----------
        against : {"twfe", "ife"} or results of InteractiveFixedEffects, default "twfe"
            Two-way fixed effects, interactive fixed effects with their default rank rule, or a
            fit of your own on the same rows and regressors.

        Examples
        --------
        >>> print(round(results.specification_test("twfe").pvalue, 3))
        0.0
        """
        return self._fitter.specification_test(against)
