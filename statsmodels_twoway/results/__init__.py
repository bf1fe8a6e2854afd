"""What all results share: coefficients, tests, summaries, diagnostics and saving.

Each model keeps its own results beside it. They can be imported from here too.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "AndersonRubin": ".instruments",
    "CommonEffectsResults": "..models.cce",
    "CountTreatmentResults": "..policy.count_results",
    "Diagnostics": ".diagnostics",
    "DynamicResults": "..models.dynamic",
    "FirstStage": ".instruments",
    "InteractiveResults": "..models.interactive",
    "NonparametricResults": "..models.twoway_results",
    "PoissonResults": "..models.poisson",
    "ResponseResults": "..models.response_results",
    "SpecificationTest": ".diagnostics",
    "TreatmentResults": "..policy.results",
    "TwoWayResults": ".base",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
