"""Smoothers turn proxies into linear weights over entities and over periods."""

from ..moment.parts import Operator, Smoother
from .additive import AdditiveSmoother
from .conditional_means import ConditionalMeans
from .kernel import KernelSmoother, MultiIndexSmoother
from .projections import AverageSmoother, KMeansSmoother, PairsSmoother, SeriesSmoother
from .ridge import RidgeSmoother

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
