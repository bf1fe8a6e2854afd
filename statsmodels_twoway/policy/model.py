"""The effect of a policy, with g learnt from the untreated cells alone."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..linalg.rank import RANK_RULES, check_room
from ..linalg.threads import threads_for
from ..messages import check_choice, check_count
from ..models.base import PanelModel
from ..models.fitter import Fitter
from ..models.poisson_sample import check_not_negative, offsets_of
from ..panel.panel import Panel
from ..panel.table import Sample, Selection
from ..results.base import TwoWayResults
from ..results.saving import saveable
from .assignment import Assignment, TreatmentSettings
from .count_results import CountTreatmentResults
from .estimator import choose_factors
from .fitter import TreatmentFitter
from .results import TreatmentResults
from .sample import SMALLEST, Treatment, with_imputable_cells, with_usable_covariates


@saveable
class TwoWayTreatmentEffects(PanelModel):
    """Y = τD + Xβ + g(α, γ) + ε, where the effect τ may differ in every treated cell.

    The treated cells are taken for holes. What is learnt from the other cells fills them with
    their untreated outcome, and the effect is the outcome less that fill. This is an extension of
    the paper, supported by simulation only.

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the covariates, with an (entity, time) MultiIndex. `exog` may be None, as
        the formula may be ``"y ~ 1"``.
    treatment : str, Series or array_like
        0 or 1 for each row. It may start at different dates, and switch off again.
    heterogeneity : {"nonparametric", "interactive", "additive"}
        The model of g. "additive" is the imputation estimator of Borusyak, Jaravel and Spiess,
        and two-stage difference-in-differences; "interactive" is that of Xu (2017).
    family : {"gaussian", "poisson"}
        With "poisson" the effect is proportional, and the outcome any that is not negative. Each
        mean effect is then the log of its cells' total over their imputed total.
    offset, exposure : str, Series or array_like, optional
        For "poisson": what is added to the log of the mean, or what multiplies the mean.
    n_factors : int or str, optional
        For "interactive": a count, a rank rule, or by default "cv", for cross-validation.
    anticipation : int, default 0
        The periods before adoption that may already respond to it. They are not used as untreated
        cells, nor counted in the average effect; the event study shows them.
    carryover : int or "all", default "all"
        The periods after each exit in which an effect may linger. They are not used as untreated
        cells, nor counted in the average effect; `exit_study` shows them. Later ones serve as
        controls.
    absorb : str or list, optional
        Further effects to remove, such as ``"region:year"``.
    trend : int, default 0
        Give each entity a polynomial trend of this degree, fitted to its untreated periods.
    weights : str, Series or array_like, optional
        They weight the mean of the effects, and every least-squares fit.
    repeated, subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel`. A covariate that does not change over time gets its own
        coefficient in each period, unless `drop_absorbed` drops it.

    Notes
    -----
    The average effect on the treated is the mean of Y − Xβ̂ − ĝ over the treated cells, where β̂
    and ĝ come from the untreated cells.

    `fit` uses ``cov_type="placebo"`` by default. It measures how far the forecasts of untreated
    entities err, so it holds with a single treated entity, and its interval is for the mean
    effect on these treated cells. With ``clusters=`` it leaves out whole clusters of them.
    ``"clustered"``, ``"jackknife"`` and ``"bootstrap"`` also count the spread of the effects, and
    need many treated clusters.

    References
    ----------
    Borusyak, Jaravel and Spiess (2024), Revisiting event-study designs: robust and efficient
    estimation, Review of Economic Studies.

    Xu (2017), Generalized synthetic control method, Political Analysis.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("factor", 60, 20).data
    >>> entity, time = data.index.codes
    >>> data["law"] = (entity < 12) & (time >= 14 + entity % 2)
    >>> data["y"] += data["law"]  # a true effect of 1
    >>> effects = twf.treatment_effects("y ~ x", data, treatment="law").fit()
    >>> print(effects.params.round(2).to_dict())
    {'ATT': 0.98, 'x': 2.0}
    """

    _takes_repeated_rows = True
    _settings: TreatmentSettings

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        treatment: Any = None,
        heterogeneity: str = "nonparametric",
        family: str = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        n_factors: int | str | None = None,
        anticipation: int = 0,
        carryover: int | str = "all",
        absorb: Any = None,
        trend: int = 0,
        repeated: bool = False,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        **unknown: Any,
    ) -> None:
        check_choice("heterogeneity", heterogeneity, ["nonparametric", "interactive", "additive"])
        if n_factors is not None and heterogeneity != "interactive":
            raise ValueError("n_factors belongs to heterogeneity='interactive'. Leave it out.")
        if treatment is None and not (unknown or isinstance(endog, Panel)):
            raise TypeError("Name the column that is 1 in the treated cells, as treatment='law'.")
        rank = {"nonparametric": None, "additive": 0}.get(
            heterogeneity, "cv" if n_factors is None else n_factors
        )
        if isinstance(rank, str):
            check_choice("n_factors rule", rank, ["cv", *RANK_RULES])
        elif rank is not None:
            check_count("n_factors", rank, 0)
        settings = policy_settings(0 if isinstance(rank, str) else rank, anticipation, carryover)
        settings = replace(settings, family=family)
        selection = Selection(
            weights=weights,
            subset=subset,
            missing=missing,
            drop_absorbed=drop_absorbed,
            absorb=absorb,
            trend=trend,
            repeated=repeated,
            extras=Treatment(treatment, offsets_of(family, offset, exposure)),
        )
        panel = self._read(endog, exog, "twoway", SMALLEST, selection, unknown)
        _check_feasible(panel)
        if family == "poisson":
            _check_counts(panel, heterogeneity)
        with threads_for(panel.shape):
            panel = with_imputable_cells(panel, settings)
            panel = with_usable_covariates(panel, settings, drop_absorbed)
            if isinstance(rank, str):
                rank = choose_factors(panel.problem, Assignment.of(panel.problem, settings), rank)
                settings = replace(settings, rank=rank)
                panel = with_imputable_cells(panel, settings)
        if rank:
            check_room(rank, panel.shape)
        self._attach(panel, settings)

    def _attach(self, panel: Panel | None, settings: object, sample: Sample | None = None) -> None:
        """Present the treatment as the first regressor."""
        if panel is None:
            return super()._attach(None, settings, sample)
        assert panel.auxiliary is not None
        names: dict[str, Any] = {
            key: ["ATT", *getattr(panel.sample, key)] for key in ("regressors", "terms")
        }
        values = np.insert(panel.values, 1, panel.auxiliary[0], axis=0)
        rows = panel.row_data
        if rows is not None:
            rows = replace(
                rows, values=np.insert(rows.values, 1, values[1].take(rows.cells), axis=0)
            )
        shown = replace(panel, sample=replace(panel.sample, **names), values=values, row_data=rows)
        super()._attach(shown, settings)
        self._panel = panel

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        has_counts = self._settings.family == "poisson"
        return TreatmentFitter, CountTreatmentResults if has_counts else TreatmentResults


def policy_settings(rank: int | None, anticipation: Any, carryover: Any) -> TreatmentSettings:
    """Check the periods that are set aside."""
    check_count("anticipation", anticipation, 0)
    if isinstance(carryover, str):
        check_choice("carryover", carryover, ["all"])
        return TreatmentSettings(rank, anticipation, np.inf)
    check_count("carryover", carryover, 0)
    return TreatmentSettings(rank, anticipation, carryover)


def _check_feasible(panel: Panel) -> None:
    if panel.sample.instruments:
        raise ValueError("Treatment effects take no instruments. Use twf.twoway for those.")
    if panel.sample.using_outcome or panel.problem.data.outcome_lags:
        raise ValueError(
            "A lagged outcome would carry treated outcomes into the counterfactual. Drop it: the "
            "forecast already uses each entity's untreated past."
        )
    if panel.row_data is not None and panel.row_data.absorbs_by_row:
        raise ValueError(
            "Treatment effects absorb only terms that are constant within each cell. Put the "
            "others in the formula, with C()."
        )
    if "ATT" in panel.sample.regressors:
        raise ValueError("A covariate is named 'ATT', like the effect. Rename it.")


def _check_counts(panel: Panel, heterogeneity: str) -> None:
    check_not_negative(panel)
    sample = panel.sample
    unsupported = {
        "heterogeneity='interactive'": heterogeneity == "interactive",
        "absorb": sample.absorbed,
        "trend": sample.trend,
        "covariates that are fixed over time": sample.traits,
        "repeated rows (add them up by cell)": panel.rows.index.has_duplicates,
    }
    for name, is_used in unsupported.items():
        if is_used:
            raise ValueError(
                f"A policy study of counts does not support {name}: its imputation starts from "
                "two-way Poisson. Leave that out; the default heterogeneity allows for trends."
            )
