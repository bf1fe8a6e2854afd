"""Bai's (2009) least-squares estimator of a regression with interactive fixed effects."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, cross_products, flatten, inverse, least_squares, residual
from .._messages import track
from .profiles import BalancedProfile, Point, Profile, WeightedProfile
from .projection import demean, project_out
from .rank import EDGE_POINTS, RANK_RULES, generous_rank
from .svd import leading_svd, rough_svd

MAX_ITER = 200
# On the next step, in standard errors.
_TOLERANCE, _WEIGHTED_TOLERANCE, _ROUGH_TOLERANCE = 1e-8, 1e-4, 0.25
_FINEST_SLACK = 1e-10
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

    profile: Profile = (
        BalancedProfile(demeaned, rank, rough)
        if weights is None
        else WeightedProfile(demeaned, rank, effects, weights)
    )
    search = _Search(profile, demeaned, rank, effects, weights, max_iter)
    starts = _starts(demeaned, rank, weights, 2 if rough else n_starts, random_state)
    points = sorted((profile(start, None, 1.0) for start in starts), key=lambda point: point.ssr)
    if rough:
        best, converged = search.descend(points[0], _ROUGH_TOLERANCE)
    else:
        tolerance = _TOLERANCE if weights is None else _WEIGHTED_TOLERANCE
        minima: list[tuple[Point, bool]] = []
        for point in track(points, "starts"):
            near = search.descend(point, _ROUGH_TOLERANCE)[0]
            if not any(search.same_basin(near, found) for found, _ in minima):
                minima.append(search.descend(near, tolerance))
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
    """OLS net of the factors of all variables; pooled OLS; zero; then random draws."""
    observed = demeaned if weights is None else demeaned * (weights > 0)
    sizes = np.sqrt(np.einsum("vc,vc->v", flatten(observed), flatten(observed)))
    scaled = observed / np.where(sizes > 0, sizes, 1.0)[:, None, None]
    shared = rough_svd(scaled.reshape(-1, scaled.shape[2]), rank).right
    pooled = least_squares(observed, weights)
    net = least_squares(observed - (observed @ shared) @ shared.T, weights)
    draws = np.random.default_rng(random_state).standard_normal((max(count - 3, 0), len(pooled)))
    return [net, pooled, 0 * pooled, *(pooled + draws * sizes[0] / sizes[1:])][:count]


@dataclass(frozen=True)
class _Search:
    """BFGS on the concentrated objective, starting from the Gauss-Newton curvature."""

    profile: Profile
    demeaned: Array
    rank: int
    effects: str
    weights: Array | None
    max_iter: int

    @cached_property
    def cells(self) -> int:
        return self.demeaned[0].size if self.weights is None else int((self.weights > 0).sum())

    @cached_property
    def rounding(self) -> float:
        """An error variance below which a fit counts as perfect."""
        return 1e-12 * float(cross_products(self.demeaned[:1], self.weights)[0, 0]) / self.cells

    def same_basin(self, point: Point, minimum: Point) -> bool:
        """Say whether a point is no better than a minimum, and within a standard error of it."""
        gap = point.params - minimum.params
        distance = gap @ inverse(self._bread(minimum)) @ gap * self.cells
        return bool(point.ssr >= minimum.ssr and distance <= minimum.ssr)

    def descend(self, point: Point, tolerance: float) -> tuple[Point, bool]:
        """Return the minimum near `point`, and whether it was reached."""
        bread = self._bread(point)
        for _ in range(self.max_iter):
            step = bread @ point.score
            variance = point.ssr / self.cells + self.rounding + 1e-300
            gain = float(step @ point.score) / variance  # the step squared, in standard errors
            if gain <= tolerance**2:
                if point.settled and point.slack <= max(tolerance**2, _FINEST_SLACK):
                    return point, True
                point = self.profile(point.params, point, tolerance**2)
                continue
            better = self._line_search(point, step, gain, variance)
            if better is None:
                return point, point.settled and gain <= _STALL_TOLERANCE**2
            moved, change = better.params - point.params, point.score - better.score
            if (curvature := moved @ change) > 0:
                shear = np.eye(len(step)) - np.outer(moved, change) / curvature
                bread = shear @ bread @ shear.T + np.outer(moved, moved) / curvature
            else:
                bread = 2 * bread  # the objective is concave here: take longer steps
            point = better
        return point, False

    def _line_search(self, point: Point, step: Array, gain: float, variance: float) -> Point | None:
        slack = min(max(1e-2 * gain, _FINEST_SLACK), 1.0)
        for length in 0.3 ** np.arange(8):
            trial = self.profile(point.params + length * step, point, slack)
            if trial.ssr <= point.ssr * (1 + 1e-12) - 1e-4 * length * gain * variance:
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
