"""The paper's proxies: the leading eigenfunctions of g, from an approximate factor model."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..linalg.decompositions import Spectrum, leading_svd
from ..linalg.factor_model import choose_rank, fit_factor_model
from ..linalg.grids import Array, combine
from ..linalg.holes import complete
from ..linalg.projection import demean
from ..linalg.rank import check_rank, check_room, noise_edge, proxy_rank
from ..linalg.scales import Scales, precision_shares
from ..messages import check_choice, check_count, check_positive
from ..moment.basis import basis_of
from ..moment.data import Basis, PanelArrays
from ..moment.parts import Coordinates, Proxies
from ..tuning import TUNING
from .first_step import FirstStep, refreshed_slopes
from .spectra import OutcomeFactors, Regressors, describe_regressors, evened, outcome_factors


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
    regressor_weight : float, default 1.0
        How much the regressors count among the default's joint proxies, beside Y − Xβ.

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
    regressor_weight: float = 1.0

    def __post_init__(self) -> None:
        check_choice("source", self.source, [None, "residual", "joint"])
        if self.regressor_weight != 0:
            check_positive("regressor_weight", self.regressor_weight)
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
        if params is None:
            regressors, slopes = self._first_pass(data)
        else:
            known = data.learnt.get(self.n_factors)
            regressors = known or evened(self._described(data), data, params)
            fixed = data.slopes
            slopes = refreshed_slopes(data, regressors, params) if fixed is None else fixed
        data.learnt[self.n_factors] = regressors
        joint = 0.0 if self.source == "residual" else self.regressor_weight
        return weighted_proxies(data, regressors, slopes, joint, is_first_pass=params is None)

    def _described(self, data: PanelArrays) -> Regressors:
        basis = basis_of(data)
        return describe_regressors(data, choose_proxy_rank(data, self.n_factors, basis), basis)

    def _first_pass(self, data: PanelArrays) -> tuple[Regressors, Array]:
        """Return the regressors with their noise evened out, and the first step's β."""
        step = FirstStep(data, self._described(data))
        regressors = evened(step.regressors, data, step.start)
        if regressors is not step.regressors:
            step = FirstStep(data, regressors)
        return regressors, step.slopes()

    def _leading(self, data: PanelArrays, params: Array | None, count: int) -> Proxies:
        """Return the paper's proxies: so many leading singular vectors, after least squares."""
        check_room(count, data.shape)
        basis = Basis(np.eye(len(data.stack)))
        rank = choose_proxy_rank(data, self.n_factors, basis)
        converged = True
        if params is None and data.endogenous:  # least squares would not be consistent
            params = FirstStep(data, describe_regressors(data, rank, basis)).slopes()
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


@dataclass(frozen=True, kw_only=True)
class SpectralProxies(Proxies):
    """Proxies, with the spectra that they came from. Pruning and the covariance read those."""

    params: Array = field()
    regressors: Regressors
    outcome: OutcomeFactors


def weighted_proxies(
    data: PanelArrays,
    regressors: Regressors,
    params: Array,
    joint: float,
    is_first_pass: bool,
) -> SpectralProxies:
    """Return R₁ proxies for each side, whose spreads say how much each matters.

    They are the principal axes of the `weighted_directions` of Y − Xβ, each as far as the
    `OutcomeFactors` trust it. Those of the exogenous variables join them, and together get `joint`
    times as much weight. On a long side they count only with their
    `_new_loadings`.
    """
    grid = data.residual(params)
    rank = regressors.rank
    is_sparse = data.density < TUNING.sparse_below
    if data.mask is not None and (is_first_pass or is_sparse):  # the smoother has not filled it
        grid = complete(grid, data.mask, TUNING.fill_rounds if is_sparse else TUNING.refill_rounds)
    outcome = outcome_factors(grid, data.mask, rank, regressors)
    spectrum = outcome.spectrum
    means = outcome.means
    own = _above_noise(spectrum, rank) if data.outcome_lags else spectrum
    shares = [joint * share for share in _shares(regressors)] if joint and rank else []

    def side(axis: int) -> Coordinates:
        is_long = data.shape[axis] > TUNING.long_side * data.shape[1 - axis]
        scales = regressors.scales
        rows = [(weighted_directions(means[axis], own, rank, axis, scales) * outcome.weights).T]
        for x, share in zip(regressors.noisy, shares, strict=False):
            directions = weighted_directions(x.means[axis], x.spectrum, rank, axis, scales)

            mix = _new_loadings(x.spectrum, own, rank, axis) if is_long else np.eye(1 + rank)
            rows.append((share * mix.T) @ directions.T)
        points = _principal_axes(np.vstack(rows).T, rank) if rank else rows[0].T
        points = points * scales.sides[axis][:, None]
        names = [f"factor {number}" for number in range(1, rank + 1)] or ["mean"]
        factors = (spectrum.left, spectrum.right)[axis][:, :rank] * scales.sides[axis][:, None]
        return Coordinates(points, names, weighted=True, factors=factors)

    tuning = {"factors": rank, "proxies": max(rank, 1)}
    return SpectralProxies(
        side(0), side(1), params=params, tuning=tuning, regressors=regressors, outcome=outcome
    )


def _shares(regressors: Regressors) -> list[float]:
    """Return each noisy variable's weight: its floor, times the root of its share of structure."""
    rank = regressors.rank
    noisy = regressors.noisy
    strengths = [_strengths(x.spectrum.squares[:rank], x.spectrum.squares[rank]) for x in noisy]
    sizes = [
        x.floor**2 * (s @ s / x.spectrum.total + 1e-12)
        for x, s in zip(noisy, strengths, strict=True)
    ]
    return [x.floor * math.sqrt(size / sum(sizes)) for x, size in zip(noisy, sizes, strict=True)]


def _above_noise(spectrum: Spectrum, rank: int) -> Spectrum:
    """Raise the smaller singular values to the noise's edge, so that none below it is a proxy.

    An error in a lagged outcome's coefficient makes the noise persistent, and turns its vectors
    far more than an error in any other coefficient does.
    """
    return replace(spectrum, squares=np.maximum(spectrum.squares, noise_edge(spectrum, rank)))


def weighted_directions(
    means: Array, spectrum: Spectrum, rank: int, axis: int, scales: Scales
) -> Array:
    """Return one side's means and singular vectors, each weighted by its strength.

    The means count as one more factor, but no stronger one: large additive effects would
    otherwise drown the rest.
    """
    squares = spectrum.squares
    strengths = _strengths(squares[:rank], squares[rank])
    unit = math.sqrt(spectrum.total) or 1.0
    own = scales.sides[axis]
    means = (
        (means - precision_shares(own) @ means) / own * np.linalg.norm(1 / scales.sides[1 - axis])
    )
    columns = np.empty((1 + rank, len(means)))
    columns[0] = means * (min(math.sqrt(squares[0] / (means @ means or 1.0)), 1.0) / unit)
    vectors = (spectrum.left, spectrum.right)[axis][:, :rank]
    np.multiply(vectors.T, strengths[:, None] / unit, out=columns[1:])
    return columns.T


def _new_loadings(spectrum: Spectrum, known: Spectrum, rank: int, axis: int) -> Array:
    """Return the combinations of a variable's `weighted_directions` that Y − Xβ does not show.

    `known` is the spectrum of Y − Xβ.

    The same loadings, estimated once from X and once from Y − Xβ, differ by the noise of both.
    Removing their sum or their difference would correlate what is left of the two noises, unless
    they are white. That bias falls only with the other side's length. So on a long side X's
    loadings fade in only as they differ from the known ones by more than noise. Its means stay.
    """
    theirs, own = ((each.left, each.right)[axis][:, :rank] for each in (known, spectrum))
    squares = spectrum.squares[:rank]
    noise = spectrum.squares[rank]
    shared = theirs.T @ own * np.sqrt(squares)
    with_noise = 1 + known.squares[rank] / (known.squares[:rank] + 1e-300)
    rest, rotation = np.linalg.eigh(np.diag(squares) - shared.T * with_noise @ shared)
    new = rest > noise
    mix = np.zeros((1 + rank, 1 + new.sum()))
    mix[0, 0], mix[1:, 1:] = 1.0, rotation[:, new] * (1 - noise / rest[new])
    return mix


def _principal_axes(columns: Array, rank: int) -> Array:
    """Return the leading principal components of the columns, each weighted by its strength."""
    spectrum = leading_svd(columns, rank + 1)
    return spectrum.left[:, :rank] * _strengths(spectrum.squares[:rank], spectrum.squares[rank])


def _strengths(squares: Array, noise: float) -> Array:
    """Return (s² − s₀²)/s for singular values s, which is near zero at the noise's level s₀."""
    return (squares - noise) / np.sqrt(squares + 1e-300)


def choose_proxy_rank(data: PanelArrays, n_factors: int | str | None, basis: Basis) -> int:
    """Return the user's count, the answer of a rank rule, or by default a generous number."""
    if not isinstance(n_factors, str):
        rank = proxy_rank(data.shape) if n_factors is None else n_factors
    elif data.endogenous:  # the rule's own least squares would not be consistent
        params = FirstStep(data, describe_regressors(data, proxy_rank(data.shape), basis)).slopes()
        rank = choose_rank(data.residual(params)[None], data.mask, n_factors)
    else:
        rank = choose_rank(combine(basis.mix, data.stack), data.mask, n_factors)
    check_room(rank, data.shape)
    return rank
