"""The default smoother: kernel ridge regression, pruned to the directions that carry signal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, PanelArrays, least_squares, thin_product
from .._messages import check_positive
from ..factors.projection import demean, shrink_both_ways
from ..factors.svd import leading_svd
from .base import check_sizes, for_axis
from .geometry import Proxies
from .matern import LENGTH_SCALE, RidgeBasis, ridge_basis
from .operators import Operator, Symmetric

_DF_PER_ROOT, _MOST_DF = 3.6, 150
_MOST_DIRECTIONS = 48  # per variable
_STEEPNESS = 1.5
_PERSISTENCE = 1 / 3  # below 1, since errors in the proxies leave real signal unexplained too
_LONG_SIDE = 3  # times the other side: degrees of freedom are too cheap there to prune
_SEARCH_COST, _MOST_SEARCH_COST = 0.2, 3.0  # df charged per df tried and pruned, and in all
_WEAKEST, _STRONGEST = 0.09, 1e4  # signal-to-noise ratios: ignored below, capped above


@dataclass(frozen=True)
class RidgeSmoother:
    """Kernel ridge regression on the proxies. An extension, supported by simulation only.

    Parameters
    ----------
    flexibility : float, default 1.0
        Multiplies the degrees of freedom.
    df : float or (float, float), optional
        The trace of the ridge weights before pruning, for both sides or for (entity, time).
        By default min(3.6 √n, n/2, 150) on a side of n points, or of n observed on average.
    length_scale : float, default 2.0
        Of the Matérn 3/2 kernel, in median distances between proxies.
    prune : bool, default True
        Keep only those smooth functions of the proxies along which some variable stands out
        from its noise. This saves degrees of freedom where g is simple. A side at least three
        times as long as the other is never pruned.

    Notes
    -----
    With ridge weights W₁ and W₂, each variable Z has the smooth part W₁^½ Z W₂^½. Noise alone
    would give it singular values up to σ(√tr W₁ + √tr W₂). A singular pair (u, v) that is d
    times that large adds d³ W₁^½ u u′ W₁^½ to a new kernel K₁, and likewise to K₂. The pruned
    weights are K(K + I)⁻¹ and a constant.
    """

    flexibility: float = 1.0
    df: float | tuple[float, float] | None = None
    length_scale: float = LENGTH_SCALE
    prune: bool = True

    def __post_init__(self) -> None:
        check_positive("flexibility", self.flexibility)
        check_positive("length_scale", self.length_scale)
        check_sizes("df", self.df)

    def fit(self, proxies: Proxies, data: PanelArrays) -> tuple[Operator, Operator]:
        """Return the weights over entities and over periods."""
        budgets = [self._budget(size * data.density, axis) for axis, size in enumerate(data.shape)]
        entity = ridge_basis(proxies.entity, budgets[0], self.length_scale)
        time = ridge_basis(proxies.time, budgets[1], self.length_scale)
        if not self.prune:
            return _operator(entity, entity), _operator(time, time)
        if proxies.params is None:
            # Pruning on Y itself would remove what is large in Xβ + ε, and so bias β̂ to zero.
            data = data.net_of(least_squares(shrink_both_ways(data.values, entity.root, time.root)))
        kept = _prune(entity, time, data.values)
        return _operator(kept[0], entity), _operator(kept[1], time)

    def _budget(self, size: float, axis: int) -> float:
        df = for_axis(self.df, axis)
        if df is None:
            usual = min(_DF_PER_ROOT * size**0.5, size / 2, _MOST_DF)
            return min(self.flexibility * usual, 0.75 * size)
        if df * self.flexibility >= size:
            raise ValueError(f"df must be below the {size:.0f} points it smooths over; lower it.")
        return df * self.flexibility


def _operator(basis: RidgeBasis, unpruned: RidgeBasis) -> Symmetric:
    tried = float(unpruned.weights.sum())
    searched = float(np.clip(_SEARCH_COST * (tried - basis.weights.sum()), 0, _MOST_SEARCH_COST))
    return Symmetric(basis.root, {"df before pruning": 1 + tried}, searched)


def _prune(entity: RidgeBasis, time: RidgeBasis, values: Array) -> tuple[RidgeBasis, RidgeBasis]:
    if not (entity.weights.any() and time.weights.any()):
        return entity, time
    signals = [_signal(demean(grid), entity, time) for grid in values]
    left, right = (np.hstack(side) for side in zip(*signals, strict=True))
    n_entities, n_periods = values.shape[1:]
    return (
        entity if n_entities >= _LONG_SIDE * n_periods else _ridge_on(left, entity),
        time if n_periods >= _LONG_SIDE * n_entities else _ridge_on(right, time),
    )


def _signal(grid: Array, entity: RidgeBasis, time: RidgeBasis) -> tuple[Array, Array]:
    """Return square roots of one variable's share of the new kernels, in the ridge bases."""
    down, across = entity.vectors.T @ grid, thin_product(grid, time.vectors)
    core = down @ time.vectors
    total = float(np.vdot(grid, grid))
    rough = (  # the sum of squares of (I − W₁) Z (I − W₂)
        total
        - entity.removed @ np.einsum("rt,rt->r", down, down)
        - time.removed @ np.einsum("ir,ir->r", across, across)
        + entity.removed @ (core * core) @ time.removed
    )
    variance = max(rough, 1e-12 * total, 1e-300) / (entity.residual_df * time.residual_df)
    edge = (np.sqrt(entity.weights.sum()) + np.sqrt(time.weights.sum())) ** 2

    left, right = np.sqrt(entity.weights)[:, None], np.sqrt(time.weights)[:, None]
    spectrum = leading_svd(left * core * right.T, _MOST_DIRECTIONS)
    # Noise that persists over time is louder along some period vectors. What the entity proxies
    # cannot explain along a vector measures that.
    along = spectrum.right
    unexplained = ((across @ along) ** 2).sum(axis=0) - entity.removed @ (core @ along) ** 2
    noise = np.maximum(variance, _PERSISTENCE * unexplained / entity.residual_df)
    ratios = spectrum.squares[:_MOST_DIRECTIONS] / (edge * noise)
    # Subtracting the cut-off lets a direction fade in, so the estimate is continuous in the data.
    kept = ratios > _WEAKEST
    gains = np.sqrt(np.minimum(ratios[kept], _STRONGEST) ** _STEEPNESS - _WEAKEST**_STEEPNESS)
    return left * spectrum.left[:, kept] * gains, right * spectrum.right[:, kept] * gains


def _ridge_on(root: Array, basis: RidgeBasis) -> RidgeBasis:
    """Return K(K + I)⁻¹ for K = root root′, written in `basis`."""
    if root.shape[1] == 0:
        return RidgeBasis(basis.vectors[:, :0], basis.weights[:0])
    spectrum = leading_svd(root, min(root.shape))
    return RidgeBasis(basis.vectors @ spectrum.left, spectrum.squares / (1 + spectrum.squares))
