"""Proxies say which entities are alike and which periods are alike."""

from ..estimation.data import PanelArrays
from ..estimation.geometry import Coordinates, Distances, Proxies, Proxy
from .eigenfunction import EigenfunctionProxy
from .moments import MomentProxy
from .observed import ObservedProxy
from .pseudo_distance import PseudoDistanceProxy

__all__ = [
    "Coordinates",
    "Distances",
    "EigenfunctionProxy",
    "MomentProxy",
    "ObservedProxy",
    "PanelArrays",
    "Proxies",
    "Proxy",
    "PseudoDistanceProxy",
]
