"""Models from formulas, in the style of ``statsmodels.formula.api``."""

from ..models.common_effects import CommonCorrelatedEffects
from ..models.interactive import InteractiveFixedEffects
from ..models.nonparametric import TwoWayNonparametricPanel
from ..models.treatment import TwoWayTreatmentEffects

__all__ = ["cce", "interactive_fe", "treatment_effects", "twoway"]

twoway = TwoWayNonparametricPanel.from_formula
interactive_fe = InteractiveFixedEffects.from_formula
cce = CommonCorrelatedEffects.from_formula
treatment_effects = TwoWayTreatmentEffects.from_formula
