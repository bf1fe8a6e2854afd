"""Proxies say which entities are alike and which periods are alike."""

from ..moment.data import PanelArrays
from ..moment.parts import Coordinates, Distances, Proxies, Proxy
from .direct import MomentProxy, ObservedProxy, PseudoDistanceProxy
from .eigenfunction import EigenfunctionProxy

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
