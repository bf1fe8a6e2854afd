"""Linear panel regression with nonparametric two-way heterogeneity."""

from . import datasets, exceptions
from .models.common_effects import CommonCorrelatedEffects
from .models.interactive import InteractiveFixedEffects
from .models.nonparametric import TwoWayNonparametricPanel
from .models.treatment import TwoWayTreatmentEffects
from .proxies import EigenfunctionProxy, MomentProxy, ObservedProxy, PseudoDistanceProxy
from .report import compare, compare_estimators
from .results.wrapper import load_results
from .smoothers import (
    AdditiveSmoother,
    ConditionalMeans,
    KernelSmoother,
    KMeansSmoother,
    MultiIndexSmoother,
    RidgeSmoother,
    SeriesSmoother,
)

__version__ = "0.4.0"

__all__ = [
    "AdditiveSmoother",
    "CommonCorrelatedEffects",
    "ConditionalMeans",
    "EigenfunctionProxy",
    "InteractiveFixedEffects",
    "KMeansSmoother",
    "KernelSmoother",
    "MomentProxy",
    "MultiIndexSmoother",
    "ObservedProxy",
    "PseudoDistanceProxy",
    "RidgeSmoother",
    "SeriesSmoother",
    "TwoWayNonparametricPanel",
    "TwoWayTreatmentEffects",
    "compare",
    "compare_estimators",
    "datasets",
    "exceptions",
    "load_results",
]
