"""The results of `ImpulseResponse`."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from ..exceptions import TwoWayWarning
from ..linalg.grids import Array
from ..messages import check_alpha, check_choice, muted
from ..moment.data import PanelArrays
from ..panel.panel import Panel
from ..proxies import EigenfunctionProxy
from ..proxies.spectra import describe_regressors
from ..results import hypotheses
from ..results.hypotheses import estimate_table, with_band
from ..results.record import Record
from ..results.saving import saveable
from ..smoothers import AverageSmoother
from ..smoothers.ridge import RidgeSmoother
from ..tuning import TUNING
from .dynamic import DynamicPanel
from .twoway import TwoWayNonparametricPanel
from .twoway_results import NonparametricResults


@saveable
class ResponseResults(NonparametricResults):
    """The responses over time. The coefficient ``x[h]`` is that to a pulse, h periods later.

    Residuals and fitted values are those of the changes in the outcome.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("main", 60, 40).data  # the effect of 2 is immediate
    >>> response = twf.impulse_response("y ~ x", data, impulse="x", horizon=2, leads=1).fit()
    """

    _legend = ("x[h]: the response h periods after X is higher by one for one period.",)
    _explanation = "report.plot_response(results)"

    def irf(self, kind: str = "pulse", *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the response at each horizon.

        Parameters
        ----------
        kind : {"pulse", "lasting", "shock"}
            X is higher by one for one period; or from then on; or it jumps by one and then follows
            its usual path, which is what a local projection estimates. That path comes from an
            autoregression of X with the same heterogeneity, and its error is counted.
        alpha : float, default 0.05
            One minus the coverage: of each interval, and of the band from ``band_lower`` to
            ``band_upper``, which holds for all horizons at once.

        Examples
        --------
        >>> print(response.irf("lasting")["estimate"].round().to_dict())
        {0: 2.0, 1: 2.0, 2: 2.0}
        """
        check_choice("kind", kind, ["pulse", "lasting", "shock"])
        check_alpha(alpha)
        at = self._positions(r"\d+")
        pulse = self._record.params[at]
        cov = self._record.cov[np.ix_(at, at)]
        path = np.ones(len(at))
        path_cov = np.zeros(cov.shape)
        if kind == "pulse":
            path[1:] = 0.0
        elif kind == "shock":
            path, path_cov = self._usual_path
        # The response is their convolution. Their errors are uncorrelated, if X is exogenous.
        by_pulse = np.tril(toeplitz(path))
        by_path = np.tril(toeplitz(pulse))
        cov = by_pulse @ cov @ by_pulse.T + by_path @ path_cov @ by_path.T
        labels = pd.RangeIndex(len(at), name="horizon")
        table = estimate_table(labels, by_pulse @ pulse, np.diag(cov), self._df(), alpha)
        return with_band(table.assign(n_cells=self.nobs), cov, self._df(), alpha)

    def pretrend_test(self) -> hypotheses.Contrast:
        """Test that later values of X predict nothing: no anticipation, and no feedback from Y.

        Examples
        --------
        >>> print(response.pretrend_test().pvalue > 0.01)
        True
        """
        if not (at := self._positions(r"-\d+")):
            raise ValueError(
                "This fit has no leads to test. Fit again with, for instance, leads=2."
            )
        return self.wald_test(np.eye(len(self.params))[at])

    def _positions(self, lag: str) -> list[int]:
        """Return the places of the impulse's coefficients whose lag matches a pattern."""
        names = self._sample.regressors
        pattern = re.escape(names[0].rpartition("[")[0]) + rf"\[{lag}\]"
        found = [at for at, name in enumerate(names) if re.fullmatch(pattern, name)]
        if lag[0] != "-" and not (found and names[found[-1]].endswith(f"[{len(found) - 1}]")):
            raise ValueError("A horizon was dropped as collinear. Fit again with a shorter one.")
        return found

    @property
    def _outcome_mean(self) -> float:
        """That of its level, not of the changes that are fitted."""
        return self.model._settings.outcome_mean

    @cached_property
    def _usual_path(self) -> tuple[Array, Array]:
        """Return X's own response to a shock of one, and its covariance."""
        request = self._cells.request
        settings = self.model._settings
        if isinstance(panel := settings.own_path, str):
            raise ValueError(f"The usual path of X cannot be estimated. {panel}")
        method = settings.method
        if isinstance(method.smoother, RidgeSmoother) and method.split is None:
            method = replace(method, proxy=EigenfunctionProxy(), bias_correction=True)  # for lags
        model = TwoWayNonparametricPanel.from_saved_state(panel, replace(settings, method=method))
        clusters = None
        if (groups := request.entity_groups(self._panel.mask)) is not None:
            places = self._panel.labels(0).get_indexer(panel.labels(0))
            own = np.where(places >= 0, groups[places], len(groups) + np.arange(len(places)))
            clusters = own[panel.rows.index.entity]
        if not describe_regressors(PanelArrays.of(panel.values[[1, 0]], panel.mask)).noisy:
            raise ValueError(
                "X has no noise of its own, as a share times a shock has none, so its usual path "
                "cannot be told from g. Use irf('pulse') or irf('lasting')."
            )
        fit = _autoregression(model, panel, clusters)
        pulse = np.eye(len(self._positions(r"\d+")))[0]

        def path(coefficients: Array) -> Array:
            return lfilter([1.0], np.append(1.0, -coefficients), pulse)

        return hypotheses.linearized(path, fit.params, fit.cov)

    def _under_fixed_effects(self) -> Any:
        """Return the same response under additive effects, with the same clusters."""
        settings = self.model._settings
        request = self._cells.request
        method = replace(settings.method, smoother=AverageSmoother(), split=None, refresh=0)
        kind = request.kind if request.kind != "bootstrap" else "clustered"
        settings = replace(
            settings,
            method=replace(method, bias_correction=False, n_splits=1),
            covariance=replace(request, kind=kind),
        )
        with muted(TwoWayWarning):
            return self.model.from_saved_state(self._panel, settings).fit()

    def _coded(self, *_: Any) -> NoReturn:
        raise ValueError(
            "A response does not predict new rows, since it is fitted on changes. See irf(), and "
            "fittedvalues for the rows of the fit."
        )

    def _margins(self, variable: str, scope: Any) -> NoReturn:
        raise ValueError("A response is linear in its impulse. See irf() for its effects.")


def _autoregression(
    model: TwoWayNonparametricPanel, panel: Panel, clusters: Array | None
) -> Record:
    """Fit X on its own lags: by the corrected default if X forgets quickly, and else by GMM.

    Only the lags matter here, and their correction holds on fewer periods than a slope's does.
    """
    recursion = panel.problem.data.recursion
    periods = panel.sample.entity_info["mean"]
    with muted(TwoWayWarning):
        findings = model._fitter.estimate()
        record = model._fitter.fit(findings, None, None, None, {"clusters": clusters})[0]
    spans = periods * (1 - (recursion.persistence(record.params) if recursion else 0.0))
    if periods >= TUNING.least_dynamic_periods or spans >= TUNING.least_memory_spans:
        return record
    if panel.absorbed is None:
        with suppress(ValueError):
            return DynamicPanel(panel).fit(clusters=clusters)._record
    raise ValueError(
        "X is too persistent for its usual path to be learnt from so few periods. Use irf('pulse') "
        "or irf('lasting')."
    )
