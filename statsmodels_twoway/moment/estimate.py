"""A regression on residualised variables, of which two-way fixed effects are the simplest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..linalg.grids import Array, combine, cross_products, inverse, observed, residual, side_sums
from .data import Deviations, Problem


@dataclass(frozen=True)
class EffectiveDF:
    """The degrees of freedom that removing the heterogeneity costs.

    Attributes
    ----------
    entity, time : float
        tr W₁ and tr W₂: parameters fitted across entities in each period, and the reverse.
    n_factors : int or None
        R₁, if a factor model was fitted.
    nominal : (float, float)
        The traces that the paper's wider correction counts, where they are larger.
    """

    entity: float
    time: float
    n_factors: int | None = None
    nominal: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Estimate:
    """A regression on residualised variables.

    Attributes
    ----------
    regressors : ndarray of shape (K, N, T)
        The residualised regressors, or their projection on the instruments; zero in holes.
    resid : ndarray of shape (N, T)
        The residuals, zero in holes.
    effects : ndarray of shape (N, T)
        The estimated g, in holes too.
    amplification : ndarray of shape (K, K), or None
        The derivative of a bias-corrected β̂ with respect to the uncorrected one.
    within_cells : Deviations or None
        As in `PanelArrays`, if the estimate rests on variation within cells too.
    """

    problem: Problem
    params: Array
    regressors: Array
    resid: Array
    effects: Array
    effective_df: EffectiveDF
    converged: bool = True
    amplification: Array | None = None
    within_cells: Deviations | None = None

    @classmethod
    def of(
        cls, problem: Problem, params: Array, regressors: Array, resid: Array, df: EffectiveDF
    ) -> Estimate:
        """Build it from residuals that hold, in a hole, the value there less its prediction."""
        mask = problem.data.mask
        effects = problem.data.residual(params) - resid
        return cls(problem, params, observed(regressors, mask), observed(resid, mask), effects, df)

    @property
    def mask(self) -> Array | None:
        return self.problem.data.mask

    @property
    def weights(self) -> Array | None:
        return self.problem.weights

    @cached_property
    def gram(self) -> Array:
        gram = cross_products(self.regressors, self.weights)
        return gram if self.within_cells is None else gram + self.within_cells.gram[1:, 1:]

    @cached_property
    def bread(self) -> Array:
        return inverse(self.gram)

    @cached_property
    def nobs(self) -> int:
        return self.resid.size if self.mask is None else int(self.mask.sum())

    @property
    def extra_rows(self) -> float:
        """The rows beyond one in each cell, less the effects that are absorbed by row."""
        return self.problem.extra_rows[0] - self.problem.extra_rows[1]

    @cached_property
    def outcome_weights(self) -> Array:
        """The weights of β̂ on the cells of the residualised outcome, of shape (K, N, T)."""
        weighted = self.regressors if self.weights is None else self.regressors * self.weights
        return combine(self.bread, weighted)

    @cached_property
    def leverages(self) -> tuple[Array, Array]:
        """Each entity's leverage on β̂, and each period's. On either side they add up to K."""
        return side_sums(np.einsum("kit,kit->it", self.outcome_weights, self.regressors))

    @cached_property
    def ssr(self) -> float:
        return float(cross_products(self.resid[None], self.weights)[0, 0])


def is_identified(estimate: Estimate, within: Array) -> bool:
    """Say whether anything is left of every regressor's sum of squares `within`."""
    scale = np.sqrt(within)
    return bool((np.linalg.eigvalsh(estimate.gram / np.outer(scale, scale)) >= 1e-13).all())


def pooled_regression(problem: Problem, residuals: Array, df: EffectiveDF) -> Estimate:
    """Regress the residualised outcome on the regressors, in two stages if instrumented."""
    data = problem.data
    gram = cross_products(observed(residuals, data.mask), problem.weights)
    params = data.solve(gram)
    regressors = combine(data.first_stage(gram).T, residuals)
    estimate = Estimate.of(problem, params, regressors, residual(residuals, params), df)
    return replace(estimate, within_cells=data.within_cells)


def two_way_estimate(problem: Problem) -> Estimate:
    """Return the two-way fixed effects fit."""
    return pooled_regression(problem, problem.net_of_effects(), EffectiveDF(1.0, 1.0, 0))


def two_way_slopes(problem: Problem) -> Array:
    """Return its coefficients alone."""
    return problem.data.solve(problem.gram)


def regressor_gram(problem: Problem) -> Array:
    """Return the cross products of the regressors, net of additive and absorbed effects."""
    among = slice(1, len(problem.data.values))
    return (problem.gram + problem.data.within_gram)[among, among]
