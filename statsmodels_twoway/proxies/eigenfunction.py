"""The paper's proxies: the leading eigenfunctions of g, from an approximate factor model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, PanelArrays
from .._messages import check_choice, check_count
from ..factors.completion import complete
from ..factors.least_squares import choose_rank, fit_factor_model
from ..factors.projection import demean
from ..factors.rank import (
    EDGE_POINTS,
    check_rank,
    check_room,
    generous_rank,
    noise_edge,
    search_depth,
)
from ..factors.svd import Spectrum, leading_svd
from ..smoothers.geometry import Coordinates, Proxies


@dataclass(frozen=True)
class EigenfunctionProxy:
    """Singular vectors of Y − Xβ, with β from least-squares interactive fixed effects.

    Parameters
    ----------
    n_factors : int or str, optional
        R₁, the factors of the first step: a count, or one of the rules "onatski",
        "ahn-horenstein", "bai-ng" (ICp2), "bai-ng-1" and "bai-ng-3". By default
        min(⌈2 n^(1/3)⌉, n/3) with n = min(N, T), and more proxies if a later gap in the
        spectrum shows more factors.
    n_proxies : int, optional
        R₂: use this many leading singular vectors, all with equal weight, as the paper does.
        By default (an extension) the proxies are the entity or period means and every singular
        vector above the noise, each weighted by its strength.
    source : {"residual", "joint"}
        "joint" adds the same proxies from each regressor. That helps when factors are weak in Y,
        but removes any latent structure that X has of its own, a staggered treatment included.
    """

    n_factors: int | str | None = None
    n_proxies: int | None = None
    source: str = "residual"

    def __post_init__(self) -> None:
        check_choice("source", self.source, ["residual", "joint"])
        if self.n_factors is not None:
            check_rank(self.n_factors)
        if self.n_proxies is not None:
            check_count("n_proxies", self.n_proxies, 0)

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        """Return the proxies; with `params`, skip the first step and use that β."""
        rank, converged = self._rank(data), True
        check_room(max(rank, self.n_proxies or 0), data.shape)
        if params is None:
            first = fit_factor_model(data.values, rank, rough=self.n_proxies is None)
            params, converged = first.params, first.converged
        residual = data.residual(params)
        if data.mask is not None:
            residual = complete(residual, data.mask, rounds=3)

        grids = {"": residual}
        if self.source == "joint":
            grids |= {f"x{number} ": grid for number, grid in enumerate(data.x, 1)}
        parts = [self._describe(grid, rank, prefix) for prefix, grid in grids.items()]
        spectrum, names = parts[0].spectrum, [name for part in parts for name in part.names]
        weighted = self.n_proxies is None
        entity, time = (np.hstack([part.columns[axis] for part in parts]) for axis in (0, 1))
        return Proxies(
            Coordinates(entity, names, weighted, factors=spectrum.left[:, :rank]),
            Coordinates(time, names, weighted, factors=spectrum.right[:, :rank]),
            params,
            {"factors": rank, "proxies": len(names)},
            converged,
            spectrum,
        )

    def _rank(self, data: PanelArrays) -> int:
        if isinstance(self.n_factors, str):
            return choose_rank(data.values, data.mask, self.n_factors)
        return generous_rank(data.shape) if self.n_factors is None else self.n_factors

    def _describe(self, grid: Array, rank: int, prefix: str) -> _Part:
        """Return the proxies that one variable gives."""
        depth = max(search_depth(grid.shape, rank), self.n_proxies or 0)
        spectrum = leading_svd(demean(grid), depth + EDGE_POINTS)
        if self.n_proxies is None:
            strengths = self._strengths(spectrum, rank)
        else:
            strengths = np.ones(self.n_proxies)
        count = len(strengths)
        names = [f"{prefix}factor {number}" for number in range(1, count + 1)]
        columns = [vectors[:, :count] * strengths for vectors in (spectrum.left, spectrum.right)]
        if self.n_proxies is None:
            unit = np.sqrt(spectrum.total) or 1.0
            for axis in (0, 1):
                means = _means(grid, axis, np.sqrt(spectrum.squares[0]))
                columns[axis] = np.column_stack([means, columns[axis]]) / unit
            names.insert(0, f"{prefix}mean")
        return _Part(columns, names, spectrum)

    def _strengths(self, spectrum: Spectrum, rank: int) -> Array:
        """Return (s² − cut)/s for each singular value s above a cut inside the noise's edge.

        Cutting below the edge keeps weak factors; the weight fades out those that are noise.
        """
        edge = noise_edge(spectrum, rank, search=self.n_factors is None)
        cut = (edge.floor + edge.level) / 2
        squares = spectrum.squares[spectrum.squares > cut]
        return (squares - cut) / np.sqrt(squares)


def _means(grid: Array, axis: int, longest: float) -> Array:
    """Return one side's means, weighted as if they were one more factor, but no stronger one.

    Large additive effects would otherwise drown the factors in the distance between points.
    """
    means = grid.mean(axis=1 - axis)
    means = (means - means.mean()) * np.sqrt(grid.shape[1 - axis])
    return means * min(longest / (np.linalg.norm(means) or 1.0), 1.0)


@dataclass(frozen=True)
class _Part:
    columns: list[Array]
    names: list[str]
    spectrum: Spectrum
