"""What a fit returns: coefficients, tests, summaries, diagnostics and saving."""

from .base import TwoWayResults
from .diagnostics import Diagnostics
from .estimators import CommonEffectsResults, InteractiveResults, NonparametricResults
from .specification import SpecificationTest

__all__ = [
    "CommonEffectsResults",
    "Diagnostics",
    "InteractiveResults",
    "NonparametricResults",
    "SpecificationTest",
    "TwoWayResults",
]
