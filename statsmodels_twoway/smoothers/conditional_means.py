"""Any estimate of each variable's conditional mean, as the first step of the orthogonal moment."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..linalg.grids import Array, observed, seen_cells
from ..linalg.projection import demean
from ..messages import number_of
from ..moment.data import Problem
from ..moment.estimate import EffectiveDF
from ..moment.orthogonal import FirstSteps, Method
from ..moment.splitting import halve


@dataclass(frozen=True)
class ConditionalMeans:
    """Your own estimate of E[Z | α, γ], for the outcome, each regressor and each instrument.

    Parameters
    ----------
    function : callable
        From one variable's N × T array, with NaN in its holes, to its estimated conditional mean,
        of the same shape. Rows and columns are in the order of the sorted labels. In resampling
        it gets parts of the panel.

    Notes
    -----
    β̂ is least squares of Y − function(Y) on X − function(X). The degrees of freedom that the
    function spends are measured by how far it follows a disturbance of Y (Ye 1998). With
    ``split="standard"`` it gets each quarter of the panel as NaN in turn, and must predict it.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import ConditionalMeans
    >>> from statsmodels_twoway.simulation import simulate
    >>> additive = ConditionalMeans(lambda z: z.mean(0) + z.mean(1, keepdims=True) - z.mean())
    >>> results = twf.twoway("y ~ x", simulate().data, smoother=additive).fit()
    """

    function: Callable[[Array], Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(
                "ConditionalMeans takes a function from an N × T array to its fitted values, not a "
                f"{type(self.function).__name__}. Wrap a learner's fit and predict in one."
            )

    def first_steps(self, problem: Problem, method: Method) -> FirstSteps:
        """Apply the function to every variable; under a split, to each block's complement."""
        stack = problem.data.stack
        seen = seen_cells(problem.data.mask, problem.data.shape)
        fit = partial(self._fitted, seen=seen, shown=seen)
        if method.split is not None:
            fit = partial(self._out_of_sample, seen=seen, seed=method.random_state)
        means = np.array([fit(grid) for grid in stack])
        residuals = np.where(seen, stack - means, 0.0)
        df = _spent_df(fit, stack[0], residuals[0], problem.data.mask)
        filled = np.where(seen, stack, means)
        return FirstSteps(filled, residuals, EffectiveDF(df, df), sides=[], proxies=[])

    def _out_of_sample(self, grid: Array, seen: Array, seed: int) -> Array:
        """Predict each quarter of the grid from the other three (the paper's Theorem 2)."""
        means = np.empty(grid.shape)
        for rows, columns in product(*halve(grid.shape, seed)):
            block = np.ix_(rows, columns)
            shown = seen.copy()
            shown[block] = False
            means[block] = self._fitted(grid, seen, shown)[block]
        return means

    def _fitted(self, grid: Array, seen: Array, shown: Array) -> Array:
        answer = self.function(np.where(shown, grid, np.nan))
        if np.shape(answer) != grid.shape:
            found = "None" if answer is None else f"shape {np.shape(answer)}"
            raise ValueError(
                f"The function of ConditionalMeans returned {found} for an array of shape "
                f"{grid.shape}. Return a fitted value for every entity and period."
            )
        means = np.asarray(answer, dtype=float)
        if count := int((~np.isfinite(means) & seen).sum()):
            hint = "" if shown.all() else " Holes reach it as NaN, so use np.nanmean and the like."
            raise ValueError(
                "The function of ConditionalMeans returned values that are not finite, in "
                f"{number_of(count, 'observed cell')}. Return finite ones.{hint}"
            )
        return means


def _spent_df(fit: Callable[[Array], Array], grid: Array, rest: Array, mask: Array | None) -> float:
    """Return the k at which a model with k factors would leave as much of a disturbance.

    The disturbance has no additive part, so plain averaging gets exactly k = 1. Cells draw it
    in the order of their values, so that their labels play no part.
    """
    (n, t) = grid.shape
    draws = np.empty(grid.size)
    draws[np.argsort(grid, axis=None)] = np.random.default_rng(0).standard_normal(grid.size)
    nobs = grid.size if mask is None else np.count_nonzero(mask)
    shift = observed(demean(draws.reshape(1, n, t), "twoway", mask), mask)[0]
    shift *= 0.5 * np.sqrt(np.vdot(rest, rest) / nobs) or 1.0
    moved = np.nan_to_num(grid + shift - fit(grid + shift), posinf=0, neginf=0)
    share = np.clip(np.vdot(shift, moved - rest) / np.vdot(shift, shift), 0.0, 1.0)
    # The cells left are nobs − k(N + T) + k².
    spent = nobs - share * (nobs - n - t + 1)
    return float((n + t - np.sqrt((n + t) ** 2 - 4 * spent)) / 2)
