"""Step 1: how untreated outcomes move together over time.

The covariance is Σ = FF′ + Ω: a few common factors, and noise that may be persistent. An entity's
level, and its trends if the model has any, are free. So everything here lives on the contrasts,
the combinations of periods that cancel those.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
from scipy.special import softmax

from ..linalg.decompositions import positive_inverses, thin_root, whitened
from ..linalg.grids import Array, orthonormal
from ..tuning import POLICY

# Kinds of noise, from white to smooth. Each is the autocorrelation of its level, the
# autocorrelation of its changes, and the share of a one-period change that is white noise.
NOISES = [
    *((level, 0.0, 0.0) for level in (0.0, 0.3, 0.6, 0.85, 0.95, 1.0)),
    (0.85, 0.0, 0.7),
    *((1.0, 0.0, white) for white in (0.3, 0.6, 0.9, 0.97)),
    *((1.0, change, white) for change, white in ((0.35, 0), (0.6, 0), (0.85, 0.2), (0.85, 0.6))),
]
_PROBED_PERIODS = 32
# A study's refits have its calendar, and so share its candidates.
_IN_USE: WeakValueDictionary[tuple[bytes, bytes], Candidates] = WeakValueDictionary()


@dataclass(frozen=True)
class Contrasts:
    """The p combinations of T periods that cancel the `free` terms, whose basis is orthonormal."""

    free: Array

    @property
    def size(self) -> int:
        """Their number p."""
        return len(self.free) - self.free.shape[1]

    def of_rows(self, grid: Array) -> Array:
        """Remove the free terms from each row."""
        return grid - grid @ self.free @ self.free.T

    def of_matrix(self, matrix: Array, on_free: float = 0.0) -> Array:
        """Remove them from a symmetric matrix, and give them the eigenvalue `on_free`."""
        free = self.free
        cross = matrix @ self.free
        cross -= free @ (free.T @ cross + on_free * np.eye(free.shape[1])) / 2
        change = np.hstack([cross, free]) @ np.hstack([free, cross]).T
        return np.subtract(matrix, change, out=change)

    def inverse(self, matrix: Array) -> Array:
        """Invert a T × T matrix on the contrasts."""
        whole = self.of_matrix(matrix, matrix.trace() / self.size)
        return self.of_matrix(positive_inverses(whole[None])[0])


@dataclass(frozen=True)
class TimeCovariance:
    """The covariance Σ of an entity's contrasts, and the part FF′ of it that the factors make.

    Attributes
    ----------
    matrix : ndarray of shape (T, T)
        Σ.
    common : ndarray of shape (T, m)
        A root of FF′, before the faint factors are left out.
    odds : ndarray or None
        The weight that each of the candidate kinds of noise was given.
    count : float
        The number n of donors behind it, less one. It sets the sampling error of the factors.
    """

    contrasts: Contrasts
    matrix: Array
    common: Array
    odds: Array | None = None
    count: float = np.inf

    @cached_property
    def precision(self) -> Array:
        """Q = Σ⁻¹, of shape (T, T). It maps a level to zero."""
        return self.contrasts.inverse(self.matrix)

    @property
    def noise(self) -> Array:
        """Ω, of shape (T, T)."""
        return self.matrix - self.factors @ self.factors.T.copy()

    @cached_property
    def factors(self) -> Array:
        """F, of shape (T, r), without the factors that hardly stand out from the noise."""
        shares, axes = np.linalg.eigh(self.common.T @ self.precision @ self.common)
        kept = np.flatnonzero(shares > POLICY.faintest_factor)[-POLICY.most_factors :]
        return self.common @ axes[:, kept]

    @cached_property
    def factor_scores(self) -> Array:
        """QF."""
        return self.precision @ self.factors

    @cached_property
    def factor_errors(self) -> Array:
        """The covariance of each factor's sampling error, as a multiple of Ω.

        It is 1/(n + p/s), where s is the factor's share of the variance in its own direction. That
        joins the two limits of `factor_strengths`: a strong factor has the error Ω/(n + p), and a
        faint one is all error.
        """
        shares = np.einsum("tj,tj->j", self.factors, self.factor_scores)
        return 1 / (self.count + self.contrasts.size / shares)


@dataclass(frozen=True)
class Candidates:
    """The kinds of noise on one calendar.

    Attributes
    ----------
    distances : ndarray of int of shape (T, T)
        For each two periods, the column of `variograms` that holds their distance.
    variograms : ndarray
        A row for each kind.
    roots : list of ndarray
        The Cholesky factor of each kind's Ω.
    white_sizes : ndarray
        The variance of white noise once each kind has whitened it, in a sample of periods.
    """

    contrasts: Contrasts
    distances: Array
    variograms: Array
    roots: list[Array]
    white_sizes: Array

    @classmethod
    def on(cls, steps: Array, free: Array) -> Candidates:
        """Build them for periods at these `steps`; each entity has its own effects on `free`."""
        if (known := _IN_USE.get(key := (steps.tobytes(), free.tobytes()))) is not None:
            return known
        numbers, lengths = pd.factorize(np.abs(steps[:, None] - steps).ravel())
        contrasts = Contrasts(orthonormal(free))
        distances = numbers.reshape(len(steps), -1)
        variograms = np.array([variogram(1.0 * lengths, *noise) for noise in NOISES])
        noises = (contrasts.of_matrix((-kind / 2).take(distances), 1.0) for kind in variograms)
        roots = [np.linalg.cholesky(noise) for noise in noises]
        periods = np.linspace(0, len(steps) - 1, min(len(steps), _PROBED_PERIODS)).astype(int)
        white = contrasts.of_rows(np.eye(len(steps))[periods]).T
        white_sizes = (whitened(roots, white) ** 2).sum(axis=(1, 2)) / np.vdot(white, white)
        _IN_USE[key] = found = cls(contrasts, distances, variograms, roots, white_sizes)
        return found

    def white(self) -> TimeCovariance:
        """Return white noise without factors, from which a search can start."""
        matrix = self.contrasts.of_matrix(np.eye(len(self.distances)))
        return TimeCovariance(self.contrasts, matrix, matrix[:, :0], np.ones(len(self.roots)))

    def plausible(self, fitted: TimeCovariance) -> Candidates:
        """Keep the kinds to which an earlier fit gave any notable weight."""
        assert fitted.odds is not None
        kept = np.flatnonzero(fitted.odds > POLICY.negligible_odds * fitted.odds.max())
        roots = [self.roots[kind] for kind in kept]
        sizes = self.white_sizes[kept]
        return Candidates(self.contrasts, self.distances, self.variograms[kept], roots, sizes)

    def fit(self, moments: Array, count: float) -> TimeCovariance:
        """Average over the kinds of noise and the numbers of factors, by penalised likelihood.

        `moments` is the T × T sample covariance, with `count` degrees of freedom. Once it is
        whitened by a kind of noise, its leading eigenvectors are that candidate's factors, and the
        mean of its other eigenvalues is the noise's variance (Tipping and Bishop 1999).
        """
        size = self.contrasts.size
        most = int(min((size - 1) // 2, count // 3, POLICY.most_factors))
        root = thin_root(self.contrasts.of_matrix(moments), most + 1)
        ranks = np.arange(most + 1)
        scaled = whitened(self.roots, root)
        values, vectors = np.linalg.eigh(scaled.swapaxes(1, 2) @ scaled)
        # A trace of white noise keeps an outcome without any from being singular.
        least = (1e-9 * np.vdot(root, root) / size + 1e-100) * self.white_sizes[:, None]
        values = values[:, ::-1]
        vectors = vectors[:, :, ::-1]
        tails = np.cumsum(values[:, ::-1], axis=1)[:, ::-1][:, ranks]
        values = np.maximum(values, 0.0) + least

        # Each array below has a row for each kind of noise and a column for each rank.
        noise = np.maximum(tails, 0.0) / (size - ranks) + least
        logs = np.log(values[:, ranks])
        deviance = np.cumsum(logs, axis=1) - logs + (size - ranks) * np.log(noise)
        deviance += 2 * np.log([own.diagonal() for own in self.roots]).sum(axis=1, keepdims=True)
        parameters = ranks * size - ranks * (ranks - 1) / 2
        scores = -count / 2 * deviance - POLICY.penalty_per_parameter * parameters
        odds = softmax(POLICY.covariance_temper * scores)

        noise = noise * count / (count - ranks)
        strengths = factor_strengths(values[:, None, :most] / noise[:, :, None], size / count)
        strengths = np.einsum("kr,krj->kj", odds * noise, strengths * (ranks[:, None] > ranks[:-1]))
        scales = np.sqrt(strengths / values[:, :most])
        common = np.hstack(list(root @ vectors[:, :, :most] * scales[:, None]))
        mixed = (odds * noise).sum(axis=1) @ self.variograms
        matrix = common @ common.T.copy()
        common = thin_root(matrix) if common.shape[1] > size else common
        matrix += self.contrasts.of_matrix((-mixed / 2).take(self.distances))
        return TimeCovariance(self.contrasts, matrix, common, odds.sum(axis=1), count)

    def least_squares(self, moments: Array, rank: int) -> TimeCovariance:
        """Return the Σ under which the forecast is least squares on `rank` principal components."""
        sample = self.contrasts.of_matrix(moments, -moments.trace() - 1e-100)
        white = self.white()
        leading = np.linalg.eigh(sample)[1][:, ::-1][:, : min(rank, self.contrasts.size)]
        matrix = white.matrix + 1e6 * leading @ leading.T  # loadings that are all but free
        return TimeCovariance(self.contrasts, matrix, white.common)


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
