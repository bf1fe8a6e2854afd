"""Bai's (2009) least-squares estimator of a regression with interactive fixed effects."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, cross_products, flatten, inverse, least_squares, residual
from .._messages import track
from .profiles import BalancedProfile, Point, Profile, WeightedProfile
from .projection import demean, project_out
from .rank import EDGE_POINTS, RANK_RULES, generous_rank
from .svd import leading_svd

MAX_ITER = 200
_TOLERANCE, _ROUGH_TOLERANCE = 1e-8, 0.25  # on the next step, in standard errors
_STALL_TOLERANCE = 1e-2  # accepted when rounding error hides any further descent


@dataclass(frozen=True)
class FactorFit:
    """A minimum of the objective.

    Attributes
    ----------
    loadings, factors : ndarray of shapes (N, R) and (T, R)
        Normalised so that F′F/T is the identity and Λ′Λ is diagonal.
    resid : ndarray of shape (N, T)
        In a hole, the value there minus the prediction.
    """

    params: Array
    loadings: Array
    factors: Array
    resid: Array
    converged: bool


def fit_factor_model(
    values: Array,
    rank: int,
    *,
    effects: str = "twoway",
    weights: Array | None = None,
    n_starts: int = 3,
    max_iter: int = MAX_ITER,
    random_state: int = 0,
    rough: bool = False,
) -> FactorFit:
    """Minimise Σ w (Y − Xβ − additive effects − λ′f)² from several starts; keep the best.

    With `rough`, only the most promising of two starts is followed, to a quarter of a
    standard error: enough for a first step that is refreshed afterwards.
    """
    demeaned = demean(values, effects, weights)
    if rank == 0:
        params = least_squares(demeaned, weights)
        loadings, factors = (np.empty((size, 0)) for size in values.shape[1:])
        return FactorFit(params, loadings, factors, residual(demeaned, params), True)

    search = _Search(demeaned, rank, effects, weights, max_iter)
    starts = _starts(demeaned, rank, weights, 2 if rough else n_starts, random_state)
    points = [search.profile(start, None) for start in starts]
    if rough:
        points = [min(points, key=lambda point: point.ssr)]
    tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE
    minima = [search.descend(point, tolerance) for point in track(points, "starts")]
    # Among starts that reach the same minimum, prefer one that converged.
    best, converged = min(minima, key=lambda found: found[0].ssr * (1 - 1e-9 * found[1]))

    root_periods = np.sqrt(values.shape[2])
    singular_values = np.sqrt(best.spectrum.squares[:rank])
    loadings = best.spectrum.left[:, :rank] * singular_values / root_periods
    factors = best.spectrum.right[:, :rank] * root_periods
    return FactorFit(best.params, loadings, factors, best.resid, converged)


def choose_rank(values: Array, rule: str, effects: str = "twoway") -> int:
    """Apply a rank rule to Y − Xβ, with β from a fit with generously many factors."""
    most = generous_rank(values.shape[1:])
    params = fit_factor_model(values, most, effects=effects, rough=True).params
    grid = demean(residual(values, params), effects)
    if np.linalg.norm(grid) <= 1e-11 * np.linalg.norm(values[0]):
        return 0
    return RANK_RULES[rule](leading_svd(grid, most + EDGE_POINTS), most)


def _starts(
    demeaned: Array, rank: int, weights: Array | None, count: int, random_state: int
) -> list[Array]:
    """Pooled OLS; OLS net of the factors of all variables; zero; then random draws."""
    observed = demeaned if weights is None else demeaned * (weights > 0)
    sizes = np.sqrt(np.einsum("vc,vc->v", flatten(observed), flatten(observed)))
    scaled = observed / np.where(sizes > 0, sizes, 1.0)[:, None, None]
    shared = leading_svd(scaled.reshape(-1, scaled.shape[2]), rank).right
    pooled = least_squares(observed, weights)
    net = least_squares(observed - (observed @ shared) @ shared.T, weights)
    draws = np.random.default_rng(random_state).standard_normal((max(count - 3, 0), len(pooled)))
    return [pooled, net, 0 * pooled, *(pooled + draws * sizes[0] / sizes[1:])][:count]


class _Search:
    """BFGS on the concentrated objective, starting from the Gauss-Newton curvature."""

    def __init__(
        self, demeaned: Array, rank: int, effects: str, weights: Array | None, max_iter: int
    ) -> None:
        self.demeaned, self.rank, self.effects, self.weights = demeaned, rank, effects, weights
        self.max_iter = max_iter
        self.profile: Profile = (
            BalancedProfile(demeaned, rank)
            if weights is None
            else WeightedProfile(demeaned, rank, effects, weights)
        )
        self.cells = demeaned[0].size if weights is None else np.count_nonzero(weights)
        self.rounding = 1e-22 * float(cross_products(demeaned[:1], weights)[0, 0])

    def descend(self, point: Point, tolerance: float) -> tuple[Point, bool]:
        """Return the minimum near `point`, and whether it was reached."""
        bread = self._bread(point)
        for _ in range(self.max_iter):
            step = bread @ point.score
            gain = float(step @ point.score)
            variance = point.ssr / self.cells
            if gain <= tolerance**2 * variance + self.rounding:
                return point, point.settled
            better = self._line_search(point, step, gain)
            if better is None or better.ssr > point.ssr * (1 - 1e-15):
                return better or point, point.settled and gain <= _STALL_TOLERANCE**2 * variance
            moved, change = better.params - point.params, point.score - better.score
            if (curvature := moved @ change) > 0:
                shear = np.eye(len(step)) - np.outer(moved, change) / curvature
                bread = shear @ bread @ shear.T + np.outer(moved, moved) / curvature
            else:
                bread = 2 * bread  # the objective is concave here: take longer steps
            point = better
        return point, False

    def _line_search(self, point: Point, step: Array, gain: float) -> Point | None:
        for length in 0.3 ** np.arange(12):
            trial = self.profile(point.params + length * step, point)
            if trial.ssr <= point.ssr * (1 + 1e-13) - 1e-4 * length * gain:
                return trial
        return None

    def _bread(self, point: Point) -> Array:
        left, right = point.spectrum.left[:, : self.rank], point.spectrum.right[:, : self.rank]
        regressors = self.demeaned[1:]
        gram = cross_products(
            project_out(regressors, left, right, self.effects, self.weights), self.weights
        )
        # The floor bounds the step for a regressor that the factors nearly absorb.
        floor = 1e-6 * np.einsum("kit,kit->k", regressors, regressors)
        return inverse(gram + np.diag(floor))
