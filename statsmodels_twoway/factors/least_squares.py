"""Bai's (2009) least-squares estimator of a regression with interactive fixed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, cross_products, residual, slopes
from ..linalg.projection import Effects, demean
from ..linalg.svd import leading_svd, rough_svd
from ..tuning import TUNING
from .completion import complete
from .rank import RANK_RULES, generous_rank
from .search import Search
from .weighted import RunawayError

MAX_ITER = 200


@dataclass(frozen=True)
class FactorFit:
    """A minimum of the objective.

    Attributes
    ----------
    loadings, factors : ndarray of shapes (N, R) and (T, R)
        Normalised so that F′F/T is the identity and Λ′Λ is diagonal.
    resid : ndarray of shape (N, T)
        In a hole, the value there minus the prediction.
    anchored : bool
        Whether the holes had to be given the small weight `TUNING.anchor`.
    """

    params: Array
    loadings: Array
    factors: Array
    resid: Array
    converged: bool
    anchored: bool = False


def fit_factor_model(
    values: Array,
    rank: int,
    *,
    effects: Effects = "twoway",
    weights: Array | None = None,
    n_starts: int = 3,
    max_iter: int = MAX_ITER,
    random_state: int = 0,
    rough: bool = False,
    absorbed: AbsorbedEffects | None = None,
) -> FactorFit:
    """Minimise Σ w (Y − Xβ − additive effects − λ′f)² from several starts; keep the best.

    With `rough`, only the most promising of two starts is followed, to within two standard
    errors: enough for a first step that is refreshed afterwards.

    With holes the objective may have no minimum: a factor that is nearly zero where an entity is
    observed takes an unbounded loading. The holes are then anchored, by a small weight, to the
    fit of the additive effects.

    References
    ----------
    Bai (2009), Panel data models with interactive fixed effects, Econometrica.
    """
    demeaned = (
        demean(values, effects, weights) if absorbed is None else absorbed.residual(values, weights)
    )
    if absorbed is not None and weights is None and not absorbed.is_one_sided:
        weights = np.ones(values.shape[1:])  # the effects must be fitted along with the factors
    gram = cross_products(demeaned, weights)
    if rank == 0:
        params = slopes(gram)
        loadings, factors = (np.empty((size, 0)) for size in values.shape[1:])
        return FactorFit(params, loadings, factors, residual(demeaned, params), True)

    units = _equalize(demeaned, gram)
    starts = _starts(demeaned, gram, rank, weights, 2 if rough else n_starts, random_state)
    search = Search(
        demeaned, gram, rank, effects, weights, max_iter=max_iter, rough=rough, absorbed=absorbed
    )
    try:
        (best, converged), offset = search.best_of(starts), None
    except RunawayError:
        assert weights is not None
        seen = weights > 0
        anchored = np.where(seen, weights, TUNING.anchor * weights[seen].min())
        best, converged = replace(search, demeaned=demeaned * seen, weights=anchored).best_of(
            starts
        )
        offset = residual(demeaned, best.params) * ~seen

    root_periods = np.sqrt(values.shape[2])
    singular_values = units[0] * np.sqrt(best.spectrum.squares[:rank])
    loadings = best.spectrum.left[:, :rank] * singular_values / root_periods
    factors = best.spectrum.right[:, :rank] * root_periods
    resid = units[0] * (best.resid if offset is None else best.resid + offset)
    params = best.params * units[0] / units[1:]
    return FactorFit(params, loadings, factors, resid, converged, offset is not None)


def choose_rank(values: Array, mask: Array | None, rule: str, effects: Effects = "twoway") -> int:
    """Apply a rank rule to Y − Xβ, with β from a fit with generously many factors."""
    most = generous_rank(values.shape[1:])
    if mask is not None:
        most = min(most, int(mask.mean() * min(mask.shape)) // 3)  # of the cells that a row has
        # The wide margin keeps the fill from turning the largest noise into a factor.
        values = np.stack([complete(grid, mask, margin=TUNING.rank_fill_margin) for grid in values])

    def count(params: Array) -> int:
        grid = residual(values, params)
        grid = demean(
            grid if mask is None else complete(grid, mask, margin=TUNING.rank_fill_margin), effects
        )
        if np.linalg.norm(grid) <= 1e-11 * np.linalg.norm(values[0]):
            return 0
        return RANK_RULES[rule](leading_svd(grid, most + TUNING.edge_points), most)

    if len(values) == 1:
        return count(np.empty(0))
    rank = count(fit_factor_model(values, most, effects=effects, rough=True).params)
    if len(values) == 2:
        return rank
    # Regressors that share a factor can together stand in for it, which frees one of the generous
    # fit's factors for noise. So look again with β from what those regressors do not share.
    demeaned = demean(values, effects)
    units = _equalize(demeaned, gram := cross_products(demeaned))
    (start,) = _starts(demeaned, gram, most, None, 1, 0)
    if (more := count(start * units[0] / units[1:])) <= rank:
        return rank
    return max(rank, count(fit_factor_model(values, more, effects=effects, rough=True).params))


def _equalize(values: Array, gram: Array) -> Array:
    """Rescale both in place, so that every variable has an equal say in a start; give the units."""
    units = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
    values /= units[:, None, None]
    gram /= np.outer(units, units)
    return units


def _starts(
    values: Array, gram: Array, rank: int, weights: Array | None, count: int, random_state: int
) -> list[Array]:
    """OLS net of the factors of all variables; pooled OLS; zero; then random draws."""
    if weights is not None:
        values = values * np.sqrt(weights)
    shared = rough_svd(values.reshape(-1, values.shape[2]), rank)
    scores = (shared.left * np.sqrt(shared.squares[:rank])).reshape(len(values), -1)
    pooled = slopes(gram)
    starts = [slopes(gram - cross_products(scores)), pooled, 0 * pooled][:count]
    if count > 3:
        draws = np.random.default_rng(random_state).standard_normal((count - 3, len(pooled)))
        starts += list(pooled + draws)
    return starts
