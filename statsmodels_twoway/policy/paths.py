"""Step 2: the mean path of the untreated outcome, for the donors and for each group of cohorts.

Group g has the path μ + Fδ_g. The shift δ_g of its mean loadings is what selection into treatment
leaves behind. It has the prior variance κ, half its own and half shared by all treated groups.
Given κ, generalised least squares gives μ and δ; the result is averaged over κ by its posterior.

F is itself an estimate, and a regression on it would understate δ. So the information that F's
sampling error only seems to give is taken out, as in errors-in-variables regression (Fuller 1987).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..linalg.grids import Array, flatten
from .forecast import Forecast
from .tuning import POLICY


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
    def fit(cls, forecast: Forecast, information: Array, scores: Array, sizes: Array) -> MeanPaths:
        """Estimate μ and the shifts δ by generalised least squares, averaged over κ.

        Each group has its `information` Σ wᵢPᵢ, its score Σ wᵢPᵢzᵢ and its size Σ wᵢ. Group 0 is
        the never treated.
        """
        covariance, count = forecast.covariance, len(scores) - 1
        inverse, factors = forecast.invert(information.sum(axis=0)), covariance.factors
        prior_root = np.linalg.cholesky((np.eye(count) + 1) / 2)
        shifts = np.kron(np.vstack([np.zeros(count), prior_root]), factors)
        shifts = shifts.reshape(count + 1, len(factors), -1)
        shifts = shifts - inverse @ (information @ shifts).sum(axis=0)  # μ makes up for a part
        precisions, axes = np.linalg.eigh(np.tensordot(shifts, information @ shifts, ((0, 1),) * 2))
        directions, precisions = shifts @ axes, precisions.clip(0)
        evidence = np.tensordot(scores, directions, 2)

        # Take out the information that comes from the sampling error in F.
        from_noise = _noise_information(information[1:], sizes[1:], inverse, covariance.noise)
        from_errors = np.kron(
            prior_root.T @ from_noise @ prior_root, np.diag(covariance.factor_errors)
        )
        spurious = np.diag(axes.T @ from_errors @ axes)
        gain, doubts = shrink(
            evidence, precisions, np.minimum(spurious, POLICY.most_spurious * precisions)
        )
        return cls(inverse, directions, gain, gain * evidence, doubts)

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


def shrink(
    evidence: Array, precisions: Array, spurious: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return each component's posterior mean per unit of its score, and the `MeanPaths.doubts`.

    The components are independent, with the prior variance κ. Each has a score, the `evidence`, and
    an information, of which the part `spurious` does not count for its size.
    """
    posterior, precisions = _posterior_of_kappa(evidence, precisions), precisions - spurious
    kappas = np.array(POLICY.selections)[:, None]
    gains = kappas / (1 + kappas * precisions)  # a row for each value of κ
    gain = posterior @ gains
    within = np.diag(np.sqrt((gain - gain**2 * precisions).clip(0)))
    between = ((gains - gain) * evidence * np.sqrt(posterior)[:, None]).T
    return gain, np.hstack([within, between])


def _posterior_of_kappa(evidence: Array, precisions: Array) -> Array:
    """Return the probability of each κ, given the components' scores and their information."""
    kappas = np.array(POLICY.selections)
    signals = kappas[:, None] * precisions
    likelihood = (kappas[:, None] * evidence**2 / (1 + signals) - np.log1p(signals)).sum(axis=1) / 2
    return softmax(likelihood + np.log(np.where(kappas > 0, 1, len(kappas) - 1)))


def _noise_information(information: Array, sizes: Array, inverse: Array, noise: Array) -> Array:
    """Return the information on the groups' shifts from a factor that is only a draw of the noise.

    With I_g = Σ wᵢPᵢ, its mean is tr(I_g Ω) for each group, less what fitting μ takes up. Two of
    each entity's degrees of freedom are not counted, since a regression on k noisy values is
    attenuated in proportion to k − 2. A very short history therefore gets no correction.
    """
    on_noise = information @ noise
    traces = np.einsum("gtt->g", on_noise)
    through_mean = flatten(inverse @ information) @ flatten(on_noise).T
    counted = np.sqrt(1 - 2 * sizes / np.maximum(traces, 2 * sizes + 1e-300))
    return (np.diag(traces) - through_mean) * np.outer(counted, counted)
