"""Models from formulas, in the style of ``statsmodels.formula.api``."""

from ..models.cce import CommonCorrelatedEffects
from ..models.interactive import InteractiveFixedEffects
from ..models.responses import ImpulseResponse
from ..models.twoway import TwoWayNonparametricPanel
from ..policy.model import TwoWayTreatmentEffects

__all__ = ["cce", "impulse_response", "interactive_fe", "treatment_effects", "twoway"]

twoway = TwoWayNonparametricPanel.from_formula
interactive_fe = InteractiveFixedEffects.from_formula
cce = CommonCorrelatedEffects.from_formula
treatment_effects = TwoWayTreatmentEffects.from_formula


impulse_response = ImpulseResponse.from_formula
