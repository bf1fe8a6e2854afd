"""The paper's proxies: the leading eigenfunctions of g, from an approximate factor model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..default.basis import Basis
from ..default.first_step import first_step, refreshed_slopes
from ..default.proxies import weighted_proxies
from ..default.rank import choose_proxy_rank
from ..default.regressors import Regressors, describe_regressors
from ..estimation.data import PanelArrays
from ..estimation.geometry import Coordinates, Proxies
from ..estimation.traits import ProxyTraits
from ..factors.completion import complete
from ..factors.least_squares import fit_factor_model
from ..factors.rank import check_rank, check_room
from ..linalg.grids import Array
from ..linalg.projection import demean
from ..linalg.svd import leading_svd
from ..messages import check_choice, check_count
from ..tuning import TUNING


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

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    section 3.1.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import EigenfunctionProxy
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, proxy=EigenfunctionProxy("onatski"))
    """

    n_factors: int | str | None = None
    n_proxies: int | None = None
    source: str | None = None

    @property
    def _traits(self) -> ProxyTraits:
        usual = self.n_proxies is None
        return ProxyTraits("eigenfunction", is_default=usual, has_rank=True, is_weighted=usual)

    def __post_init__(self) -> None:
        check_choice("source", self.source, [None, "residual", "joint"])
        if self.n_factors is not None:
            check_rank(self.n_factors)
        if self.n_proxies is not None:
            check_count("n_proxies", self.n_proxies, 0)

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        """Return the proxies; with `params`, skip the first step and use that β."""
        basis = Basis.of(data) if self.n_proxies is None else Basis.as_written(data)
        rank, converged = choose_proxy_rank(data, self.n_factors, basis), True
        if self.n_proxies is None:
            return self._weighted(data, params, describe_regressors(data, rank, basis))
        check_room(self.n_proxies, data.shape)
        if params is None and data.endogenous:  # least squares would not be consistent
            params = first_step(data, describe_regressors(data, rank, basis))
        elif params is None:
            first = fit_factor_model(data.values, rank)
            params, converged = first.params, first.converged
        residual = data.residual(params)
        grids = {
            "": residual
            if data.mask is None
            else complete(residual, data.mask, TUNING.refill_rounds)
        }
        if self.source == "joint":
            grids |= {f"x{at} ": data.stack[at] for at in data.predetermined}

        count, depth = self.n_proxies, max(rank, self.n_proxies) + TUNING.edge_points
        spectra = [leading_svd(demean(grid), depth) for grid in grids.values()]
        names = [f"{prefix}factor {number + 1}" for prefix in grids for number in range(count)]
        entity, time = (
            Coordinates(np.hstack([v[:, :count] for v in side]), names, factors=side[0][:, :rank])
            for side in ([s.left for s in spectra], [s.right for s in spectra])
        )
        return Proxies(entity, time, params, {"factors": rank, "proxies": len(names)}, converged)

    def _weighted(self, data: PanelArrays, params: Array | None, regressors: Regressors) -> Proxies:
        """Take steps 1 or 5, and 2, of the default estimator."""
        if params is None:
            start = first_step(data, regressors)
        else:
            start = refreshed_slopes(data, regressors, params)
        joint = self.source != "residual"
        return weighted_proxies(data, regressors, start, joint, params is None)[0]
