"""Tables that set estimators side by side, plots, and adapters for other table packages.

Examples
--------
>>> import statsmodels_twoway.formula.api as twf
>>> from statsmodels_twoway import report
>>> from statsmodels_twoway.simulation import simulate
>>> data = simulate("factor", 60, 20).data
>>> entity, time = data.index.codes
>>> data["law"] = (entity < 12) & (time >= 14 + entity % 2)
>>> data["y"] += data["law"]  # a true effect of 1
>>> effects = twf.treatment_effects("y ~ x", data, treatment="law").fit()
>>> results = twf.twoway("y ~ x", data[~data["law"]]).fit()
"""

from .adapters import to_linearmodels, to_maketables
from .comparison import Comparison, compare
from .estimators import compare_estimators
from .plots import (
    plot_coefficients,
    plot_curve,
    plot_heterogeneity,
    plot_proxies,
    plot_response,
    plot_sensitivity,
    plot_singular_values,
    plot_spans,
)
from .policy_plots import (
    plot_counterfactual,
    plot_event_study,
    plot_exit_study,
    plot_honest_bounds,
    plot_placebos,
)

__all__ = [
    "Comparison",
    "compare",
    "compare_estimators",
    "plot_coefficients",
    "plot_counterfactual",
    "plot_curve",
    "plot_event_study",
    "plot_exit_study",
    "plot_heterogeneity",
    "plot_honest_bounds",
    "plot_placebos",
    "plot_proxies",
    "plot_response",
    "plot_sensitivity",
    "plot_singular_values",
    "plot_spans",
    "to_linearmodels",
    "to_maketables",
]
