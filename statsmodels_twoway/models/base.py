"""What the models share: reading the data, `fit`, and their saved state."""

from __future__ import annotations

import copy
import inspect
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import Model

from ..exceptions import PanelStructureWarning
from ..linalg.projection import EFFECTS, Effects
from ..linalg.threads import threads_for
from ..messages import check_count, check_keywords, package_depth, warn
from ..panel.checks import check_size
from ..panel.panel import Panel
from ..panel.table import FormulaInput, Sample, Selection, read_table
from ..results import saving
from ..results.base import TwoWayResults
from ..results.wrapper import TwoWayResultsWrapper
from .covariance_options import CLUSTER_OPTIONS
from .fitter import Fitter


class PanelModel(Model):
    """A linear regression on a panel, with heterogeneity by entity and period."""

    _takes_repeated_rows: ClassVar[bool] = False

    _panel: Panel
    _sample: Sample
    _settings: object

    def _read(
        self,
        endog: Any,
        exog: Any,
        effects: Effects,
        smallest: int,
        selection: Selection,
        unknown: dict[str, Any],
    ) -> Panel:
        """Check the keywords and the data."""
        if misplaced := unknown.keys() & {"cov_type", *CLUSTER_OPTIONS}:
            raise TypeError(f"{min(misplaced)}= chooses the standard errors. Pass it to fit().")
        if unknown:
            keywords = inspect.signature(type(self).__init__).parameters
            check_keywords(
                unknown, [*(k for k in keywords if k not in ("self", "unknown")), "index"]
            )
            raise TypeError("index= goes with a formula. Here, give endog and exog a MultiIndex.")
        if isinstance(endog, Panel):  # read once, for several models
            check_size(endog.rows.index, smallest)
            if endog.within_cells is not None and not self._takes_repeated_rows:
                raise ValueError("It does not support repeated=True.")
            return endog
        return read_panel(endog, exog, effects, smallest, selection)

    def _attach(self, panel: Panel | None, settings: object, sample: Sample | None = None) -> None:
        """Become a statsmodels model of the panel, or of no data but its description."""
        if panel is not None:
            self._panel = panel
            sample = panel.sample
            endog, exog = panel.to_frames()
        else:
            assert sample is not None
            endog = pd.Series(name=sample.outcome, dtype=float)
            exog = pd.DataFrame(columns=sample.regressors, dtype=float)
        self._sample = sample
        self._settings = settings
        self.formula = sample.formula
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
            May use the caller's functions, the names of the index, and ``lag(x, periods=1)``,
            ``lead`` and ``diff``, which work within entity; ``lag(x, [1, 2])`` gives two terms.
            Instruments are written ``y ~ x + [d ~ z]``.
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

        Examples
        --------
        >>> import statsmodels_twoway.formula.api as twf
        >>> from statsmodels_twoway.simulation import simulate
        >>> flat = simulate("main", 60, 40).data.reset_index()
        >>> model = twf.twoway("y ~ x + lag(x)", flat, index=("entity", "time"))
        >>> model.exog_names
        ['x', 'lag(x)']
        """
        source = FormulaInput(formula, data, index, caller_names(eval_env))
        return cls(source, None, subset=subset, **options)

    def fit(
        self,
        cov_type: str | None = None,
        *,
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        progress: bool | None = None,
        **cov_config: Any,
    ) -> TwoWayResultsWrapper:
        """Estimate the model.

        Parameters
        ----------
        cov_type : str, optional
            "clustered", "robust", "unadjusted", "driscoll-kraay" or "cs-hac"; or "jackknife" or
            "bootstrap", which learn the heterogeneity anew without some entities or `clusters`.
            By default clustered by entity and period, or by entity alone if the periods are few,
            unless the model or its preset has a covariance of its own. The spellings of
            statsmodels and linearmodels work too.
        cov_kwds : dict, optional
            The options below, as statsmodels passes them.
        use_t : bool, optional
            Use t and F rather than normal and chi-squared; by default, the same as `debiased`.
        progress : bool, optional
            Whether to show progress bars. By default they appear once a fit has taken 3 seconds.
        cluster_entity, cluster_time : bool, optional
            Cluster by the side that is named.
        clusters : str, list of str, Series, DataFrame or array_like, optional
            One or two columns of cluster labels; also ``groups``.
        bandwidth : float, optional
            The lags of "driscoll-kraay" and "cs-hac", by default ⌊4 (T/100)^(2/9)⌋; also
            ``maxlags``.
        kernel : {"bartlett", "parzen", "quadratic-spectral"}
            Their weights.
        reps : int, optional
            The bootstrap's draws, by default 499; or the number of random blocks that the
            jackknife leaves out, by default single clusters up to 500 and else 100 blocks.
        random_state : int, default 0
            Seeds those draws or blocks.
        n_jobs : int, optional
            Workers for the refits, on joblib's active backend. The result does not depend on it.
        df_correction : {"adaptive", "directional", "trace", "wide", "rank", "fixest", "none"}
            The allowance for the degrees of freedom spent on the heterogeneity. The nonparametric
            model's default is "adaptive", the other models' "directional"; "trace", "wide" and
            "rank" are the paper's.
        debiased : bool, default True
            Count the coefficients among those degrees of freedom.

        Examples
        --------
        >>> import statsmodels_twoway.formula.api as twf
        >>> from statsmodels_twoway.simulation import simulate
        >>> model = twf.twoway("y ~ x", simulate("main", 60, 40).data)
        >>> print(model.fit(cluster_entity=True).bse.round(3).to_dict())
        {'x': 0.033}
        """
        if not hasattr(self, "_panel"):
            raise ValueError("This model's data was removed by remove_data(). Build it anew.")
        options = (cov_kwds or {}) | cov_config
        use_t = options.pop("use_t", use_t)
        record, findings = self._fitter.fit(None, cov_type, use_t, progress, options)
        return TwoWayResultsWrapper(self._classes()[1](self, record, findings))

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        """Return the class that fits this model, and that of its results."""
        raise NotImplementedError

    @cached_property
    def _fitter(self) -> Fitter[Any]:
        return self._classes()[0](self._panel, self._settings, self._sample)

    def predict(self, params: Any, exog: Any = None) -> Any:
        """Return Xβ for regressors, by default the model's own; labels are matched by name."""
        names = self._sample.regressors
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        if isinstance(exog, pd.DataFrame) and set(exog.columns) >= set(names):
            exog = exog[names]
        return np.asarray(self.exog if exog is None else exog) @ np.asarray(params)

    def __copy__(self) -> PanelModel:
        return self.from_saved_state(**self.saved_state())

    def __deepcopy__(self, memo: dict[int, Any]) -> PanelModel:
        return copy.copy(self)  # nothing in a model ever changes

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self)

    def saved_state(self) -> dict[str, Any]:
        panel = getattr(self, "_panel", None)
        return {
            "panel": panel,
            "settings": self._settings,
            "sample": None if panel else self._sample,
        }

    @classmethod
    def from_saved_state(
        cls, panel: Panel | None, settings: object, sample: Sample | None = None
    ) -> Any:
        model = cls.__new__(cls)
        cls._attach(model, panel, settings, sample)
        return model


def read_panel(
    endog: Any, exog: Any, effects: Effects, smallest: int, selection: Selection
) -> Panel:
    """Read and check the data; `smallest` is the fewest entities and periods a model needs."""
    selection = replace(selection, trend=1 if selection.trend is True else selection.trend or 0)
    check_count("trend", selection.trend, 0)
    table = read_table(endog, exog, selection, keep_intercept=effects == "none")
    if not (table.variables or table.auxiliary or selection.extras):
        raise ValueError(
            "The model has no regressors; the effects absorb the intercept. Add at least one."
        )
    listed = table.formula.terms.effects if table.formula else []
    for term, included in zip(("EntityEffects", "TimeEffects"), EFFECTS[effects], strict=True):
        if term in listed and not included:
            raise ValueError(f"The formula has {term}, but effects={effects!r}. Change one.")
    if len(listed) == 1 and effects == "twoway":
        message = (
            f"The formula names only {listed[0]}, but both EntityEffects and TimeEffects are "
            "always removed. Name both, or neither. For one-way effects use PanelOLS."
        )
        table.notes.append(warn(message, PanelStructureWarning))
    with threads_for(table.rows.index.shape):
        return Panel.of(table, effects, selection.drop_absorbed, smallest)


def caller_names(eval_env: int | patsy.EvalEnvironment) -> Any:
    """Return the names of the first caller outside this package, or of one `eval_env` above."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env + package_depth()).namespace
