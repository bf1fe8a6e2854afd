"""Bai's (2009) least-squares estimator of a regression with interactive fixed effects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..messages import track
from ..tuning import TUNING
from .absorbed import AbsorbedEffects
from .decompositions import leading_svd, rough_svd
from .factor_objective import BalancedProfile, Point, Profile, RunawayError, WeightedProfile
from .grids import Array, cross_products, inverse, residual, slopes
from .holes import complete
from .projection import Effects, demean, gram_net_of_factors, project_out
from .rank import RANK_RULES, generous_rank

# On the next step, in standard errors.
_TOLERANCE = 1e-8
_WEIGHTED_TOLERANCE = 1e-4
_BASIN_TOLERANCE = 0.25
_ROUGH_TOLERANCE = 2.0
_FINEST_SLACK = 1e-10
_TRIAL_STEPS = 2
_SPELLS_SLACK = 0.5  # with spells: steps from each start, and the last one's gain
_STALL_TOLERANCE = 1e-2  # accepted when rounding error hides any further descent
MAX_ITER = 200


@dataclass(frozen=True)
class Search:
    """BFGS on the concentrated objective, starting from the Gauss-Newton curvature.

    With scipy's BFGS the benchmark's fits take 1.2 to 1.6 times as long.
    """

    demeaned: Array
    gram: Array  # the weighted cross products of `demeaned`
    rank: int
    effects: Effects
    weights: Array | None
    max_iter: int
    rough: bool
    absorbed: AbsorbedEffects | None = None

    @cached_property
    def profile(self) -> Profile:
        if self.weights is None:
            return BalancedProfile(self.demeaned, self.rank, self.rough)
        return WeightedProfile(self.demeaned, self.rank, self.effects, self.weights, self.absorbed)

    @cached_property
    def cells(self) -> int:
        return self.demeaned[0].size if self.weights is None else int((self.weights > 0).sum())

    @cached_property
    def rounding(self) -> float:
        """An error variance below which a fit counts as perfect."""
        return 1e-12 * float(self.gram[0, 0]) / self.cells

    def best_of(self, starts: list[Array]) -> tuple[Point, bool]:
        """Return the lowest minimum that the starts lead to, and whether it was reached."""
        if isinstance(profile := self.profile, WeightedProfile) and profile.has_spells:
            tried = [profile.joint_steps(start, None, _TRIAL_STEPS, 1.0) for start in starts]
            best = min(tried, key=lambda point: point.ssr)
            best = profile.joint_steps(best.params, best, self.max_iter, _SPELLS_SLACK)
            return best, best.settled
        points = sorted((self.profile(start, None, 1.0) for start in starts), key=lambda p: p.ssr)
        if self.rough:
            return self._descend(points[0], _ROUGH_TOLERANCE)
        if self.weights is not None:  # each step is dear, so only the most promising start goes on
            first = [self._descend(point, _ROUGH_TOLERANCE)[0] for point in points]
            points = [min(first, key=lambda point: point.ssr)]
        tolerance = _TOLERANCE if self.weights is None else _WEIGHTED_TOLERANCE
        minima: list[tuple[Point, bool]] = []
        for point in track(points, "starts"):
            near = self._descend(point, _BASIN_TOLERANCE)[0]
            if not any(self._same_basin(near, found) for found, _ in minima):
                minima.append(self._descend(near, tolerance))
        # Among starts that reach the same minimum, prefer one that converged.
        return min(minima, key=lambda found: found[0].ssr * (1 - 1e-9 * found[1]))

    def _same_basin(self, point: Point, minimum: Point) -> bool:
        """Say whether a point is no better than a minimum, and within a standard error of it."""
        gap = point.params - minimum.params
        distance = gap @ inverse(self._bread(minimum)) @ gap * self.cells
        return bool(point.ssr >= minimum.ssr and distance <= minimum.ssr)

    def _descend(self, point: Point, tolerance: float) -> tuple[Point, bool]:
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
            moved = better.params - point.params
            change = point.score - better.score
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
        left = point.spectrum.left[:, : self.rank]
        right = point.spectrum.right[:, : self.rank]
        regressors = self.demeaned[1:]
        whole = self.gram[1:, 1:]
        if self.weights is None:
            gram = gram_net_of_factors(regressors, whole, left, right)
        else:
            rest = project_out(regressors, left, right, self.effects, self.weights)
            gram = cross_products(rest, self.weights)
        # The floor bounds the step for a regressor that the factors nearly absorb.
        return inverse(gram + 1e-6 * np.diag(np.diag(whole)))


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
        (best, converged) = search.best_of(starts)
        offset = None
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
