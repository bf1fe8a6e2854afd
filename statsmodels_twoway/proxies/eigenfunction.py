"""The paper's proxies: the leading eigenfunctions of g, from an approximate factor model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, PanelArrays
from .._geometry import Coordinates, Proxies
from .._messages import check_choice, check_count
from ..default.proxies import weighted_proxies
from ..default.start import first_step
from ..factors.completion import complete
from ..factors.least_squares import choose_rank, fit_factor_model
from ..factors.projection import demean
from ..factors.rank import EDGE_POINTS, check_rank, check_room, generous_rank
from ..factors.svd import leading_svd


@dataclass(frozen=True)
class EigenfunctionProxy:
    """Singular vectors of Y − Xβ, with β from a first step, and of the regressors.

    Parameters
    ----------
    n_factors : int or str, optional
        R₁, the factors of the first step: a count, or one of the rules "onatski",
        "ahn-horenstein", "bai-ng" (ICp2), "bai-ng-1" and "bai-ng-3". By default
        min(⌈2 n^(1/3)⌉, n/3) with n = min(N, T).
    n_proxies : int, optional
        R₂: use this many leading singular vectors, all with equal weight, after a least-squares
        first step, as the paper does. By default (an extension) there are R₁ proxies, each
        weighted by its strength.
    source : {"joint", "residual"}, optional
        "joint" takes proxies from the regressors too, which guards against heterogeneity that is
        strong in X and faint in Y. It is the default unless `n_proxies` is given. "residual"
        takes them from Y − Xβ alone, as the paper does.
    """

    n_factors: int | str | None = None
    n_proxies: int | None = None
    source: str | None = None

    def __post_init__(self) -> None:
        check_choice("source", self.source, [None, "residual", "joint"])
        if self.n_factors is not None:
            check_rank(self.n_factors)
        if self.n_proxies is not None:
            check_count("n_proxies", self.n_proxies, 0)

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        """Return the proxies; with `params`, skip the first step and use that β."""
        if self.n_proxies is None:
            return self._weighted(data, params)
        rank, converged = self._rank(data), True
        check_room(max(rank, self.n_proxies), data.shape)
        if params is None and data.endogenous:  # least squares would not be consistent
            params = first_step(data, rank)
        elif params is None:
            first = fit_factor_model(data.values, rank)
            params, converged = first.params, first.converged
        residual = data.residual(params)
        grids = {"": residual if data.mask is None else complete(residual, data.mask, rounds=3)}
        if self.source == "joint":
            grids |= {f"x{at} ": data.stack[at] for at in data.predetermined}

        count, depth = self.n_proxies, max(rank, self.n_proxies) + EDGE_POINTS
        spectra = [leading_svd(demean(grid), depth) for grid in grids.values()]
        names = [f"{prefix}factor {number + 1}" for prefix in grids for number in range(count)]
        entity, time = (
            Coordinates(np.hstack([v[:, :count] for v in side]), names, factors=side[0][:, :rank])
            for side in ([s.left for s in spectra], [s.right for s in spectra])
        )
        return Proxies(entity, time, params, {"factors": rank, "proxies": len(names)}, converged)

    def _weighted(
        self, data: PanelArrays, params: Array | None, start: Array | None = None
    ) -> Proxies:
        check_room(rank := self._rank(data), data.shape)
        return weighted_proxies(data, params, rank, self.source != "residual", start)

    def _rank(self, data: PanelArrays) -> int:
        if not isinstance(self.n_factors, str):
            return generous_rank(data.shape) if self.n_factors is None else self.n_factors
        if data.endogenous:
            net = data.residual(first_step(data, generous_rank(data.shape)))
            return choose_rank(net[None], data.mask, self.n_factors)
        return choose_rank(data.values, data.mask, self.n_factors)
