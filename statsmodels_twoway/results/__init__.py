"""What a fit returns: coefficients, tests, summaries, diagnostics and saving."""

from .base import TwoWayResults
from .diagnostics import Diagnostics
from .estimators import CommonEffectsResults, InteractiveResults, NonparametricResults
from .instruments import AndersonRubin, FirstStage
from .poisson import PoissonResults
from .specification import SpecificationTest
from .treatment import TreatmentResults

__all__ = [
    "AndersonRubin",
    "CommonEffectsResults",
    "Diagnostics",
    "FirstStage",
    "InteractiveResults",
    "NonparametricResults",
    "PoissonResults",
    "SpecificationTest",
    "TreatmentResults",
    "TwoWayResults",
]
