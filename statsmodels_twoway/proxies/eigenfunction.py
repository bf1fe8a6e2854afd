"""The paper's proxies: the leading eigenfunctions of g, from an approximate factor model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..default.basis import basis_of
from ..default.first_step import first_step, refreshed_slopes
from ..default.proxies import weighted_proxies
from ..default.rank import choose_proxy_rank
from ..default.regressors import describe_regressors
from ..estimation.data import Basis, PanelArrays
from ..estimation.geometry import Coordinates, Proxies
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

    def __post_init__(self) -> None:
        check_choice("source", self.source, [None, "residual", "joint"])
        if self.n_factors is not None:
            check_rank(self.n_factors)
        if self.n_proxies is not None:
            check_count("n_proxies", self.n_proxies, 0)

    def fit(self, data: PanelArrays, params: Array | None = None) -> Proxies:
        """Return the proxies; `params` is the current β̂ on a refresh, and else None."""
        if self.n_proxies is None:
            return self._weighted(data, params)
        return self._leading(data, params, self.n_proxies)

    def _weighted(self, data: PanelArrays, params: Array | None) -> Proxies:
        """Return the default's proxies: R₁ on each side, each weighted by its strength."""
        if self.n_factors not in data.learnt:
            basis = basis_of(data)
            rank = choose_proxy_rank(data, self.n_factors, basis)
            data.learnt[self.n_factors] = describe_regressors(data, rank, basis)
        regressors = data.learnt[self.n_factors]

        if data.slopes is not None:
            slopes = data.slopes
        elif params is None:
            slopes = first_step(data, regressors)
        else:
            slopes = refreshed_slopes(data, regressors, params)
        joint = self.source != "residual"
        return weighted_proxies(data, regressors, slopes, joint, is_first_pass=params is None)

    def _leading(self, data: PanelArrays, params: Array | None, count: int) -> Proxies:
        """Return the paper's proxies: so many leading singular vectors, after least squares."""
        check_room(count, data.shape)
        basis = Basis(np.eye(len(data.stack)))
        rank = choose_proxy_rank(data, self.n_factors, basis)
        converged = True
        if params is None and data.endogenous:  # least squares would not be consistent
            params = first_step(data, describe_regressors(data, rank, basis))
        elif params is None:
            first = fit_factor_model(data.values, rank)
            params = first.params
            converged = first.converged

        grids = {"": data.residual(params)}
        if data.mask is not None:
            grids[""] = complete(grids[""], data.mask, TUNING.refill_rounds)
        if self.source == "joint":
            grids |= {f"x{at} ": data.stack[at] for at in data.predetermined}
        depth = max(rank, count) + TUNING.edge_points
        spectra = [leading_svd(demean(grid), depth) for grid in grids.values()]
        names = [f"{prefix}factor {number + 1}" for prefix in grids for number in range(count)]

        def side(vectors: list[Array]) -> Coordinates:
            points = np.hstack([each[:, :count] for each in vectors])
            return Coordinates(points, names, factors=vectors[0][:, :rank])

        entity = side([spectrum.left for spectrum in spectra])
        time = side([spectrum.right for spectrum in spectra])
        return Proxies(entity, time, params, {"factors": rank, "proxies": len(names)}, converged)
