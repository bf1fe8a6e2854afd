"""Two-step GMM on the moments of a dynamic panel, and the choice of the number of factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.grids import Array, cross_products, inverse, residual, seen_cells, slopes, whitener
from ..linalg.projection import demean
from ..moment.data import Problem
from ..tuning import DYNAMIC, TUNING, evidence
from .dynamic_factors import Factors, Patterns
from .dynamic_moments import Paths, Terms, best_instruments, spare_covariances

_START_ROUNDS = 10
_MOST_STEPS = 20
_MOST_ROUNDS = 5
_SETTLED = 0.03  # standard errors


@dataclass(frozen=True)
class DynamicData:
    """What every step reads.

    Attributes
    ----------
    values : ndarray of shape (1 + K, N, T)
        Y and X, net of additive effects.
    past, exogenous : ndarray
        The variables that may respond to earlier errors but not to the present one, net of period
        means; and those of them that respond to no error, net of additive effects.
    distances : ndarray of shape (T, T)
        The time between each two periods.
    """

    values: Array
    past: Array
    exogenous: Array
    patterns: Patterns
    distances: Array

    @classmethod
    def of(cls, problem: Problem, exogenous: list[int]) -> DynamicData:
        """`exogenous` holds places in the stack. Each entity counts by its first weight."""
        data = problem.data
        seen = seen_cells(data.mask, data.shape)
        weights = np.ones(len(seen))
        if problem.weights is not None:
            weights = problem.weights[np.arange(len(seen)), seen.argmax(axis=1)]
        cells = seen * weights[:, None]
        within = demean(data.stack, weights=cells) * seen
        past = demean(data.stack[data.predetermined], "time", cells) * seen
        distances = np.abs(problem.steps[:, None] - problem.steps)
        patterns = Patterns.of(seen, weights)
        return cls(within[: len(data.values)], past, within[exogenous], patterns, distances)

    @property
    def most_factors(self) -> int:
        """The most that leave covariances to be tested, in a long spell."""
        n_periods = int(np.quantile(self.patterns.mask.sum(axis=1), 0.75))
        ranks = range(1, min(n_periods // 2, DYNAMIC.most_factors + 1))
        return sum(spare_covariances(n_periods, rank) > 0 for rank in ranks)

    def paths(self, params: Array, factors: Factors, rank: int) -> Paths:
        """Learn the factors and the period effects at this β, from earlier `factors`."""
        values = self.values
        for _ in range(DYNAMIC.factor_rounds if rank else 0):
            factors = factors.improved(residual(values, params), rank)
            values = self.values - factors.period_effects(self.values)[:, None]
        return Paths(values, params, factors)


@dataclass(frozen=True)
class AtRank:
    """The moments at some β, with a given number of factors and given instruments."""

    data: DynamicData
    paths: Paths
    instruments: Array

    @property
    def params(self) -> Array:
        return self.paths.params

    @property
    def rank(self) -> int:
        return self.paths.factors.values.shape[1] - 1

    def at(self, params: Array) -> AtRank:
        return replace(self, paths=self.data.paths(params, self.paths.factors, self.rank))

    @cached_property
    def terms(self) -> Terms:
        lags = DYNAMIC.memory_decay**self.data.distances * (self.data.distances > 0)
        return self.paths.linear(self.instruments).joined(self.paths.memory(lags))

    @cached_property
    def moments(self) -> Array:
        return self.paths.weights @ self.terms.by_entity

    @cached_property
    def scores(self) -> Array:
        """What each entity adds to the error of the moments."""
        return (self.terms.by_entity - self.moments) * self.paths.weights[:, None]

    @cached_property
    def root(self) -> Array:
        """The matrix that turns the moments into independent standard normals."""
        return whitener(self.scores.T @ self.scores)

    def solver(self, root: Array) -> Array:
        """Return −(G′WG)⁻¹G′W, the map from the moments to the step of β, with W = root′root."""
        slopes = root @ self.terms.slopes
        return -inverse(slopes.T @ slopes) @ slopes.T @ root

    @cached_property
    def influence(self) -> Array:
        """What each entity adds to the error of β̂, of shape (N, K)."""
        return self.scores @ self.solver(self.root).T

    @cached_property
    def gram(self) -> Array:
        return cross_products(
            self.paths.within, self.paths.weights[:, None] * self.data.patterns.mask
        )

    def minimised(self) -> AtRank:
        """Take Gauss-Newton steps under the present weights, each halved until it gains."""
        root = self.root
        now = self
        for _ in range(_MOST_STEPS):
            step = now.solver(root) @ now.moments
            if np.linalg.norm(root @ now.terms.slopes @ step) < _SETTLED:
                break
            moved = step @ now.gram[1:, 1:] @ step / (self.paths.weights @ now.paths.resid**2).sum()
            step *= min(1.0, DYNAMIC.longest_step / moved**0.5)
            trials = (now.at(now.params + step / 2**halved) for halved in range(4))
            length = np.linalg.norm(root @ now.moments)
            better = next((t for t in trials if np.linalg.norm(root @ t.moments) < length), None)
            if better is None:
                break
            now = better
        return now

    @property
    def has_converged(self) -> bool:
        """Whether a further step would move β̂ by less than its standard error."""
        step = self.solver(self.root) @ self.moments
        return bool(np.linalg.norm(self.root @ self.terms.slopes @ step) < 1)

    @cached_property
    def strength(self) -> float:
        """How firmly the moments reject a β that is a few errors off, on its weakest axis.

        It is 1 if they do so as the t test claims, and 0 if the coefficients are not identified.
        The statistic is Stock and Wright's (2000), which needs no strong instruments.
        """
        covariance = self.influence.T @ self.influence
        spread = covariance @ whitener(covariance).T
        if spread.shape[1] < len(spread):
            return 0.0
        axes = spread @ np.linalg.eigh(spread.T @ self.gram[1:, 1:] @ spread)[1]

        def statistic(fit: AtRank, free: Array) -> float:
            moments = fit.root @ fit.moments
            explained = moments @ np.linalg.qr(fit.root @ self.terms.slopes @ free)[0]
            return float(moments @ moments - explained @ explained)

        ends = (self.at(self.params + sign * DYNAMIC.probe * axes[:, -1]) for sign in (1, -1))
        rise = min(statistic(end, axes[:, :-1]) for end in ends) - statistic(self, axes)
        return max(rise, 0.0) ** 0.5 / DYNAMIC.probe

    @cached_property
    def misfit_pvalue(self) -> float:
        return self.paths.misfit_pvalue()


def fit_at_rank(data: DynamicData, rank: int, start: AtRank | None = None) -> AtRank:
    """Fit from least squares, or from another fit. Each of two steps has its own H and weights."""
    if start is not None:
        paths = data.paths(start.params, start.paths.factors, rank)
    else:
        paths = Paths(data.values, np.zeros(len(data.values) - 1), Factors.constant(data.patterns))
        for _ in range(_START_ROUNDS if rank else 1):
            gram = cross_products(paths.within, data.patterns.weights[:, None] * data.patterns.mask)
            paths = data.paths(slopes(gram), paths.factors, rank)
    for done in range(_MOST_ROUNDS):
        fit = AtRank(data, paths, best_instruments(paths, data.past, data.exogenous)).minimised()
        paths = fit.paths
        if done and (start is not None or fit.has_converged):
            break
    return fit


def fit_ranks(data: DynamicData) -> list[tuple[float, AtRank]]:
    """Return the fit with the fewest factors that explain the errors' covariance, with weight 1.

    Where the test of that is in doubt, two or more fits share the weight, so that nothing jumps.
    """
    found = []
    left = 1.0
    simpler = None
    for rank in range(data.most_factors + 1):
        fit = fit_at_rank(data, rank)
        # Fewer factors may have been rejected only narrowly, while more cannot be fitted.
        if simpler and not (fit.has_converged and fit.strength >= DYNAMIC.least_strength):
            return [(1.0, simpler)]
        simpler = fit if fit.misfit_pvalue > TUNING.check_level / 10 else simpler
        passed_on = evidence(fit.misfit_pvalue, DYNAMIC.rank_levels) * (rank < data.most_factors)
        if passed_on < 1:
            found.append((left * (1 - passed_on), fit))
        if not (left := left * passed_on):
            break
    return found
