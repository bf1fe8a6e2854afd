"""Models from formulas, in the style of ``statsmodels.formula.api``."""

from typing import Any

from ..models.cce import CommonCorrelatedEffects
from ..models.dynamic import DynamicPanel
from ..models.interactive import InteractiveFixedEffects
from ..models.responses import ImpulseResponse
from ..models.twoway import TwoWayNonparametricPanel
from ..policy.model import TwoWayTreatmentEffects

__all__ = [
    "cce",
    "dynamic_panel",
    "fixed_effects",
    "impulse_response",
    "interactive_fe",
    "treatment_effects",
    "twoway",
]

twoway = TwoWayNonparametricPanel.from_formula
interactive_fe = InteractiveFixedEffects.from_formula
cce = CommonCorrelatedEffects.from_formula
treatment_effects = TwoWayTreatmentEffects.from_formula
impulse_response = ImpulseResponse.from_formula
dynamic_panel = DynamicPanel.from_formula


def fixed_effects(formula: str, data: Any, subset: Any = None, **options: Any) -> Any:
    """Build the regression with additive two-way fixed effects.

    It is ``twoway(..., smoother="average")``, and takes that function's options for the data.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.fixed_effects("y ~ x", simulate("additive", 60, 40).data)
    >>> print(model.fit().params.round(1).item())
    2.0
    """
    if learnt := options.keys() & {"proxy", "smoother", "preset", "split", "refresh"}:
        raise TypeError(
            f"Fixed effects learn no g, so they take no {min(learnt)}=. Use twf.twoway."
        )
    return twoway(formula, data, subset, smoother="average", **options)
