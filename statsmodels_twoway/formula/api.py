"""Models from formulas, in the style of ``statsmodels.formula.api``."""

from ..comparators.common_effects_model import CommonCorrelatedEffects
from ..comparators.interactive_model import InteractiveFixedEffects
from ..policy.model import TwoWayTreatmentEffects
from ..regression.model import TwoWayNonparametricPanel
from ..responses.model import ImpulseResponse

__all__ = ["cce", "impulse_response", "interactive_fe", "treatment_effects", "twoway"]

twoway = TwoWayNonparametricPanel.from_formula
interactive_fe = InteractiveFixedEffects.from_formula
cce = CommonCorrelatedEffects.from_formula
treatment_effects = TwoWayTreatmentEffects.from_formula


impulse_response = ImpulseResponse.from_formula
