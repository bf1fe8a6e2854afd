"""The estimator of Freeman and Kristensen."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..messages import seed_of
from ..moment.orthogonal import Method, Split
from ..moment.parts import check_dense
from ..moment.splitting import STANDARD_LIMIT
from ..panel.panel import Panel
from ..panel.table import Selection
from ..proxies.direct import MomentProxy, PseudoDistanceProxy, on_grid
from ..results.base import TwoWayResults
from ..results.saving import saveable
from ..smoothers.conditional_means import ConditionalMeans
from ..smoothers.projections import PairsSmoother
from .base import PanelModel
from .fitter import Fitter
from .poisson import PoissonFitter, PoissonResults
from .poisson_sample import check_supported, offsets_of, with_finite_solution
from .presets import Settings, is_plain, is_separate, reads_proxies, resolve
from .seasons import with_seasons
from .twoway_fitter import NonparametricFitter
from .twoway_results import NonparametricResults


@saveable
class TwoWayNonparametricPanel(PanelModel):
    """Y = Xβ + g(α, γ) + ε, with g unknown and the effects α and γ unobserved.

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the regressors, with an (entity, time) MultiIndex.
    family : {"gaussian", "poisson"}
        "poisson" fits E[Y] = exp(Xβ + g), for any outcome that is not negative. An extension.
    offset, exposure : str, Series or array_like, optional
        For "poisson": what is added to the log of the mean, and what multiplies the mean.
    repeated : bool, default False
        Allow several rows for an entity and a period, such as people within states and years.
    ordered : bool, default True
        False says that the second level of the index is not time, as with importers.
    proxy : {"eigenfunction", "pseudo-distance", "moments"} or a proxy, optional
        What says which entities, and which periods, are alike.
    smoother : str or a smoother, optional
        What turns that into weights: "ridge" (the default), "additive", "kernel",
        "multi-index", "series", "kmeans", "pairs" or "average". Or `ConditionalMeans`, with a
        first step of your own.
    split : {None, "smoother", "standard"}
        Learn each quarter's weights from the rest of the panel (the paper's Theorems 3 and 2).
    n_splits : int, default 1
        Take the median over this many random halvings, and add their spread to the errors.
    preset : str, optional
        "paper", "paper-appendix", "double-factor", "beyhum-mugnier" or "freeman-weidner": a
        proxy, a smoother and a covariance. Explicit arguments win; the paper's two give the
        proxies "pseudo-distance" and "moments" the kernels of its tables.
    refresh : int or True, optional
        How often to rebuild the proxies from the new Y − Xβ̂; True repeats until β̂ settles.
        With the default proxies: once, or not at all if 1/N + 1/T is under 1/150, or three
        times with a lagged outcome. With others, never.
    bias_correction : bool, optional
        Guard against weak factors, by taking proxies from the regressors too, and correct the
        bias from lagged outcomes. Both are extensions. On by default where they apply: the
        default proxy and smoother, without a split.
    absorb : str or list, optional
        Further effects to remove: columns, or their combinations such as ``"region:year"``.
    trend : int, default 0
        Give each entity a polynomial trend of this degree, in calendar time.
    seasons : int or False, optional
        Give each entity its own seasonal pattern, with so many periods in a cycle. By default the
        default estimator does that if the calendar has quarters, months, weeks or days, and a test
        finds such patterns. False turns that off.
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
    Ž = (I − W₁) Z (I − W₂)′, and β̂ = (Σ X̌ X̌′)⁻¹ Σ X̌ Y̌, or two-stage least squares if the
    formula has instruments. Apart from lags of the outcome, X must be strictly exogenous.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity.

    Examples
    --------
    >>> from statsmodels_twoway import TwoWayNonparametricPanel
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("main", 60, 40).data  # the true coefficient is 2
    >>> model = TwoWayNonparametricPanel(data["y"], data[["x"]])
    >>> print(model.fit().params.round(2).to_dict())
    {'x': 2.03}
    """

    _takes_repeated_rows = True
    _settings: Settings

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        family: str = "gaussian",
        offset: Any = None,
        exposure: Any = None,
        repeated: bool = False,
        ordered: bool = True,
        proxy: Any = None,
        smoother: Any = None,
        split: Split | None = None,
        n_splits: int = 1,
        preset: str | None = None,
        refresh: int | bool | None = None,
        bias_correction: bool | None = None,
        absorb: Any = None,
        trend: int = 0,
        seasons: int | bool | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        random_state: Any = 0,
        **unknown: Any,
    ) -> None:

        selection = Selection(
            weights=weights,
            subset=subset,
            missing=missing,
            drop_absorbed=drop_absorbed,
            absorb=absorb,
            trend=trend,
            repeated=repeated,
            ordered=ordered,
            may_be_sparse=is_plain(smoother),
            extras=offsets_of(family, offset, exposure),
        )
        panel = self._read(endog, exog, "twoway", 8 if split else 2, selection, unknown)
        if family == "poisson":
            panel = with_finite_solution(panel)
        proxy = on_grid(proxy, panel.per_label)
        seed = seed_of(random_state)
        asked = Method(proxy, smoother, split, refresh, random_state=seed, n_splits=n_splits)
        settings = resolve(min(panel.shape), preset, asked, bias_correction)
        check_feasible(settings.method, panel)
        if family == "poisson":
            check_supported(panel, settings.method, seasons)
        else:
            panel = with_seasons(panel, settings.method, seasons)
        self._attach(panel, replace(settings, family=family))

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        if self._settings.family == "poisson":
            return PoissonFitter, PoissonResults
        return NonparametricFitter, NonparametricResults


def check_feasible(method: Method, panel: Panel) -> None:
    """Refuse at once the combinations that cannot work on this panel."""
    may_split = method.split == "standard" and isinstance(method.smoother, ConditionalMeans)
    if is_separate(method.smoother) and (method.refresh or (method.split and not may_split)):
        raise ValueError(
            "With a first step for each variable there is no refresh, and no split but "
            "split='standard' with ConditionalMeans. Leave those out."
        )
    if isinstance(method.smoother, ConditionalMeans) and panel.absorbed is not None:
        raise ValueError(
            "ConditionalMeans takes no absorb and no trend. Fit those within your function."
        )
    if method.split:
        panel.rows.index.check_ordered("A sample split")
    if panel.within_cells is not None and (method.split or panel.instruments is not None):
        raise ValueError("repeated=True takes no split and no instruments. Leave those out.")
    if method.split == "standard":
        check_dense(max(panel.shape), "split='standard'", STANDARD_LIMIT)
        if isinstance(method.smoother, PairsSmoother):
            raise ValueError(
                "smoother='pairs' cannot predict one half from the other, since many pairs lie "
                "within a half. Use split='smoother', or another smoother."
            )
    if method.split and (panel.absorbed is not None or panel.instruments is not None):
        raise ValueError("A sample split takes no absorb, trend or instruments. Use split=None.")
    if (
        panel.absorbed is not None
        and reads_proxies(method)
        and isinstance(method.proxy, MomentProxy)
    ):
        raise ValueError(
            "absorb and trend leave no means for proxy='moments' to use. Use proxy='eigenfunction'."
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
