"""The formula interface; import ``statsmodels_twoway.formula.api``."""
