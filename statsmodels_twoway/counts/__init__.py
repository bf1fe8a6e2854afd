"""Poisson regression with an unknown g. An extension, supported by simulation only."""
