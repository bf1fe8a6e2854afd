"""Simulated panels with a known truth, and a Monte Carlo runner."""

from .designs import DESIGNS, Draw, simulate
from .runner import monte_carlo

__all__ = ["DESIGNS", "Draw", "monte_carlo", "simulate"]
