"""Smoothers turn proxies into linear weights over entities and over periods."""

from ..estimation.weights import Operator, Smoother
from .additive import AdditiveSmoother
from .average import AverageSmoother
from .kernel import KernelSmoother
from .kmeans import KMeansSmoother
from .multi_index import MultiIndexSmoother
from .pairs import PairsSmoother
from .ridge import RidgeSmoother
from .series import SeriesSmoother

__all__ = [
    "AdditiveSmoother",
    "AverageSmoother",
    "KMeansSmoother",
    "KernelSmoother",
    "MultiIndexSmoother",
    "Operator",
    "PairsSmoother",
    "RidgeSmoother",
    "SeriesSmoother",
    "Smoother",
]
