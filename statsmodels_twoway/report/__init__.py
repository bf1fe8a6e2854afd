"""Tables that set estimators side by side, plots, and the adapter for linearmodels."""

from .adapters import to_linearmodels
from .comparison import Comparison, compare
from .effects import plot_counterfactual, plot_event_study, plot_honest_bounds, plot_placebos
from .estimators import compare_estimators
from .plots import (
    plot_coefficients,
    plot_heterogeneity,
    plot_proxies,
    plot_sensitivity,
    plot_singular_values,
    plot_spans,
)

__all__ = [
    "Comparison",
    "compare",
    "compare_estimators",
    "plot_coefficients",
    "plot_counterfactual",
    "plot_event_study",
    "plot_heterogeneity",
    "plot_honest_bounds",
    "plot_placebos",
    "plot_proxies",
    "plot_sensitivity",
    "plot_singular_values",
    "plot_spans",
    "to_linearmodels",
]
