"""The proxy protocol."""

from __future__ import annotations

from typing import Protocol

from .._arrays import Array, PanelArrays
from .._geometry import Proxies


class Proxy(Protocol):
    """Anything with this method can be passed as ``proxy=``."""

    def fit(self, data: PanelArrays, params: Array | None) -> Proxies:
        """Return the proxies of the entities and periods of `data`.

        `params` is None on the first pass, and the current estimate of β on a refresh.
        """
