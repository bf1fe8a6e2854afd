"""What every estimator hands to the covariance and to the results."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, cross_products, inverse


@dataclass(frozen=True)
class Spent:
    """The degrees of freedom that removing the heterogeneity costs.

    Attributes
    ----------
    entity, time : float
        tr W₁ and tr W₂: parameters fitted across entities in each period, and the reverse.
    n_factors : int or None
        R₁, if a factor model was fitted.
    searched : (float, float)
        What choosing the weights from the data has cost on each side, beyond their traces.
    nominal : (float, float)
        The traces that the paper's wider correction counts, where they are larger.
    feedback : float
        The share of an error in β that the weights, being learnt from Y − Xβ, pass back to β̂.
    """

    entity: float
    time: float
    n_factors: int | None = None
    searched: tuple[float, float] = (0.0, 0.0)
    nominal: tuple[float, float] = (0.0, 0.0)
    feedback: float = 0.0


@dataclass(frozen=True)
class Estimate:
    """A regression on residualised variables.

    Attributes
    ----------
    regressors : ndarray of shape (K, N, T)
        The residualised regressors, zero in holes.
    resid : ndarray of shape (N, T)
        The residuals, zero in holes.
    effects : ndarray of shape (N, T)
        The estimated g, in holes too.
    mask, weights : ndarray of shape (N, T), or None
        The observed cells and the regression weights; None if complete, or equal.
    doubt : ndarray of shape (K,), or None
        The standard deviation of a bias correction, to be added to the covariance.
    """

    params: Array
    regressors: Array
    resid: Array
    effects: Array
    spent: Spent
    mask: Array | None = None
    weights: Array | None = None
    converged: bool = True
    doubt: Array | None = None

    @cached_property
    def gram(self) -> Array:
        return cross_products(self.regressors, self.weights)

    @cached_property
    def bread(self) -> Array:
        return inverse(self.gram)

    @cached_property
    def nobs(self) -> int:
        return self.resid.size if self.mask is None else int(self.mask.sum())

    @property
    def outcome_weights(self) -> Array:
        """The weights of β̂ on the cells of the residualised outcome, of shape (K, N, T)."""
        weighted = self.regressors if self.weights is None else self.regressors * self.weights
        return np.tensordot(self.bread, weighted, 1)

    @cached_property
    def ssr(self) -> float:
        return float(cross_products(self.resid[None], self.weights)[0, 0])


def observed(values: Array, mask: Array | None) -> Array:
    """Set the holes to zero."""
    return values if mask is None else values * mask
