"""Step 2: the mean path of the untreated outcome, for the donors and for each group of cohorts.

Group g has the path μ + Fδ_g. The shift δ_g of its mean loadings is what selection into treatment
leaves behind. It has the prior variance κ, half its own and half shared by all treated groups.
Given κ, generalised least squares gives μ and δ; the result is averaged over κ by its posterior.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..linalg.grids import Array
from ..tuning import POLICY
from .forecast import Forecast


@dataclass(frozen=True)
class MeanPaths:
    """The paths as a linear function of the groups' scores b_g = Σ wᵢPᵢzᵢ.

    Attributes
    ----------
    inverse : ndarray of shape (T, T)
        The inverse of Σ wᵢPᵢ, which turns the total score into the path without any shift.
    directions : ndarray of shape (groups, T, q)
        How each of q independent components of δ moves the groups' paths.
    gains : ndarray of shape (q,)
        The posterior mean of each component, per unit of its score.
    components : ndarray of shape (q,)
        Those posterior means.
    doubts : ndarray of shape (q, m)
        A root of the posterior covariance of what shrinking the components leaves out.
    """

    inverse: Array
    directions: Array
    gains: Array
    components: Array
    doubts: Array

    @classmethod
    def fit(cls, forecast: Forecast, information: Array, scores: Array) -> MeanPaths:
        """Fit them, given each group's Σ wᵢPᵢ and score. Group 0 is the never treated."""
        inverse, factors = forecast.invert(information.sum(axis=0)), forecast.covariance.factors
        count = len(scores) - 1
        prior_root = np.linalg.cholesky((np.eye(count) + 1) / 2)
        shifts = np.kron(np.vstack([np.zeros(count), prior_root]), factors)
        shifts = shifts.reshape(count + 1, len(factors), -1)
        shifts = shifts - inverse @ (information @ shifts).sum(axis=0)  # μ makes up for a part
        precisions, axes = np.linalg.eigh(np.tensordot(shifts, information @ shifts, ((0, 1),) * 2))
        directions, precisions = shifts @ axes, precisions.clip(0)
        evidence = np.tensordot(scores, directions, 2)

        # Each array below has a row for each value of κ.
        kappas = np.array(POLICY.selections)[:, None]
        gains = kappas / (1 + kappas * precisions)
        likelihood = (gains * evidence**2 - np.log1p(kappas * precisions)).sum(axis=1) / 2
        posterior = softmax(likelihood + np.log(np.where(kappas[:, 0] > 0, 1, len(kappas) - 1)))
        gain = posterior @ gains
        within = np.diag(np.sqrt((gain - gain**2 * precisions).clip(0)))
        between = ((gains - gain) * evidence * np.sqrt(posterior)[:, None]).T
        return cls(inverse, directions, gain, gain * evidence, np.hstack([within, between]))

    def __call__(self, scores: Array, trust: Array) -> Array:
        """Return each group's path; `trust` is the share of its shift that is applied."""
        components = self.gains * np.tensordot(scores, self.directions, 2)
        return self.inverse @ scores.sum(axis=0) + trust[:, None] * (self.directions @ components)

    def score_weights(self, weights: Array, trust: Array) -> Array:
        """Turn weights on the paths, of shape (J, groups, T), into weights on the scores."""
        shifts = np.tensordot(self.gains * self.exposure(weights, trust), self.directions, (1, 2))
        return (weights.sum(axis=1) @ self.inverse)[:, None] + shifts

    def exposure(self, weights: Array, trust: Array) -> Array:
        """Return how much each component of δ moves such weighted sums of the paths."""
        return np.tensordot(weights * trust[:, None], self.directions, 2)
