"""Linear panel regression with nonparametric two-way heterogeneity."""

from . import datasets, exceptions
from . import results as results
from .models.cce import CommonCorrelatedEffects
from .models.dynamic import DynamicPanel
from .models.interactive import InteractiveFixedEffects
from .models.responses import ImpulseResponse
from .models.twoway import TwoWayNonparametricPanel
from .policy.model import TwoWayTreatmentEffects
from .proxies import EigenfunctionProxy, MomentProxy, ObservedProxy, PseudoDistanceProxy
from .report import compare, compare_estimators
from .report.equality import equality_test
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

__version__ = "0.6.0"

__all__ = [
    "AdditiveSmoother",
    "CommonCorrelatedEffects",
    "ConditionalMeans",
    "DynamicPanel",
    "EigenfunctionProxy",
    "ImpulseResponse",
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
    "equality_test",
    "exceptions",
    "load_results",
]
