"""The proxies by name, and what the models need to know about each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..linalg.grids import Array
from ..smoothers.base import behaves_as
from .eigenfunction import EigenfunctionProxy
from .moments import MomentProxy
from .observed import ObservedProxy
from .pseudo_distance import PseudoDistanceProxy

PROXIES: dict[str, type] = {
    "eigenfunction": EigenfunctionProxy,
    "pseudo-distance": PseudoDistanceProxy,
    "moments": MomentProxy,
}


@dataclass(frozen=True)
class ProxyTraits:
    """What kind of proxy it is.

    Attributes
    ----------
    has_rank : bool
        Whether it has ``n_factors`` and ``source``.
    is_weighted : bool
        Whether it gives the default's weighted proxies, perhaps through a subclass.
    is_default : bool
        Whether it gives exactly those, so that `default.fit` can stand in for it.
    reads_means, needs_balance : bool
        Whether it needs the variables' means, which absorbed effects remove; or every cell.
    """

    name: str
    has_rank: bool
    is_weighted: bool
    is_default: bool
    reads_means: bool
    needs_balance: bool


def proxy_traits(proxy: Any) -> ProxyTraits:
    """Describe a proxy, which may be the user's own."""
    names = {cls: name for name, cls in PROXIES.items()} | {ObservedProxy: "observed"}
    acts_as, has_rank = behaves_as(proxy), isinstance(proxy, EigenfunctionProxy)
    is_weighted = has_rank and proxy.n_proxies is None
    return ProxyTraits(
        name=names.get(acts_as, acts_as.__name__),
        has_rank=has_rank,
        is_weighted=is_weighted,
        is_default=is_weighted and acts_as is EigenfunctionProxy,
        reads_means=isinstance(proxy, MomentProxy),
        needs_balance=isinstance(proxy, PseudoDistanceProxy),
    )


def on_grid(proxy: Any, per_label: Callable[[Any, int], Array]) -> Any:
    """Put observed proxies in the order of the grid; return any other proxy as it is."""
    if isinstance(proxy, ObservedProxy):
        return ObservedProxy(per_label(proxy.entity, 0), per_label(proxy.time, 1))
    return proxy
