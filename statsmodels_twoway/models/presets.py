"""The presets, and how explicit arguments override them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, get_args

from .. import proxies, smoothers
from ..covariance.sandwich import CovarianceRequest
from ..linalg.rank import root_count
from ..messages import check_choice, check_count
from ..moment.data import PanelArrays
from ..moment.orthogonal import Method, Split
from ..proxies import EigenfunctionProxy, MomentProxy
from ..results.saving import saveable
from ..smoothers import AdditiveSmoother, KernelSmoother, RidgeSmoother
from ..smoothers.projections import AverageSmoother
from ..tuning import TUNING

PROXIES: dict[str, type] = {
    "eigenfunction": proxies.EigenfunctionProxy,
    "pseudo-distance": proxies.PseudoDistanceProxy,
    "moments": proxies.MomentProxy,
}
SMOOTHERS: dict[str, type] = {
    "ridge": smoothers.RidgeSmoother,
    "additive": smoothers.AdditiveSmoother,
    "kernel": smoothers.KernelSmoother,
    "multi-index": smoothers.MultiIndexSmoother,
    "series": smoothers.SeriesSmoother,
    "kmeans": smoothers.KMeansSmoother,
    "pairs": smoothers.PairsSmoother,
    "average": smoothers.AverageSmoother,
}
_ADAPTIVE = CovarianceRequest(df_correction="adaptive")
_PAPER_COVARIANCE = CovarianceRequest("cs-hac", df_correction="wide", debiased=False)


@saveable
@dataclass(frozen=True)
class Settings:
    """A method and its default covariance."""

    method: Method
    covariance: CovarianceRequest = _ADAPTIVE
    preset: str | None = None
    family: str = "gaussian"


def _default(n: int) -> Settings:
    return Settings(Method(EigenfunctionProxy(), RidgeSmoother()))


def _paper(n: int) -> Settings:
    proxy = _leading(root_count(n, 3), 4)
    return Settings(Method(proxy, _backfitting(n, 4 * (25 / n) ** 0.5)), _PAPER_COVARIANCE)


def _paper_appendix(n: int) -> Settings:
    proxy = _leading(root_count(n, 3, 2), root_count(n, 5, 2))
    return Settings(Method(proxy, _backfitting(n, 0.8)), _PAPER_COVARIANCE)


def _leading(n_factors: int, n_proxies: int) -> EigenfunctionProxy:
    """The paper takes its proxies from among the factors of the first step."""
    return EigenfunctionProxy(n_factors, n_proxies=min(n_proxies, n_factors))


def _paper_kernels(n: int) -> dict[str, KernelSmoother]:
    """The smoothers of the paper's Pseudo and Moment columns."""
    bandwidths = {"pseudo-distance": (25 / n) ** 0.25, "moments": (10 / n) ** 0.5}
    return {proxy: KernelSmoother(bandwidth) for proxy, bandwidth in bandwidths.items()}


def _backfitting(n: int, first_bandwidth: float) -> AdditiveSmoother:
    """Start from multi-index weights, whose scale the paper leaves open: see reproduction.md."""
    return AdditiveSmoother((25 / n) ** 0.5, start=KernelSmoother(first_bandwidth))


def _double_factor(n: int) -> Settings:
    proxy = replace(_leading(root_count(n, 3), 4), source="joint")
    covariance = replace(_PAPER_COVARIANCE, df_correction="trace")
    return Settings(Method(proxy, smoothers.SeriesSmoother(degree=1)), covariance)


def _beyhum_mugnier(n: int) -> Settings:
    covariance = CovarianceRequest(clusters=("entity",), df_correction="trace", debiased=False)
    return Settings(Method(MomentProxy(standardize=False), smoothers.KMeansSmoother()), covariance)


def _freeman_weidner(n: int) -> Settings:
    return Settings(Method(EigenfunctionProxy(source="residual"), smoothers.PairsSmoother()))


PRESETS: dict[str | None, Callable[[int], Settings]] = {
    None: _default,
    "paper": _paper,
    "paper-appendix": _paper_appendix,
    "double-factor": _double_factor,
    "beyhum-mugnier": _beyhum_mugnier,
    "freeman-weidner": _freeman_weidner,
}


def resolve(n: int, preset: str | None, asked: Method, bias_correction: bool | None) -> Settings:
    """Complete the user's choices from a preset, for a panel whose shorter side is `n`.

    The proxy and the smoother that were `asked` for may still be names, or None.
    """
    proxy = asked.proxy
    smoother = asked.smoother
    split = asked.split
    refresh = asked.refresh
    check_choice("preset", preset, PRESETS)
    check_choice("split", split, [None, *get_args(Split)])
    check_count("n_splits", asked.n_splits, 1)
    if asked.n_splits > 1 and split is None:
        raise ValueError(
            "n_splits repeats a sample split. Pass split='smoother' or 'standard' too."
        )
    bundle = PRESETS[preset](n)
    chosen_proxy = _part("proxy", proxy, PROXIES, bundle.method.proxy)
    usual = bundle.method.smoother
    if preset in ("paper", "paper-appendix") and (smoother is None or smoother == "kernel"):
        usual = _paper_kernels(n).get(name_of(chosen_proxy), usual)
    chosen = _part("smoother", smoother, SMOOTHERS, usual)
    if isinstance(chosen, smoothers.ConditionalMeans):
        if proxy is not None:
            raise ValueError("ConditionalMeans uses no proxy. Leave proxy= out.")
        chosen_proxy = MomentProxy()
    if isinstance(chosen, smoothers.KMeansSmoother) and chosen is not smoother:
        chosen = replace(chosen, random_state=asked.random_state)

    weighted = is_weighted(chosen_proxy)
    correctable = weighted and split is None and isinstance(chosen, RidgeSmoother)
    if refresh is None and (
        not weighted or isinstance(chosen, AverageSmoother) or is_separate(chosen)
    ):
        refresh = 0
    elif refresh is not None and not isinstance(refresh, bool):
        check_count("refresh", refresh, 0)
    if bias_correction and not correctable:
        raise ValueError(
            "bias_correction=True works with smoother='ridge', no split, and eigenfunction "
            "proxies with their default n_proxies. Leave it out here."
        )
    correct = correctable if bias_correction is None else bool(bias_correction)
    # The standard split predicts a block from the very data behind its weights. Proxies that mix
    # the noise of X with that of Y would then correlate the two residuals.
    residual_only = (correctable and not correct) or (weighted and split == "standard")
    if residual_only and chosen_proxy.source is None:
        chosen_proxy = replace(chosen_proxy, source="residual")
    method = replace(
        asked, proxy=chosen_proxy, smoother=chosen, refresh=refresh, bias_correction=correct
    )
    return Settings(method, bundle.covariance, preset)


def _part(argument: str, value: Any, names: dict[str, type], default: Any) -> Any:
    """Return the proxy or the smoother that an argument names or holds."""
    if value is None:
        return default
    if isinstance(value, str):
        check_choice(argument, value, names)
        # Naming the part that the preset already has keeps the preset's tuning of it.
        return default if value == name_of(default) else names[value]()
    if argument == "smoother" and isinstance(value, smoothers.ConditionalMeans):
        return value
    if isinstance(value, type) or not callable(getattr(value, "fit", None)):
        raise TypeError(
            f"{argument} must be one of {', '.join(map(repr, names))}, or an instance of a class "
            f"with a fit method, not {value!r}."
            + " Wrap a function in ConditionalMeans."
            * (argument == "smoother" and callable(value))
        )
    return value


def method_for(method: Method, data: PanelArrays) -> Method:
    """Complete a method with what depends on the size of the panel."""
    if min(data.shape) < TUNING.fewest_for_factors:
        return Method(MomentProxy(), AverageSmoother())
    if method.refresh is not None:
        return method
    if method.corrects_lags(data):
        return replace(method, refresh=TUNING.dynamic_refreshes)
    n_entities, n_periods = data.shape
    return replace(method, refresh=int(1 / n_entities + 1 / n_periods > TUNING.refresh_above))


def name_of(part: object) -> str:
    """Return the name by which a proxy or a smoother is asked for, or else that of its class."""
    names = {cls: name for name, cls in (PROXIES | SMOOTHERS).items()}
    names[proxies.ObservedProxy] = "observed"
    return names.get(type(part), type(part).__name__)


def is_weighted(proxy: object) -> bool:
    """Say whether a proxy gives the default's eigenfunctions, each weighted by its strength."""
    return isinstance(proxy, EigenfunctionProxy) and proxy.n_proxies is None


def is_plain(smoother: object) -> bool:
    """Say whether a smoother, or its name, gives two-way fixed effects."""
    return isinstance(smoother, AverageSmoother) or (
        isinstance(smoother, str) and smoother == "average"
    )


def is_separate(smoother: object) -> bool:
    """Say whether a smoother gives each variable a first step of its own."""
    if isinstance(smoother, smoothers.MultiIndexSmoother):
        return not smoother.shared
    return isinstance(smoother, smoothers.ConditionalMeans)


def is_default(method: Method) -> bool:
    """Say whether a method has the default's proxies and smoother, with any tuning."""
    is_ridge = isinstance(method.smoother, RidgeSmoother)
    return is_weighted(method.proxy) and is_ridge and method.split is None


def reads_proxies(method: Method) -> bool:
    """Say whether the weights depend on the proxies."""
    return not isinstance(method.smoother, AverageSmoother | smoothers.ConditionalMeans)
