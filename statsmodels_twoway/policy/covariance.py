"""Step 1: how an entity's untreated outcomes move together over time.

The covariance is Σ = FF′ + Ω: a few common factors, and noise that may be persistent. An entity's
level, and its trends if the model has any, are free. So everything here lives on the contrasts,
the combinations of periods that cancel those.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.special import softmax

from ..linalg.grids import Array
from .tuning import POLICY

# Kinds of noise, from white to smooth. Each is the autocorrelation of its level, the
# autocorrelation of its changes, and the share of a one-period change that is white noise.
NOISES = [
    *((level, 0.0, 0.0) for level in (0.0, 0.3, 0.6, 0.85, 0.95, 1.0)),
    (0.85, 0.0, 0.7),
    *((1.0, 0.0, white) for white in (0.3, 0.6, 0.9, 0.97)),
    *((1.0, change, white) for change, white in ((0.35, 0), (0.6, 0), (0.85, 0.2), (0.85, 0.6))),
]


@dataclass(frozen=True)
class TimeCovariance:
    """The covariance Σ of an entity's contrasts, and the part FF′ of it that the factors make.

    Attributes
    ----------
    contrasts : ndarray of shape (T, p)
        An orthonormal basis of the contrasts.
    total, common : ndarray of shape (p, p)
        Σ and FF′ in that basis.
    odds : ndarray or None
        The weight that each of the candidate kinds of noise was given.
    count : float
        The number n of donors behind it, less one. It sets the sampling error of the factors.
    """

    contrasts: Array
    total: Array
    common: Array
    odds: Array | None = None
    count: float = np.inf

    @cached_property
    def precision(self) -> Array:
        """Q = Σ⁻¹, of shape (T, T). It maps a level to zero."""
        inverse = self.contrasts @ np.linalg.inv(self.total) @ self.contrasts.T
        return (inverse + inverse.T) / 2

    @cached_property
    def matrix(self) -> Array:
        """Σ, of shape (T, T)."""
        return self.contrasts @ self.total @ self.contrasts.T

    @cached_property
    def noise(self) -> Array:
        """Ω, of shape (T, T)."""
        return self.matrix - self.factors @ self.factors.T

    @cached_property
    def factors(self) -> Array:
        """F, of shape (T, r), without the factors that hardly stand out from the noise."""
        shares, vectors = linalg.eigh(self.common, self.total, check_finite=False)
        kept = np.flatnonzero(shares > POLICY.faintest_factor)[-POLICY.most_factors :]
        return self.contrasts @ (self.total @ vectors[:, kept] * np.sqrt(shares[kept]))

    @cached_property
    def factor_errors(self) -> Array:
        """The covariance of each factor's sampling error, as a multiple of Ω.

        It is 1/(n + p/s), where s is the factor's share of the variance in its own direction. That
        joins the two limits of `factor_strengths`: a strong factor has the error Ω/(n + p), and a
        faint one is all error.
        """
        shares = np.einsum("tj,tj->j", self.factors, self.precision @ self.factors)
        return 1 / (self.count + self.contrasts.shape[1] / shares)


@dataclass(frozen=True)
class Candidates:
    """The kinds of noise on one calendar, each as the Cholesky factor of its Ω and its inverse."""

    contrasts: Array
    roots: Array
    whiteners: Array

    @classmethod
    def on(cls, steps: Array, free: Array) -> Candidates:
        """Build them for periods at these `steps`; each entity has its own effects on `free`."""
        contrasts = np.linalg.qr(free, "complete")[0][:, free.shape[1] :]
        distances = np.abs(steps[:, None] - steps).astype(float)
        variograms = np.array([variogram(distances, *noise) for noise in NOISES])
        roots = np.linalg.cholesky(contrasts.T @ (-variograms / 2) @ contrasts)
        return cls(contrasts, roots, np.linalg.inv(roots))

    def white(self) -> TimeCovariance:
        """Return white noise without factors, from which a search can start."""
        identity = np.eye(self.contrasts.shape[1])
        return TimeCovariance(self.contrasts, identity, 0 * identity, np.ones(len(self.roots)))

    def plausible(self, fitted: TimeCovariance) -> Candidates:
        """Keep the kinds to which an earlier fit gave any notable weight."""
        assert fitted.odds is not None
        kept = fitted.odds > POLICY.negligible_odds * fitted.odds.max()
        return Candidates(self.contrasts, self.roots[kept], self.whiteners[kept])

    def fit(self, moments: Array, count: float) -> TimeCovariance:
        """Average over the kinds of noise and the numbers of factors, by penalised likelihood.

        `moments` is the T × T sample covariance, with `count` degrees of freedom. Once it is
        whitened by a kind of noise, its leading eigenvectors are that candidate's factors, and the
        mean of its other eigenvalues is the noise's variance (Tipping and Bishop 1999).
        """
        sample, size = self._on_contrasts(moments), self.contrasts.shape[1]
        values, vectors = np.linalg.eigh(self.whiteners @ sample @ self.whiteners.swapaxes(1, 2))
        most = int(min((size - 1) // 2, count // 3, POLICY.most_factors))
        values, vectors, ranks = values[:, ::-1], vectors[:, :, ::-1], np.arange(most + 1)

        # Each array below has a row for each kind of noise and a column for each rank.
        noise = np.cumsum(values[:, ::-1], axis=1)[:, ::-1][:, ranks] / (size - ranks)
        logs = np.log(values[:, ranks])
        deviance = np.cumsum(logs, axis=1) - logs + (size - ranks) * np.log(noise)
        deviance += 2 * np.log(np.einsum("kpp->kp", self.roots)).sum(axis=1, keepdims=True)
        parameters = ranks * size - ranks * (ranks - 1) / 2
        scores = -count / 2 * deviance - POLICY.penalty_per_parameter * parameters
        odds = softmax(POLICY.covariance_temper * scores)

        noise = noise * count / (count - ranks)
        strengths = factor_strengths(values[:, None, :most] / noise[:, :, None], size / count)
        strengths = np.einsum("kr,krj->kj", odds * noise, strengths * (ranks[:, None] > ranks[:-1]))
        factors = np.hstack(list(self.roots @ vectors[:, :, :most] * np.sqrt(strengths)[:, None]))
        noises = np.hstack(list(self.roots * np.sqrt((odds * noise).sum(axis=1))[:, None, None]))
        common = factors @ factors.T
        return TimeCovariance(
            self.contrasts, common + noises @ noises.T, common, odds.sum(axis=1), count
        )

    def least_squares(self, moments: Array, rank: int) -> TimeCovariance:
        """Return the Σ under which the forecast is least squares on `rank` principal components."""
        size = self.contrasts.shape[1]
        leading = np.linalg.eigh(self._on_contrasts(moments))[1][:, size - min(rank, size) :]
        total = np.eye(size) + 1e6 * leading @ leading.T  # loadings that are all but free
        return TimeCovariance(self.contrasts, total, np.zeros((size, size)))

    def _on_contrasts(self, moments: Array) -> Array:
        """A trace of white noise keeps an outcome without any from being singular."""
        sample = self.contrasts.T @ moments @ self.contrasts
        return sample + (1e-9 * np.trace(sample) / len(sample) + 1e-100) * np.eye(len(sample))


def variogram(distances: Array, level: float, change: float, white: float) -> Array:
    """Return the variance of the noise's change over each distance, relative to one period."""
    if level < 1:
        slow = (1 - level**distances) / (1 - level)
    else:
        memory = 2 * change * (1 - change**distances) / (1 - change)
        slow = (distances * (1 + change) - memory) / (1 - change)
    return (1 - white) * slow + white * (distances > 0)


def factor_strengths(eigenvalues: Array, aspect: float) -> Array:
    """Return the variance to give each sample factor, in units of the noise's variance.

    With p/n = `aspect`, a sample eigenvalue overstates its factor, and its vector is turned away
    from the true one. This is the shrinkage that is best for the inverse of Σ, under Stein's loss
    (Donoho, Gavish and Johnstone 2018). It is zero for an eigenvalue that noise alone could give.
    """
    clear = eigenvalues > (1 + aspect**0.5) ** 2
    middle = (eigenvalues + 1 - aspect) / 2
    spike = np.where(clear, middle + np.sqrt(np.abs(middle**2 - eigenvalues)) - 1, 1.0)
    cosine = (1 - aspect / spike**2) / (1 + aspect / spike)  # squared, to the true vector
    return np.where(clear, np.maximum((spike + 1) / (1 + (1 - cosine) * spike) - 1, 0.0), 0.0)
