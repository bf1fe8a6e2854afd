"""Linear panel regression with nonparametric two-way heterogeneity."""

from . import datasets, exceptions
from . import results as results
from .comparators.common_effects_model import CommonCorrelatedEffects
from .comparators.interactive_model import InteractiveFixedEffects
from .display.equality import equality_test
from .output.wrapper import load_results
from .policy.model import TwoWayTreatmentEffects
from .proxies import EigenfunctionProxy, MomentProxy, ObservedProxy, PseudoDistanceProxy
from .regression.model import TwoWayNonparametricPanel
from .report import compare, compare_estimators
from .responses.model import ImpulseResponse
from .smoothers import (
    AdditiveSmoother,
    ConditionalMeans,
    KernelSmoother,
    KMeansSmoother,
    MultiIndexSmoother,
    RidgeSmoother,
    SeriesSmoother,
)

__version__ = "0.5.0"

__all__ = [
    "AdditiveSmoother",
    "CommonCorrelatedEffects",
    "ConditionalMeans",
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
