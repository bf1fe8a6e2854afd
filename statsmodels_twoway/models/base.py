"""What the three models share: reading the data, `fit`, and their saved state."""

from __future__ import annotations

import inspect
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import Model

from .._messages import check_count, check_keywords, package_depth, showing_progress
from .._parallel import threads_for
from ..estimation.covariance import CovarianceRequest
from ..factors.projection import EFFECTS
from ..panel.checks import check_size
from ..panel.panel import Panel, Sample
from ..panel.table import FormulaInput, read_table
from ..results import saving
from ..results.base import TwoWayResults
from ..results.wrapper import TwoWayResultsWrapper
from .covariance_options import covariance_request
from .outcome import Outcome, to_record


class PanelModel(Model):
    """A linear regression on a panel, with heterogeneity by entity and period."""

    _results_class: ClassVar[type[TwoWayResults]]
    _remedy: ClassVar[str]  # what to try when the model removes too much, or does not converge

    _panel: Panel
    _sample: Sample
    _settings: Any

    def _read(
        self,
        endog: Any,
        exog: Any,
        effects: str,
        smallest: int,
        unknown: dict[str, Any],
        *,
        drop_absorbed: bool,
        **selection: Any,
    ) -> Panel:
        """Check the keywords and the data."""
        if unknown:
            keywords = inspect.signature(type(self).__init__).parameters
            check_keywords(
                unknown, [*(k for k in keywords if k not in ("self", "unknown")), "index"]
            )
            raise TypeError("index= goes with a formula. Here, give endog and exog a MultiIndex.")
        if isinstance(endog, Panel):  # read once, for several models
            check_size(endog.rows.index, smallest)
            return endog
        table = read_table(endog, exog, keep_intercept=effects == "none", **selection)
        listed = table.formula.terms.effects if table.formula else []
        for term, included in zip(("EntityEffects", "TimeEffects"), EFFECTS[effects], strict=True):
            if term in listed and not included:
                raise ValueError(f"The formula has {term}, but effects={effects!r}. Change one.")
        return Panel.of(table, effects, drop_absorbed, smallest)

    def _attach(self, panel: Panel | None, settings: Any, sample: Sample | None = None) -> None:
        """Become a statsmodels model of the panel, or of no data but its description."""
        if panel is not None:
            self._panel, sample = panel, panel.sample
            endog, exog = panel.to_frames()
        else:
            assert sample is not None
            endog = pd.Series(name=sample.outcome, dtype=float)
            exog = pd.DataFrame(columns=sample.regressors, dtype=float)
        self._sample, self._settings, self.formula = sample, settings, sample.formula
        super().__init__(endog, exog, hasconst=False)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        index: Any = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        **options: Any,
    ) -> Any:
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula : str
            May use the caller's functions, the names of the index, and ``lag(x, periods=1)`` and
            ``diff(x, periods=1)``, which work within entity.
        data : DataFrame, or a polars or Arrow table
            With an (entity, time) MultiIndex, unless `index` is given.
        subset : array_like, optional
            True or False for each row, or index labels. Applied after lags are computed.
        index : (str, str), optional
            The columns that hold the entity and the period.
        eval_env : int or patsy.EvalEnvironment, default 0
            Where to look up names: 0 is the caller, 1 the caller's caller, −1 nowhere.
        **options
            The keywords of the class.
        """
        source = FormulaInput(formula, data, index, caller_names(eval_env))
        return cls(source, None, subset=subset, **options)

    def fit(
        self,
        cov_type: str | None = None,
        *,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        progress: bool = False,
        **cov_config: Any,
    ) -> TwoWayResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        cov_type : {"clustered", "robust", "unadjusted", "driscoll-kraay", "cs-hac"}, optional
            By default clustered by entity and period, unless the model or its preset has a
            covariance of its own. The spellings of statsmodels and linearmodels work too.
        cov_kwds : dict, optional
            The options below, as statsmodels passes them.
        use_t : bool, optional
            Use t and F rather than normal and chi-squared; by default, the same as `debiased`.
        progress : bool, default False
            Show progress bars.
        cluster_entity, cluster_time : bool, optional
            Cluster by the side that is named.
        clusters : str, list of str, Series, DataFrame or array_like, optional
            One or two columns of cluster labels; also ``groups``.
        bandwidth : float, optional
            The lags of "driscoll-kraay" and "cs-hac", by default ⌊4 (T/100)^(2/9)⌋; also
            ``maxlags``.
        kernel : {"bartlett", "parzen", "quadratic-spectral"}
            Their weights.
        df_correction : {"adaptive", "directional", "trace", "wide", "rank", "none"}
            The allowance for the degrees of freedom spent on the heterogeneity. The nonparametric
            model's default is "adaptive", the other models' "directional"; "trace", "wide" and
            "rank" are the paper's.
        debiased : bool, default True
            Count the coefficients among those degrees of freedom.
        """
        if not hasattr(self, "_panel"):
            raise ValueError("This model's data was removed by remove_data(). Build it anew.")
        options = (cov_kwds or {}) | cov_config
        use_t = options.pop("use_t", use_t)
        request = covariance_request(self._panel, self._default_request(), cov_type, options)
        with showing_progress(progress), threads_for(self._panel.values[0].size):
            outcome = self._estimate(request)
        use_t = request.debiased if use_t is None else bool(use_t)
        record = to_record(self._panel, outcome, request, use_t, self._remedy)
        return TwoWayResultsWrapper(self._results_class(self, record))

    def predict(self, params: Any, exog: Any = None) -> Any:
        """Return Xβ for an array of regressors, by default the model's own."""
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)

    def _default_request(self) -> CovarianceRequest:
        return CovarianceRequest()

    def _estimate(self, request: CovarianceRequest) -> Outcome:
        raise NotImplementedError

    def _without_data(self) -> PanelModel:
        return self._from_state(None, None, self._sample)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self)

    def _state(self) -> dict[str, Any]:
        panel = getattr(self, "_panel", None)
        return {
            "panel": panel,
            "settings": self._settings,
            "sample": None if panel else self._sample,
        }

    @classmethod
    def _from_state(cls, panel: Panel | None, settings: Any, sample: Sample | None = None) -> Any:
        model = cls.__new__(cls)
        model._attach(panel, settings, sample)
        return model


def caller_names(eval_env: int | patsy.EvalEnvironment) -> Any:
    """Return the names of the first caller outside this package, or of one `eval_env` above."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env + package_depth()).namespace


def seed_of(random_state: Any) -> int:
    """Return a seed; one is drawn from a generator, or afresh for None."""
    if random_state is None or isinstance(
        random_state, np.random.Generator | np.random.RandomState
    ):
        source = random_state or np.random.default_rng()
        return int.from_bytes(source.bytes(4), "little")
    check_count("random_state", random_state, 0)
    return int(random_state)
