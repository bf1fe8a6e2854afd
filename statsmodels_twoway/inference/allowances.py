"""Clustered variances that allow for weights fitted to the same data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..linalg.grids import Array, cross_products, flatten
from ..linalg.products import gram_of, inner
from ..tuning import TUNING


@dataclass(frozen=True)
class Allowances:
    """What the covariance needs to know about fitted weights.

    Attributes
    ----------
    roots : pair of ndarray or None
        For each side B with W = B B′, if the weights have that form.
    feedback : callable
        From the `design_effect` on each side to the share of `default.feedback`.
    drift : ndarray or None
        How far β̂ moves when the fit starts from it.
    noise_sizes : ndarray of shape (N, T), or None
        The relative size of each cell's noise, if the model says that it differs.
    """

    roots: tuple[Array | None, Array | None] = (None, None)
    feedback: Callable[[Sequence[float]], float] = lambda alike: 0.0
    drift: Array | None = None
    noise_sizes: Array | None = None

    def cell_matrix(self, weights: Array, resid: Array) -> Array:
        """Return the sum of the cells' squared scores, each raised by its relative leverage."""
        entity, time = (self._kept(axis, weights, None) for axis in (0, 1))
        return cross_products(weights, resid * resid / entity.reshape(-1, 1) / time)

    def cluster_matrix(
        self, weights: Array, regressors: Array, resid: Array, axis: int, groups: Array | None
    ) -> tuple[Array, Array]:
        """Return the sum of squared scores by entity (axis 0) or period, or by `groups` of them.

        Each score is raised by its relative leverage. Also returns, for each coefficient, the
        ratio by which that would grow if it were done twice.
        """
        if axis:
            weights, regressors, resid = weights.swapaxes(1, 2), regressors.swapaxes(1, 2), resid.T
        kept = self._kept(axis, weights, groups)
        sums = _by_group(np.einsum("kit,it->ik", weights, resid), groups).T / np.sqrt(kept)
        leverage = _by_group(np.einsum("kit,kit->ik", weights, regressors), groups).T
        leverage = np.where(leverage > TUNING.notable_leverage, np.minimum(leverage, 1.0), 0.0)
        # Fitting β takes the share h from the variance of a cluster with leverage h: all of it,
        # if that cluster alone is treated. The other clusters' residuals make up for it.
        own = sums * np.sqrt(1 - leverage)
        matrix = own @ own.T
        if leverage.any():
            if self.noise_sizes is not None:  # residuals are borrowed in units of their own noise
                sizes = self.noise_sizes.T if axis else self.noise_sizes
                weights, resid = weights * sizes, resid / sizes
            scaled = resid / np.sqrt(kept.mean(axis=0))[:, None] if groups is None else resid
            matrix += _from_typical_clusters(weights, scaled, np.sqrt(leverage), groups)
            # Effects that differ between those few show only in their own residuals. So the
            # variance is at least that of the jackknife at fixed weights, known as CV3.
            jackknife = (
                (sums / (1 - np.minimum(leverage, TUNING.most_jackknife_leverage))) ** 2
            ).sum(axis=1)
            jackknife *= 1 - 1 / sums.shape[1]
            scale = np.sqrt(np.maximum(jackknife / (np.diag(matrix) + 1e-300), 1.0))
            matrix *= np.outer(scale, scale)
        squares = own * own
        return matrix, (squares / kept).sum(axis=1) / np.maximum(squares.sum(axis=1), 1e-300)

    def _kept(self, axis: int, weights: Array, groups: Array | None) -> Array:
        """Return 1 − leverage in the smoother, relative to its mean, for each point or group."""
        if (root := self.roots[axis]) is None:
            return np.ones((1, 1))
        leverage = np.einsum("ir,ir->i", root, root)
        mean = leverage.mean()
        if groups is None:
            return np.maximum(1 - leverage[None], 1e-3) / (1 - mean)
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
        shares = np.empty((len(weights), len(members)))
        for number, rows in enumerate(members):
            part = weights[:, rows]
            whole = np.maximum(np.einsum("kit,kit->k", part, part), 1e-300)
            shares[:, number] = (flatten(root[rows].T @ part) ** 2).sum(axis=1) / whole
        return np.maximum(1 - shares, 1e-3) / (1 - mean)


def with_shrunken_excess(clustered: Array, common: Array, shrinkage: Array) -> Array:
    """Restore the excess of clustered variances over those that ignore dependence.

    Smoothing shrinks independent noise by 1 − leverage in variance, but a cluster's own slope or
    slow shock by that much in size, and so by its square in variance.
    """
    return clustered + (shrinkage - 1) * np.maximum(clustered - common, 0.0)


def design_effect(resid: Array, groups: Array) -> float:
    """Return how many rows are worth one independent row, given the shocks that groups share."""
    sums = _by_group(resid, groups)
    return max(float(np.vdot(sums, sums) / (np.vdot(resid, resid) or 1.0)), 1.0)


def _by_group(values: Array, groups: Array | None) -> Array:
    """Add up the rows of each group."""
    if groups is None:
        return values
    members = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
    return members @ values


def _from_typical_clusters(
    weights: Array, resid: Array, shares: Array, groups: Array | None
) -> Array:
    """Return the covariance of the scores if each cluster had the residuals of a typical one."""
    if groups is not None:
        sizes = np.bincount(groups)[:, None]
        totals = np.stack([_by_group(grid, groups) for grid in weights])
        between = _from_typical_clusters(totals, _by_group(resid, groups) / sizes, shares, None)
        within = weights - (totals / sizes)[:, groups]
        return between + _from_typical_clusters(within, resid, shares[:, groups], None)
    influential = shares.any(axis=0)
    scale = np.maximum(np.count_nonzero(resid, axis=0), 1) ** -0.5  # holes have no residual
    if len(resid) > resid.shape[1]:
        part = weights[:, influential] * shares[:, influential, None] * scale
        return flatten(part @ gram_of(resid)) @ flatten(part).T
    if influential.mean() < 0.5:  # else picking them out costs more than it saves
        weights, shares = weights[:, influential], shares[:, influential]
    return cross_products(inner(weights.swapaxes(1, 2), (resid * scale).T) * shares[:, :, None])
