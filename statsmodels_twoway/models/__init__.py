"""The regression models, each with its fitter and its results, on one shared base."""
