"""Smoothers turn proxies into linear weights over entities and over periods."""

from ..estimation.weights import Operator, Smoother
from .additive import AdditiveSmoother
from .average import AverageSmoother
from .conditional_means import ConditionalMeans
from .kernel import KernelSmoother
from .kmeans import KMeansSmoother
from .multi_index import MultiIndexSmoother
from .pairs import PairsSmoother
from .ridge import RidgeSmoother
from .series import SeriesSmoother

__all__ = [
    "AdditiveSmoother",
    "AverageSmoother",
    "ConditionalMeans",
    "KMeansSmoother",
    "KernelSmoother",
    "MultiIndexSmoother",
    "Operator",
    "PairsSmoother",
    "RidgeSmoother",
    "SeriesSmoother",
    "Smoother",
]
