"""The default smoother: kernel ridge regression, pruned to the directions that carry signal."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..linalg.grids import Array, cross_products
from ..linalg.projection import two_way_residual
from ..linalg.rank import proxy_rank
from ..messages import check_positive
from ..moment.data import PanelArrays
from ..moment.parts import Operator, Proxies, Symmetric
from ..proxies.eigenfunction import SpectralProxies
from ..proxies.spectra import OutcomeFactors, Regressors, describe_regressors, outcome_factors
from ..tuning import TUNING
from .base import check_sizes, for_axis
from .matern import RidgeBasis, ridge_basis


@dataclass(frozen=True)
class RidgeSmoother:
    """Kernel ridge regression on the proxies. An extension, supported by simulation only.

    Parameters
    ----------
    flexibility : float, default 1.0
        Multiplies the degrees of freedom.
    df : float or (float, float), optional
        The trace of the ridge weights before pruning, for both sides or for (entity, time).
        By default min(3.6 √n, n/2, m, 100) on a side of n points when the other side has m. With
        holes, the two limits count the points observed on average. With a lagged outcome, √T
        takes the place of 3.6 √T.
    length_scale : float, default 2.0
        Of the Matérn 3/2 kernel, in median distances between proxies.
    prune : bool, default True
        Keep only those smooth functions of the proxies along which some variable stands out
        from its noise. This saves degrees of freedom where g is simple.

    Notes
    -----
    With ridge weights W₁ and W₂, each variable Z has the smooth part S = W₁^½ Z W₂^½. Noise alone
    would give it singular values up to s = σ(√tr W₁ + √tr W₂). The new kernel K₁ is the positive
    part of Σ W₁^½ (S S′/s² − 0.05 I) W₁^½, summed over the variables, and K₂ likewise; on the
    longer side, times the squared ratio of the sides; with a share p of the cells observed, times
    up to 1/p². The pruned weights are K(K + I)⁻¹ and a constant. A regressor counts only as far as
    it has noise, so a policy dummy is not removed.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import RidgeSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=RidgeSmoother(flexibility=0.5))
    """

    flexibility: float = 1.0
    df: float | tuple[float, float] | None = None
    length_scale: float = TUNING.length_scale
    prune: bool = True

    def __post_init__(self) -> None:
        check_positive("flexibility", self.flexibility)
        check_positive("length_scale", self.length_scale)
        check_sizes("df", self.df)

    def fit(self, proxies: Proxies, data: PanelArrays) -> tuple[Operator, Operator]:
        """Return the weights over entities and over periods."""

        sides: tuple[Array | None, Array | None] = (None, None)
        if isinstance(proxies, SpectralProxies) and proxies.regressors.uneven:
            sides = proxies.regressors.scales.sides
        entity = ridge_basis(proxies.entity, self._budget(data, 0), self.length_scale, sides[0])
        time = ridge_basis(proxies.time, self._budget(data, 1), self.length_scale, sides[1])
        if not (self.prune and entity.weights.any() and time.weights.any()):
            roots = entity.root, time.root
        elif isinstance(proxies, SpectralProxies):
            roots = pruned_roots(entity, time, data, proxies.regressors, proxies.outcome)
        else:
            params = np.zeros(len(data.x))
            if proxies.params is None:
                # Pruning on Y itself would remove what is large in Xβ + ε, and bias β̂ to zero.
                residuals = two_way_residual(data.stack, entity.root, time.root)
                params = data.solve(cross_products(residuals))
            outcome = outcome_factors(data.residual(params), data.mask, proxy_rank(data.shape))
            roots = pruned_roots(entity, time, data, describe_regressors(data), outcome)
        return (
            Symmetric(roots[0], {"df before pruning": 1 + entity.trace}, sides[0]),
            Symmetric(roots[1], {"df before pruning": 1 + time.trace}, sides[1]),
        )

    def _budget(self, data: PanelArrays, axis: int) -> float:
        """Return the trace of the ridge weights over entities (axis 0) or over periods (axis 1)."""
        size, others = (data.shape[side] * data.density for side in (axis, 1 - axis))
        df = for_axis(self.df, axis)
        if df is not None and df * self.flexibility >= size:
            raise ValueError(f"df must be below the {size:.0f} points it smooths over; lower it.")
        if df is not None:
            return df * self.flexibility
        # Smoothing over time is what biases a lagged outcome's coefficient.
        per_root = TUNING.dynamic_df_per_root if axis and data.outcome_lags else TUNING.df_per_root
        limits = (
            per_root * data.shape[axis] ** 0.5,
            TUNING.most_df_share * size,
            others,
            TUNING.most_df,
        )
        return min(self.flexibility * min(limits), TUNING.most_flexible_share * size)


def pruned_roots(
    entity: RidgeBasis,
    time: RidgeBasis,
    data: PanelArrays,
    regressors: Regressors,
    outcome: OutcomeFactors,
) -> tuple[Array, Array]:
    """Return a root of each side's weights K(K + I)⁻¹.

    K is the signal-to-noise ratio of the side's smooth directions, summed over Y − Xβ
    and the exogenous variables. Each of those counts in proportion to its noise floor, and all of
    Y − Xβ but its clear factors in proportion to the trust in it.
    """
    grids = [(outcome.centred, outcome.spectrum.gram)]
    grids += [(x.centred, x.spectrum.gram) for x in regressors.noisy]
    floors = np.array([outcome.trust, *(x.floor for x in regressors.noisy)])
    found = [_smooth_part(entity, time, grid, gram) for grid, gram in grids]
    cores, edges = map(np.array, zip(*found, strict=True))
    cores *= floors[:, None, None]
    cores[0] += (1 - outcome.trust) * _clear_part(entity, time, outcome)
    smooth_parts = cores / edges[:, None, None]
    cutoff = TUNING.weakest_signal * (floors @ floors)
    gains = _side_gains(data.shape)
    first, left = _signal_to_noise(cutoff, smooth_parts, entity, time, gains[0])
    second, right = _signal_to_noise(cutoff, smooth_parts.swapaxes(1, 2), time, entity, gains[1])
    boost = _boost_for_holes(first, second, data)
    return _ridge_on(entity, boost * first, left), _ridge_on(time, boost * second, right)


def _side_gains(shape: tuple[int, int]) -> Array:
    """Return each side's length over the shorter one's. Its square multiplies that side's K.

    Removing a direction costs 1/n of the data, so the longer side can afford weaker ones.
    """
    return np.array(shape) / min(shape)


def _boost_for_holes(entity: Array, time: Array, data: PanelArrays) -> float:
    """Return the factor by which holes raise K, given its eigenvalues on the two sides.

    With a share p of the cells observed, a weak direction shows only p of its signal-to-noise
    ratio, and a fit on those cells gives its penalty 1/p times the weight. So 1/p² removes it as on
    a full grid. A small panel gets less, so as to keep the share of its degrees of freedom that
    a full one keeps.
    """
    if (density := data.density) == 1:
        return 1.0
    boosts = np.geomspace(1, density**-2, 16)
    first, second = (
        (1 + (1 - 1 / (1 + density * np.outer(boosts, ratios))).sum(axis=1)) / (density * size)
        for ratios, size in zip((entity, time), data.shape, strict=True)
    )
    spent = first + second - density * first * second
    return float(np.interp(1 - (1 - TUNING.most_df_share) ** 2, spent, boosts))


def _smooth_part(
    entity: RidgeBasis, time: RidgeBasis, grid: Array, gram: Array | None
) -> tuple[Array, float]:
    """Return a variable in the two ridge bases, and the singular value that its noise could reach.

    `gram` holds the inner products on its short side, if they are known.
    """
    if len(grid) < grid.shape[1]:
        core, edge = _smooth_part(time, entity, grid.T, gram)
        return core.T, edge
    if gram is None and 2 * time.vectors.shape[1] > len(time.vectors):
        gram = grid.T @ grid
    if gram is None:
        across = grid @ time.vectors
        total = np.linalg.norm(grid) ** 2
        squares = np.einsum("ir,ir->r", across, across)
    else:
        total = gram.trace()
        squares = np.einsum("tr,tr->r", gram @ time.vectors, time.vectors)
    down = entity.vectors.T @ grid
    core = down @ time.vectors
    rough = (  # the sum of squares of (I − W₁) Z (I − W₂)
        total
        - entity.removed @ np.einsum("rt,rt->r", down, down)
        - time.removed @ squares
        + entity.removed @ (core * core) @ time.removed
    )
    variance = max(rough, 1e-12 * total, 1e-300) / (entity.residual_df * time.residual_df)
    return core, math.sqrt(variance) * (math.sqrt(entity.trace) + math.sqrt(time.trace))


def _clear_part(entity: RidgeBasis, time: RidgeBasis, outcome: OutcomeFactors) -> Array:
    """Return the clear factors of Y − Xβ in the two ridge bases."""
    spectrum = outcome.spectrum
    clear = np.flatnonzero(outcome.clarity)
    sizes = outcome.clarity[clear] * np.sqrt(spectrum.squares[clear])
    loadings = entity.vectors.T @ spectrum.left[:, clear]
    return loadings * sizes @ (spectrum.right[:, clear].T @ time.vectors)


def _signal_to_noise(
    cutoff: float, cores: Array, own: RidgeBasis, other: RidgeBasis, gain: float
) -> tuple[Array, Array]:
    """Return the positive eigenvalues of K, and their vectors in the side's `own` basis."""
    root = np.hstack(list(cores * own.weights[:, None] * np.sqrt(other.weights)))
    # Subtracting the cut-off lets a direction fade in, so the estimate is continuous in the data.
    ratios, vectors = np.linalg.eigh(root @ root.T - np.diag(cutoff * own.weights))
    kept = ratios > 1e-14 * np.abs(ratios).max()
    return gain**2 * ratios[kept], vectors[:, kept]


def _ridge_on(basis: RidgeBasis, ratios: Array, vectors: Array) -> Array:
    """Return a root of K(K + I)⁻¹, given K's eigenvalues, and its eigenvectors in `basis`."""
    return basis.reweighted(vectors * np.sqrt(ratios / (1 + ratios)))
