"""What a covariance must allow for, because the weights were fitted to the same data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..linalg.decompositions import thin_root
from ..linalg.dummies import group_sums
from ..linalg.grids import Array, combine, cross_products, seen_cells, whitener
from ..linalg.rank import noise_edge
from ..moment.estimate import Estimate, two_way_slopes
from ..moment.orthogonal import Method, OrthogonalFit, restarted
from ..moment.residuals import TwoWayResidual
from ..proxies.eigenfunction import SpectralProxies
from ..proxies.spectra import Regressors, describe_regressors
from ..tuning import TUNING, ramp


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
        A row for each bias that the residuals do not show, by its likely size.
    noise_sizes : ndarray of shape (N, T), or None
        The relative size of each cell's noise, if it differs.
    symmetry : float
        From 1 for symmetric noise to 0 for rare events, whose few large cells are in every sample,
        and so do not cost degrees of freedom.
    """

    roots: tuple[Array | None, Array | None] = (None, None)
    feedback: Callable[[Sequence[float]], float] = lambda design_effects: 0.0
    drift: Array | None = None
    noise_sizes: Array | None = None
    symmetry: float = 1.0

    def kept_in_cells(self) -> Array:
        """Return 1 − leverage in the smoother, relative to its mean, for each cell."""
        sides = [
            np.ones(1) if root is None else 1 - (root * root).sum(axis=1) for root in self.roots
        ]
        return np.outer(*(side / side.mean() for side in sides))

    def cluster_matrix(
        self, estimate: Estimate, axis: int, groups: Array | None
    ) -> tuple[Array, float]:
        """Return the sum of squared scores by entity (axis 0) or period, or by `groups` of them.

        The score of a group is raised by its relative leverage in the smoother. Also returns the
        ratio by which the sum would grow if that were done twice.

        Let H_g = X̌_g′X̌_g (X̌′X̌)⁻¹ be cluster g's leverage on β̂. Fitting β leaves the share I − H_g
        of its score's variance: none, if that cluster alone is treated. So the score counts with
        (I − H_g)^½, and the residuals of a typical cluster make up the rest, with H_g^½.
        """
        mask = seen_cells(estimate.mask, estimate.resid.shape)
        grids = estimate.outcome_weights, estimate.regressors, estimate.resid, mask
        weights, regressors, resid, seen = (z.swapaxes(-1, -2) if axis else z for z in grids)
        cells, sizes = (
            z.T if axis and z is not None else z for z in (estimate.weights, self.noise_sizes)
        )
        # The scores are kept in coordinates in which X̌′X̌ = I, so that each H_g is symmetric.
        whiten = whitener(estimate.gram)
        to_scores = whiten @ estimate.gram
        kept = np.ones(1)
        if groups is not None:
            kept = self._kept_by_groups(axis, combine(to_scores, weights), groups)
        sums = group_sums(np.einsum("kit,it->ik", weights, resid), groups) @ to_scores.T
        sums /= np.sqrt(kept)[:, None]

        borrowed = []
        traces = group_sums(estimate.leverages[axis], groups)
        for clusters, rows in _batches(np.flatnonzero(traces > TUNING.notable_leverage), groups):
            shares, axes = _leverages(_blocks(regressors, cells, rows, clusters), whiten)
            if not (notable := shares.any(axis=1)).any():
                continue
            rows = rows[notable] if groups is None else rows
            clusters = clusters[notable]
            shares = shares[notable, :, None]
            axes = axes[notable]
            scores = axes.swapaxes(1, 2) @ sums[clusters, :, None]
            sums[clusters] += (axes @ ((np.sqrt(1 - shares) - 1) * scores))[..., 0]
            roots = axes @ (np.sqrt(shares) * axes.swapaxes(1, 2)) @ to_scores
            borrowed.append((rows, np.broadcast_to(roots, (len(rows), *roots.shape[1:]))))

        matrix = sums.T @ sums
        if borrowed:
            rows, roots = map(np.concatenate, zip(*borrowed, strict=True))
            part = weights if np.array_equal(rows, np.arange(len(resid))) else weights[:, rows]
            if sizes is not None:  # residuals are borrowed in units of their own noise
                part = part * sizes[rows]
                resid = resid / sizes
            if groups is None:
                matrix += _from_typical_rows(roots, part, resid, seen)
            else:
                matrix += _from_typical_groups(roots, part, groups[rows], resid, seen, groups)
        squares = (sums * sums).sum(axis=1)
        return whiten.T @ matrix @ whiten, float((squares / kept).sum() / (squares.sum() or 1.0))

    def _kept_by_groups(self, axis: int, weights: Array, groups: Array) -> Array:
        """Return each group's 1 − leverage along the `weights` of β̂, relative to a point's."""
        if (root := self.roots[axis]) is None:
            return np.ones(1)
        members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
        removed = np.array([np.sum((root[rows].T @ weights[:, rows]) ** 2) for rows in members])
        whole = group_sums(np.einsum("kit,kit->i", weights, weights), groups)
        mean = np.vdot(root, root) / len(root)
        return np.maximum(1 - removed / (whole + 1e-12 * whole.sum()), 1e-3) / (1 - mean)


def _leverages(blocks: Array, whiten: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and vectors of each cluster's H; negligible values are set to zero.

    `blocks` holds each cluster's regressors, of shape (K, cells).
    """
    if blocks.shape[1] > blocks.shape[2]:
        axes, values, _ = np.linalg.svd(whiten @ blocks, full_matrices=False)
        shares = values**2
    else:
        shares, axes = np.linalg.eigh(whiten @ (blocks @ blocks.swapaxes(1, 2)) @ whiten.T)
    return np.where(shares > TUNING.notable_leverage, np.minimum(shares, 1.0), 0.0), axes


def _batches(clusters: Array, groups: Array | None) -> list[tuple[Array, Array]]:
    """Return batches of equally large clusters, each with the rows of its clusters."""
    if groups is None:
        return [(clusters, clusters)] if len(clusters) else []
    return [(cluster[None], np.flatnonzero(groups == cluster)) for cluster in clusters]


def _blocks(stack: Array, weights: Array | None, rows: Array, clusters: Array) -> Array:
    """Return a matrix for each cluster of a batch: a row per grid, and a column per cell."""
    blocks = stack.swapaxes(0, 1)[rows]
    if weights is not None:
        blocks *= np.sqrt(weights[rows, None])
    if len(rows) > len(clusters):
        return blocks.swapaxes(0, 1).reshape(1, len(stack), -1)
    return blocks


def design_effect(resid: Array, groups: Array) -> float:
    """Return the design effect: the variance of sums by group, over that of independent rows."""
    sums = group_sums(resid, groups)
    return max(float(np.vdot(sums, sums) / (np.vdot(resid, resid) or 1.0)), 1.0)


def _from_typical_rows(roots: Array, weights: Array, resid: Array, seen: Array) -> Array:
    """Return the covariance of some rows' scores if each had the residuals of a typical row.

    The scores of each row are multiplied by its matrix in `roots`.
    """
    typical = resid * np.maximum(np.count_nonzero(seen, axis=0), 1) ** -0.5  # holes have none
    typical = thin_root(typical.T @ typical) if len(resid) > resid.shape[1] else typical.T
    return cross_products((roots @ (weights @ typical).swapaxes(0, 1)).swapaxes(0, 1))


def _from_typical_groups(
    roots: Array, weights: Array, own: Array, resid: Array, seen: Array, groups: Array
) -> Array:
    """Likewise for whole groups, between and within them; `own` has the group of each row."""
    _, first, own = np.unique(own, return_index=True, return_inverse=True)
    totals = np.stack([group_sums(grid, own) for grid in weights])
    means = group_sums(resid, groups) / np.bincount(groups)[:, None]
    within = weights - (totals / np.bincount(own)[:, None])[:, own]
    between = _from_typical_rows(roots[first], totals, means, group_sums(seen, groups))
    return between + _from_typical_rows(roots, within, resid, seen)


def allowances_for(fit: OrthogonalFit, method: Method) -> Allowances | None:
    """Return the leverage, feedback and drift of a fit; None if its weights are plain averages."""
    if abs(fit.effective_df.entity - 1) + abs(fit.effective_df.time - 1) < 1e-9:
        return None
    # The weights of a sample split never see their own block, and separate first steps have none.
    if not isinstance(fit.transform, TwoWayResidual):
        return Allowances()
    entity, time = fit.transform.even.sides
    roots = entity.square_root(), time.square_root()
    (proxies,) = fit.proxies
    biases = [_hidden_by_holes(fit), _doubt_near_unit_root(fit)]
    if isinstance(proxies, SpectralProxies):
        biases.append(_drift(fit, method, proxies.regressors))
    known = [bias for bias in biases if bias is not None]
    drift = np.array(known) if known else None
    if not isinstance(proxies, SpectralProxies):
        return Allowances(roots, drift=drift)
    noise = proxies.regressors.outcome_noise
    return Allowances(
        roots,
        feedback=partial(feedback, proxies, [entity.apply, time.apply]),
        drift=drift,
        noise_sizes=None if noise is None else noise.scales.cells,
        symmetry=proxies.outcome.trust,
    )


def _drift(fit: OrthogonalFit, method: Method, regressors: Regressors) -> Array | None:
    """Return how far β̂ moves when the fit is restarted from it; None if that cannot matter.

    The refresh keeps the first step's coefficient of a regressor without a full noise floor. On
    real panels up to half of its error reaches β̂, and the residuals do not show that.
    """
    if fit.mask is not None:  # a provisional fill can make a regressor look noisy
        regressors = describe_regressors(fit.problem.net_of_absorbed, basis=regressors.basis)
    if regressors.all_noisy and not regressors.basis.pieces:
        return None
    return restarted(fit, method) - fit.params


def _hidden_by_holes(fit: OrthogonalFit) -> Array | None:
    """Return the bias from the part of g that holes may hide.

    That is a share of the bias which the fit has removed from two-way fixed effects. In simulation
    the share follows (1 − p)² (3 + 1/q²)/√m. Here p is the observed share of the cells, q the same
    between each entity's first and last period, and m the observed cells in a typical short line.
    """
    if (mask := fit.mask) is None:
        return None
    density = inside = mask.mean()
    if fit.problem.data.ordered:
        spans = mask.shape[1] - mask.argmax(axis=1) - mask[:, ::-1].argmax(axis=1)
        inside = (mask.sum() - len(mask)) / max(spans.sum() - len(mask), 1)
    share = (1 - density) ** 2 * (3 + inside**-2) / math.sqrt(density * min(mask.shape))
    removed = two_way_slopes(fit.problem) - (fit.params - fit.correction)
    return min(TUNING.hidden_share * share, 1.0) * removed


def _doubt_near_unit_root(fit: OrthogonalFit) -> Array | None:
    """Return up to a quarter of the correction for lags, as the outcome's memory nears T."""
    data = fit.problem.data
    if data.recursion is None or fit.amplification is None:
        return None
    spans = data.density * data.shape[1] * (1 - data.recursion.persistence(fit.params))
    return (
        ramp(spans, TUNING.least_memory_spans, TUNING.least_memory_spans / 2) * fit.correction / 4
    )


def feedback(
    proxies: SpectralProxies,
    smooth: Sequence[Callable[[Array], Array]],
    design_effects: Sequence[float] = (1, 1),
) -> float:
    """Return that share, given the functions that apply W₁ and W₂.

    The error adds a multiple of X to the noise, and turns the noise's singular vectors towards
    X. Weights that remove those vectors then remove the evidence of the error too. A strong
    factor hardly turns, so only vectors near the edge of the noise count: both the edge that
    the next singular values show, and that of white noise, which is lower if they fall steeply.
    `design_effects` are those of the entities and of the periods.
    """
    spectrum = proxies.outcome.spectrum
    rank = proxies.regressors.rank
    if not rank or spectrum.squares[rank] <= 1e-12 * spectrum.total:
        return 0.0
    squares = spectrum.squares[:rank]
    sizes = np.maximum(np.array(spectrum.shape) - 1 - rank, 1)
    variance = (spectrum.total - squares.sum()) / sizes.prod()
    worth = np.divide(spectrum.shape, design_effects)
    white = variance * math.prod(design_effects) * np.sqrt(worth).sum() ** 2
    edges = np.array([[noise_edge(spectrum, rank)], [white]])
    shares = np.minimum(edges / squares, 1.0).prod(axis=0)
    for apply, vectors in zip(smooth, (spectrum.left, spectrum.right), strict=True):
        rest = vectors[:, :rank] - apply(vectors[:, :rank])
        shares *= np.maximum(1 - np.einsum("ir,ir->r", rest, rest), 0.0)
    return min(
        TUNING.feedback_per_vector * float(shares.sum()) / math.sqrt(worth.prod()),
        TUNING.most_feedback,
    )
