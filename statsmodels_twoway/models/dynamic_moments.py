"""The moments of a dynamic panel, net of what the learning of F and D adds to them.

With u = Y − Xβ and the matrices of `dynamic_factors`, there are K + 1 moments:

    E[H′Au] = 0                     the past, in H, does not predict the forward deviations
    E[tr P M(uu′ − D)M] = 0         the errors have no memory beyond F, at the lags in P

This is an extension. It approximates g by factors.

References
----------
Arellano and Bover (1995), Another look at the instrumental variable estimation of error-components
models, Journal of Econometrics.

Ahn, Lee and Schmidt (2013), Panel data models with multiple time-varying individual effects,
Journal of Econometrics.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..linalg.dummies import group_sums
from ..linalg.grids import Array, residual, row_blocks, whitener
from .dynamic_factors import Factors


@dataclass(frozen=True)
class Paths:
    """A stack of Y and X, net of period effects, at some β and with the factors learnt there."""

    values: Array
    params: Array
    factors: Factors

    @cached_property
    def errors(self) -> Array:
        return residual(self.values, self.params)

    @cached_property
    def within(self) -> Array:
        """MY and MX."""
        return self.factors.residuals(self.values)

    @cached_property
    def resid(self) -> Array:
        return residual(self.within, self.params)

    @cached_property
    def variances(self) -> Array:
        return self.factors.variances(self.resid)

    @cached_property
    def deviations(self) -> Array:
        """AY and AX."""
        return self.factors.deviations(self.values)

    @cached_property
    def noise_covariances(self) -> Array:
        """MDM for each pattern."""
        return self.factors.annihilators * self.variances @ self.factors.annihilators

    def each(self, by_pattern: Array) -> Array:
        return by_pattern[self.factors.patterns.numbers]

    @property
    def weights(self) -> Array:
        return self.factors.patterns.weights

    @cached_property
    def variance_terms(self) -> Terms:
        """What each entity, and a change of β, add to the estimate of D."""
        solver = self.factors.variance_solver
        gaps = self.resid**2 - self.each(np.einsum("ptt->pt", self.noise_covariances))
        slopes = -2 * self.weights @ (self.within[1:] * self.resid)
        return Terms(gaps @ solver, solver @ slopes.T)

    def memory(self, lags: Array) -> Terms:
        """Return the moment tr P M(uu′ − D)M, for a symmetric matrix P of weights on the `lags`."""
        annihilators = self.factors.annihilators
        spread = self.resid @ lags
        own = (spread * self.resid).sum(axis=1) - self.each(
            np.tensordot(self.noise_covariances, lags)
        )
        slopes = -2 * (self.within[1:] * spread).sum(axis=2) @ self.weights
        by_variances = self.factors.patterns.shares @ (annihilators @ lags * annihilators).sum(
            axis=2
        )
        return Terms(own[:, None], slopes[None]).less(by_variances[None], self.variance_terms)

    def linear(self, instruments: Array) -> Terms:
        """Return the moments H′Au. An error δF moves them by −H′A δF λ."""
        deviations = residual(self.deviations, self.params)
        slopes = np.tensordot(
            instruments * self.weights[:, None], self.deviations[1:], ((1, 2), (1, 2))
        )
        terms = Terms(np.einsum("kit,it->ik", instruments, deviations), -slopes)
        if self.factors.values.shape[1] == 1:
            return terms
        loadings = self.factors.forward_loadings(self.errors)[..., 1:] * self.weights[:, None, None]
        by_factors = []
        for grid in instruments:
            products = (grid[..., None] * loadings).reshape(len(grid), -1)
            sums = group_sums(products, self.factors.patterns.numbers).reshape(
                -1, *loadings.shape[1:]
            )
            by_factors.append(np.tensordot(self.factors.forward, sums, ((0, 1), (0, 1))).ravel())
        return terms.less(np.array(by_factors), self._factor_terms())

    def _factor_terms(self) -> Terms:
        """Return what each entity, and a change of β, add to the estimate of F.

        F solves Σ M(uu′ − D)F⁺′ = 0. An error δF moves that sum by −Σ M δF Λ, where
        Λ = F⁺(uu′ − D)F⁺′ estimates λλ′.
        """
        factors = self.factors
        patterns = factors.patterns
        to_loadings = factors.to_loadings[..., 1:]
        rank = to_loadings.shape[2]
        precisions = self.each(factors.precisions)
        shares = patterns.shares * factors.precisions
        all_loadings = factors.loadings(self.values)[..., 1:]
        loadings = residual(all_loadings, self.params)
        noise = to_loadings * self.variances[:, None]

        own = self.resid[..., None] * loadings[:, None] - self.each(factors.annihilators @ noise)
        own *= precisions[:, None, None]
        weights = (self.weights * precisions)[:, None]
        slopes = -(self.within[1:] * weights).swapaxes(1, 2) @ loadings
        slopes -= (self.resid * weights).T @ all_loadings[1:]
        by_variances = np.einsum(
            "pst,ptr->srt", factors.annihilators * shares[:, None, None], to_loadings
        )
        terms = Terms(own.reshape(len(own), -1), slopes.reshape(len(slopes), -1).T)
        terms = terms.less(by_variances.reshape(-1, len(factors.values)), self.variance_terms)

        squares = (loadings[..., None] * (weights * loadings)[:, None]).reshape(len(own), -1)
        spreads = group_sums(squares, patterns.numbers).reshape(-1, rank, rank)
        spreads -= shares[:, None, None] * (to_loadings.swapaxes(1, 2) @ noise)
        system = np.tensordot(factors.annihilators, spreads, (0, 0)).swapaxes(1, 2)
        solver = np.linalg.pinv(system.reshape(len(terms.slopes), -1), 1e-8, hermitian=True)
        return Terms(terms.by_entity @ solver, solver @ terms.slopes)

    def misfit_pvalue(self) -> float:
        """Test that F and D explain all of the errors' covariance over time.

        The statistic is the squared length of the mean of M(uu′ − D)M, over its sampling variance.
        """
        annihilators = self.factors.annihilators
        n_periods, n_removed = self.factors.values.shape
        by_period = annihilators.transpose(1, 2, 0)
        by_variances = (
            by_period * self.factors.patterns.shares @ by_period.swapaxes(1, 2)
        ).reshape(n_periods, -1)
        total = np.zeros(n_periods**2)
        variance = 0.0
        for rows in row_blocks((len(self.resid), n_periods**2)):
            own = self.resid[rows, :, None] * self.resid[rows, None]
            own -= self.noise_covariances[self.factors.patterns.numbers[rows]]
            own = own.reshape(len(own), -1) - self.variance_terms.by_entity[rows] @ by_variances
            total += self.weights[rows] @ own
            variance += self.weights[rows] ** 2 @ np.einsum("ip,ip->i", own, own)
        df = max(spare_covariances(n_periods, n_removed - 1), 1)
        return float(special.chdtrc(df, df * (total @ total) / (variance or 1.0)))


def spare_covariances(n_periods: int, rank: int) -> int:
    """Count the covariances over time that the constant, the factors and D leave to be tested."""
    return (n_periods - 1 - rank) * (n_periods - rank) // 2 - n_periods


@dataclass(frozen=True)
class Terms:
    """Some means over entities: each entity's term, of shape (N, J), and their slopes on β."""

    by_entity: Array
    slopes: Array

    def less(self, derivatives: Array, other: Terms) -> Terms:
        """Allow for another estimate, by which these means fall with these `derivatives`."""
        by_entity = self.by_entity - other.by_entity @ derivatives.T
        return Terms(by_entity, self.slopes - derivatives @ other.slopes)

    def joined(self, other: Terms) -> Terms:
        return Terms(
            np.hstack([self.by_entity, other.by_entity]), np.vstack([self.slopes, other.slopes])
        )


def best_instruments(paths: Paths, past: Array, exogenous: Array) -> Array:
    """Return H: the prediction of each period's AX, over the variance of that period's Au.

    The predictors are the last two values of each variable in `past`, its earlier values summed
    with F, and the deviations of the `exogenous` variables. Their part that goes with the loadings
    is left out, so that errors in F matter little. No entity helps to predict itself, so many
    predictors cause no bias.
    """
    factors = paths.factors
    n_periods, n_removed = factors.values.shape
    floor = 0.2 * abs(paths.variances.mean())
    variances = factors.forward**2 @ np.maximum(paths.variances, floor)
    # A row that hangs on small differences in F counts less, as if it were noisier.
    variances = paths.each(variances + floor * (variances > 0) * factors.fragility)
    loadings = factors.loadings(paths.errors)[:, 1:]
    ahead = factors.deviations(exogenous) if len(exogenous) else exogenous
    found = np.zeros(paths.deviations[1:].shape)
    for now in range(n_periods - n_removed):
        rows = np.flatnonzero(variances[:, now] > 0)
        if len(rows) < 3:
            continue
        known = past[:, rows, : now + 1]
        if now >= n_removed + 2:
            known = np.concatenate(
                [known[..., -2:], known[..., :-2] @ factors.values[: now - 1]], 2
            )
        roots = np.sqrt(paths.weights[rows])
        basis = _centred_basis(np.hstack([*known, ahead[:, rows, now].T]), roots)
        related = basis.T @ (roots[:, None] * loadings[rows])
        if related.size:
            basis = basis @ np.linalg.svd(related)[0][:, n_removed - 1 :]
        targets = paths.deviations[1:, rows, now] * roots
        fitted = targets @ basis @ basis.T - np.einsum("ij,ij->i", basis, basis) * targets
        found[:, rows, now] = fitted / roots / variances[rows, now]
    return found


def _centred_basis(columns: Array, roots: Array) -> Array:
    """Return an orthonormal basis of the columns, net of their means, with rows times `roots`."""
    centred = (columns - roots**2 @ columns / (roots @ roots)) * roots[:, None]
    varies = np.linalg.norm(centred, axis=0) > 1e-9 * np.linalg.norm(
        columns * roots[:, None], axis=0
    )
    centred = centred[:, varies]
    return centred @ whitener(centred.T @ centred, 1e-11).T
