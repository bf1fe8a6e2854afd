"""What a fit returns: coefficients, tests, summaries, diagnostics and saving."""

from ..comparators.results import CommonEffectsResults, InteractiveResults
from ..counts.results import PoissonResults
from ..output.diagnostics import Diagnostics
from ..output.instruments import AndersonRubin, FirstStage
from ..output.results import TwoWayResults
from ..policy.results import TreatmentResults
from ..regression.results import NonparametricResults
from ..regression.specification import SpecificationTest
from ..responses.results import ResponseResults
from . import saving as saving

__all__ = [
    "AndersonRubin",
    "CommonEffectsResults",
    "Diagnostics",
    "FirstStage",
    "InteractiveResults",
    "NonparametricResults",
    "PoissonResults",
    "ResponseResults",
    "SpecificationTest",
    "TreatmentResults",
    "TwoWayResults",
]
