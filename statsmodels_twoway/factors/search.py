"""The search for the β that minimises a concentrated objective."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.grids import Array, cross_products, inverse
from ..linalg.projection import Effects, gram_net_of_factors, project_out
from ..messages import track
from .profiles import BalancedProfile, Point, Profile
from .weighted import WeightedProfile

# On the next step, in standard errors.
_TOLERANCE, _WEIGHTED_TOLERANCE, _BASIN_TOLERANCE, _ROUGH_TOLERANCE = 1e-8, 1e-4, 0.25, 2.0
_FINEST_SLACK = 1e-10
_TRIAL_STEPS, _SPELLS_SLACK = 2, 0.5  # with spells: steps from each start, and the last one's gain
_STALL_TOLERANCE = 1e-2  # accepted when rounding error hides any further descent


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
        regressors, whole = self.demeaned[1:], self.gram[1:, 1:]
        if self.weights is None:
            gram = gram_net_of_factors(regressors, whole, left, right)
        else:
            rest = project_out(regressors, left, right, self.effects, self.weights)
            gram = cross_products(rest, self.weights)
        # The floor bounds the step for a regressor that the factors nearly absorb.
        return inverse(gram + 1e-6 * np.diag(np.diag(whole)))
