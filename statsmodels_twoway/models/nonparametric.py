"""The estimator of Freeman and Kristensen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._messages import warn
from ..estimation.contrast import contrast
from ..estimation.covariance import CovarianceRequest
from ..estimation.orthogonal import Method, fit_orthogonal
from ..estimation.splitting import STANDARD_LIMIT
from ..exceptions import PanelStructureWarning, ShortPanelWarning
from ..panel.panel import Panel
from ..proxies import Distances, ObservedProxy, Proxies, PseudoDistanceProxy
from ..results.estimators import NonparametricResults
from ..results.record import Labelled
from ..results.saving import saveable
from ..results.specification import SpecificationTest
from ..smoothers import PairsSmoother
from ..smoothers.base import check_dense
from .base import PanelModel, seed_of
from .interactive import simpler_model
from .outcome import Outcome
from .presets import Settings, name_of, resolve
from .sensitivity import sensitivity_grid

_SMALLEST, _SHORT, _SPARSE = 4, 15, 0.5


@saveable
class TwoWayNonparametricPanel(PanelModel):
    """Y = Xβ + g(α, γ) + ε, with g unknown and the effects α and γ unobserved.

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the regressors, with an (entity, time) MultiIndex.
    proxy : {"eigenfunction", "pseudo-distance", "moments"} or a proxy, optional
        What says which entities, and which periods, are alike.
    smoother : str or a smoother, optional
        What turns that into weights: "ridge" (the default), "additive", "kernel",
        "multi-index", "series", "kmeans", "pairs" or "average".
    split : {None, "smoother", "standard"}
        Learn each quarter's weights from the rest of the panel (the paper's Theorems 3 and 2).
    preset : str, optional
        "paper", "paper-appendix", "double-factor", "beyhum-mugnier" or "freeman-weidner": a
        proxy, a smoother and a covariance. Explicit arguments win.
    refresh : int or True, optional
        How often to rebuild the proxies from the new Y − Xβ̂; True repeats until β̂ settles.
        By default once for the default eigenfunction proxies, and never for others. With the
        default smoother, that one is left out where it would hardly move β̂.
    bias_correction : bool, optional
        Correct for weak factors, an extension. On by default where it applies: the default
        proxy and smoother, without a split.
    weights : str, Series or array_like, optional
        Regression weights. They enter the final regression and the covariance, not the proxies
        or the smoother.
    subset : array_like, optional
        True or False for each row, or index labels.
    missing : {"drop", "raise"}
        What to do about rows with a missing value.
    drop_absorbed : bool, default False
        Drop absorbed and collinear regressors with a warning, instead of raising.
    random_state : int, default 0
        Seeds the halves of a split and the starts of k-means. Nothing else is random.

    Notes
    -----
    With weights W₁ over entities and W₂ over periods, each variable Z becomes
    Ž = (I − W₁) Z (I − W₂)′, and β̂ = (Σ X̌ X̌′)⁻¹ Σ X̌ Y̌. X must be strictly exogenous.
    """

    _results_class = NonparametricResults
    _remedy = "Try a less flexible smoother, or fewer factors; results.sensitivity() shows both."
    _settings: Settings

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        proxy: Any = None,
        smoother: Any = None,
        split: str | None = None,
        preset: str | None = None,
        refresh: int | bool | None = None,
        bias_correction: bool | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        random_state: Any = 0,
        **unknown: Any,
    ) -> None:
        panel = self._read(
            endog,
            exog,
            "twoway",
            2 * _SMALLEST if split else _SMALLEST,
            unknown,
            weights=weights,
            subset=subset,
            missing=missing,
            drop_absorbed=drop_absorbed,
        )
        if isinstance(proxy, ObservedProxy):
            proxy = ObservedProxy(panel.per_label(proxy.entity, 0), panel.per_label(proxy.time, 1))
        settings = resolve(
            min(panel.arrays.shape),
            preset=preset,
            proxy=proxy,
            smoother=smoother,
            split=split,
            refresh=refresh,
            bias_correction=bias_correction,
            random_state=seed_of(random_state),
        )
        _check_feasible(settings.method, panel)
        self._attach(panel, settings)

    def _default_request(self) -> CovarianceRequest:
        return self._settings.covariance

    def _estimate(self, request: CovarianceRequest) -> Outcome:
        panel, method = self._panel, self._settings.method
        fit = fit_orthogonal(panel.arrays, method, panel.weights)
        details = {
            "Preset": self._settings.preset or "none",
            "Proxy": name_of(method.proxy),
            "Smoother": name_of(method.smoother),
            "Split": method.split or "none",
            "Bias correction": "weak factors" if method.bias_correction else "none",
        }
        tuning = fit.tuning | ({"correction": fit.correction} if method.bias_correction else {})
        frames = {
            "entity_proxies": _labelled(fit.proxies, 0),
            "time_proxies": _labelled(fit.proxies, 1),
        }
        notes = _warn_if_thin(panel, method)
        heterogeneity = "nonparametric" if name_of(method.smoother) != "average" else ""
        return Outcome(fit.estimate, "Nonparametric", heterogeneity, details, tuning, frames, notes)

    def _sensitivity(self, results: NonparametricResults, *arguments: Any) -> pd.DataFrame:
        return sensitivity_grid(results, self._settings.method, *arguments)

    def _specification_test(self, against: Any) -> SpecificationTest:
        panel = self._panel
        name, simple = simpler_model(panel, against)
        fit = fit_orthogonal(panel.arrays, self._settings.method, panel.weights)
        return SpecificationTest._of(name, panel.sample.regressors, *contrast(fit, simple))


def _warn_if_thin(panel: Panel, method: Method) -> list[str]:
    """Warn if there is too little data from which to tell which entities and periods are alike."""
    counts = panel.sample.entity_info["mean"], panel.sample.time_info["mean"]
    if min(counts) < _SHORT:
        message = (
            "The panel is short, with {:.0f} periods per entity and {:.0f} entities per "
            "period. The theory needs many of both; check results.sensitivity()."
        )
        return [warn(message.format(*counts), ShortPanelWarning)]
    if (density := panel.arrays.density) < _SPARSE and name_of(method.smoother) != "average":
        message = (
            f"Only {density:.0%} of the entity-period cells are observed. Heterogeneity that so "
            "few cells cannot reveal may bias the estimates; compare with a denser subset."
        )
        return [warn(message, PanelStructureWarning)]
    return []


def _check_feasible(method: Method, panel: Panel) -> None:
    """Refuse at once the combinations that cannot work on this panel."""
    if method.split:
        panel.rows.index.check_ordered("A sample split")
    if method.split == "standard":
        check_dense(max(panel.arrays.shape), "split='standard'", STANDARD_LIMIT)
        if isinstance(method.smoother, PairsSmoother):
            raise ValueError(
                "smoother='pairs' cannot predict one half from the other, since many pairs lie "
                "within a half. Use split='smoother', or another smoother."
            )
    if panel.mask is None:
        return
    culprits = {
        f"split={method.split!r}": (method.split, "split=None"),
        "proxy='pseudo-distance'": (
            isinstance(method.proxy, PseudoDistanceProxy),
            "proxy='eigenfunction'",
        ),
    }
    for option, (applies, alternative) in culprits.items():
        if applies:
            raise ValueError(
                f"{option} needs a balanced panel, and this one has {(~panel.mask).sum():,} "
                f"missing cells. Use {alternative}, the default, which takes unbalanced panels."
            )


def _labelled(found: Sequence[Proxies], axis: int) -> list[Labelled]:
    if len(found) > 1:  # a split learns the entities' proxies twice, then the periods' twice
        found = found[2 * axis : 2 * axis + 2]
    parts = []
    for geometry in (proxies.time if axis else proxies.entity for proxies in found):
        numbered = [f"proxy {number}" for number in range(1, geometry.values.shape[1] + 1)]
        names = None if isinstance(geometry, Distances) else list(geometry.names or numbered)
        parts.append(Labelled(geometry.values, axis, names))
    return parts
