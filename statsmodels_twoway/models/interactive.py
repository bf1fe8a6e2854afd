"""Interactive fixed effects (Bai 2009)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.factor_model import MAX_ITER
from ..linalg.grids import observed
from ..linalg.projection import EFFECTS, Effects
from ..linalg.rank import check_rank, check_room
from ..messages import check_choice, check_count, seed_of
from ..moment.estimate import Estimate
from ..panel.panel import Panel
from ..panel.table import Sample, Selection
from ..results.base import TwoWayResults
from ..results.saving import saveable
from .base import PanelModel
from .fitter import Fitter
from .interactive_fitter import InteractiveFitter, InteractiveSettings, fit_interactive


@saveable
class InteractiveFixedEffects(PanelModel):
    """Y = Xβ + additive effects + λ′f + ε, by least squares (Bai 2009).

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the regressors, with an (entity, time) MultiIndex.
    n_factors : int or str, default "onatski"
        A count, 0 included, or a rule: "onatski", "ahn-horenstein", "bai-ng" (ICp2), "bai-ng-1"
        or "bai-ng-3". A rule chooses at most min(⌈2 n^(1/3)⌉, n/3), with n = min(N, T).
    effects : {"twoway", "entity", "time", "none"}
        The additive effects. Only with "none" is the formula's intercept estimated.
    bias_correction : {False, True, "dynamic", "weak-factors"}
        True removes Bai's biases from unequal variances. "dynamic" removes those of Moon and
        Weidner (2017), which include that from lagged outcomes. "weak-factors" gives the estimator
        of Armstrong, Weidner and Zeleneev, for which `n_factors` is an upper bound; its intervals
        and p-values allow for ``results.bias_bound``. Each needs a balanced panel without weights.
    bandwidth : int, optional
        The lags over which "dynamic" sums; by default ⌊4 (T/100)^(2/9)⌋.
    n_weak_factors : int, optional
        How many of the factors "weak-factors" allows to be weak; by default all.
    convention : {"bai", "xtife"}
        Standard errors and the bias correction as in Bai's theory, or as in the R package xtife,
        which projects only the factors out of X and so reports smaller errors.
    n_starts : int, default 3
        Starting values, against local minima. Those past the third are random.
    max_iter : int, default 200
        Steps from each start.
    weights : str, Series or array_like, optional
        Weights in the least-squares objective, so they shape the factors too.
    absorb, trend, ordered, subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel`.
    random_state : int, default 0
        Seeds the random starts.

    Notes
    -----
    β̂ minimises Σ (Yᵢₜ − Xᵢₜ′β − aᵢ − bₜ − λᵢ′fₜ)² jointly with the additive effects aᵢ and bₜ, the
    loadings λᵢ and the factors fₜ. Its covariance is that of least squares on the regressors net of
    the estimated factors and loadings.

    References
    ----------
    Bai (2009), Panel data models with interactive fixed effects, Econometrica.

    Moon and Weidner (2017), Dynamic linear panel regression models with interactive fixed effects,
    Econometric Theory.

    Armstrong, Weidner and Zeleneev, Robust estimation and inference in panels with interactive
    fixed effects.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> results = twf.interactive_fe("y ~ x", simulate("factor", 60, 40).data).fit()
    >>> print(results.n_factors, results.params.round(2).to_dict())
    2 {'x': 2.01}
    """

    _settings: InteractiveSettings

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        n_factors: int | str = "onatski",
        effects: Effects = "twoway",
        bias_correction: bool | str = False,
        bandwidth: int | None = None,
        n_weak_factors: int | None = None,
        convention: str = "bai",
        n_starts: int = 3,
        max_iter: int = MAX_ITER,
        absorb: Any = None,
        trend: int = 0,
        ordered: bool = True,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        random_state: Any = 0,
        **unknown: Any,
    ) -> None:
        check_rank(n_factors)
        check_choice("effects", effects, EFFECTS)
        check_choice("convention", convention, ["bai", "xtife"])
        check_count("n_starts", n_starts, 1)
        check_count("max_iter", max_iter, 1)
        correction = bias_correction if isinstance(bias_correction, str) else bool(bias_correction)
        if isinstance(correction, str):
            check_choice("bias_correction", correction, ["dynamic", "weak-factors"])
        for name, value, owner in [
            ("bandwidth", bandwidth, "dynamic"),
            ("n_weak_factors", n_weak_factors, "weak-factors"),
        ]:
            if value is not None and correction != owner:
                raise ValueError(f"{name} belongs to bias_correction={owner!r}. Leave it out.")
            check_count(name, value or 0, 0)
        selection = Selection(
            weights=weights,
            subset=subset,
            missing=missing,
            drop_absorbed=drop_absorbed,
            absorb=absorb,
            trend=trend,
            ordered=ordered,
        )
        panel = self._read(
            endog, exog, effects, 4 if isinstance(n_factors, str) else 2, selection, unknown
        )
        settings = InteractiveSettings(
            n_factors=n_factors,
            effects=effects,
            bias_correction=correction,
            convention=convention,
            n_starts=n_starts,
            max_iter=max_iter,
            random_state=seed_of(random_state),
            bandwidth=bandwidth,
            n_weak_factors=n_weak_factors,
        )
        _check_feasible(settings, panel)
        self._attach(panel, settings)

    def _attach(self, panel: Panel | None, settings: Any, sample: Sample | None = None) -> None:
        if panel is not None and panel.effects != settings.effects:
            panel = replace(panel, effects=settings.effects)
        super()._attach(panel, settings, sample)

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        return InteractiveFitter, InteractiveResults


def _check_feasible(settings: InteractiveSettings, panel: Panel) -> None:
    if panel.sample.instruments:
        raise ValueError(
            "Interactive fixed effects take no instruments, since least squares cannot find the "
            "factors when X is endogenous. Use twf.twoway or twf.cce."
        )
    if not isinstance(settings.n_factors, str):
        check_room(settings.n_factors, panel.shape)
    if settings.bias_correction and (panel.mask is not None or panel.weights is not None):
        raise ValueError(
            "The bias correction needs a balanced panel without weights. Use "
            "bias_correction=False, or twf.twoway; both take missing cells and weights."
        )
    if settings.bias_correction == "dynamic":
        panel.rows.index.check_ordered("bias_correction='dynamic'")
    if settings.bias_correction == "weak-factors" and settings.n_factors == 0:
        raise ValueError("bias_correction='weak-factors' needs n_factors of at least 1.")
    if (
        settings.bias_correction == "weak-factors"
        and panel.absorbed
        and not panel.absorbed.is_one_sided
    ):
        raise ValueError(
            "bias_correction='weak-factors' absorbs only groups of entities by period, such as "
            "'region:year', or the reverse. Put other categories in the formula, with C()."
        )


def simpler_model(panel: Panel, against: Any) -> tuple[str, Estimate]:
    """Fit the model of a specification test on the panel; return its name and estimate."""
    if isinstance(getattr(against, "model", None), InteractiveFixedEffects):
        theirs = against._panel
        same = theirs.sample.regressors == panel.sample.regressors
        if not (same and _same_data(theirs, panel)):
            raise ValueError(
                "The two fits differ in their rows, variables or weights. Fit both on the same."
            )
        panel = theirs
        settings = replace(against.model._settings, convention="bai")
    else:
        check_choice("against", against, ["twfe", "ife"])
        settings = InteractiveSettings(0) if against == "twfe" else InteractiveSettings()
    estimate = fit_interactive(settings, panel.problem)[0]
    rank = estimate.effective_df.n_factors
    return f"interactive FE (rank {rank})" if rank else "additive fixed effects", estimate


def _same_data(first: Panel, second: Panel) -> bool:
    def content(panel: Panel) -> Any:
        return observed(panel.values, panel.problem.cell_weights)

    shapes_match = first.values.shape == second.values.shape
    return shapes_match and bool(np.allclose(content(first), content(second), rtol=1e-9, atol=0))


@saveable
class InteractiveResults(TwoWayResults):
    """The results of `InteractiveFixedEffects`.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.interactive_fe("y ~ x", simulate("factor", 60, 40).data, n_factors=2)
    >>> model.fit().factors.shape
    (40, 2)
    """

    @property
    def n_factors(self) -> int:
        """The number of factors."""
        return self.tuning["factors"]

    @property
    def factors(self) -> pd.DataFrame:
        """F, a row per period, with F′F/T the identity."""
        return self._frame("factors")

    @property
    def loadings(self) -> pd.DataFrame:
        """Λ, a row per entity, with Λ′Λ diagonal."""
        return self._frame("loadings")
