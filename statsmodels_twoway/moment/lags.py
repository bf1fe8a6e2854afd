"""Lagged outcomes: the bias that smoothing gives them, and lags among the instruments.

This is an extension. The formula is exact for fixed weights and errors that are serially
uncorrelated; for fitted weights it rests on simulation.
"""

from __future__ import annotations

import numpy as np

from ..linalg.grids import (
    Array,
    flatten,
    inverse,
    orthonormal,
    residual,
    seen_cells,
    whitener,
)
from ..linalg.regressions import RowRegression, distinct_rows
from ..tuning import TUNING
from .data import PanelArrays, Problem
from .recursion import earlier

_MOST_STEPS = 200
_SETTLED = 1e-10
_CHUNK = 2**21
_FORGOTTEN = 2000  # periods after which no shock is remembered; longer gaps count as this long
_LONGEST_LAG = 12


def correct_for_lags(
    problem: Problem, residuals: Array, gram: Array, time_root: Array | None
) -> tuple[Array, Array]:
    """Return the β at which the moments equal their expectation, and its amplification.

    With M = I − W₂, an entity's residualised errors are Mε, and a lagged outcome responds to
    earlier errors by a matrix C(β). So its moment has the expectation σ² tr(M′M C), not zero:
    Nickell's bias, for any smoother. The amplification is the derivative of the solution with
    respect to the uncorrected β; it is infinite if there is no solution.

    References
    ----------
    Nickell (1981), Biases in dynamic models with fixed effects, Econometrica.
    """
    assert time_root is not None
    data = problem.data
    recursion = data.recursion
    assert recursion is not None
    lags = recursion.positions
    units = np.abs(recursion.responses(0 * gram[0, 1:], len(problem.steps))).max(axis=1)
    start = problem.data.solve(gram)
    squares = residual(residuals, start) ** 2
    sizes = (squares if problem.weights is None else squares * problem.weights).sum(axis=1)
    profile = _autocorrelation(problem, time_root, sizes / (sizes.sum() or 1.0))
    first_stage = data.first_stage(gram)
    response = inverse(first_stage.T @ gram @ first_stage) @ first_stage.T

    def corrected(params: Array) -> Array:
        moments = 0 * gram[0]
        moments[1 + np.array(lags)] = recursion.responses(params, len(profile)) @ profile
        combination = np.concatenate([[1.0], -params, np.zeros(len(gram) - 1 - len(params))])
        return start - combination @ gram @ combination * response @ moments

    params = start
    for _ in range(_MOST_STEPS):
        previous = params
        params = corrected(params)
        if (np.abs(params - previous)[lags] * units).max() < _SETTLED:
            break
        if recursion.persistence(params) > 1 + 2 / len(profile):
            return previous, np.full((len(params),) * 2, np.inf)
    slope = np.zeros((len(params),) * 2)
    for position, unit in zip(lags, units, strict=True):
        step = 1e-6 / unit * np.eye(len(params))[position]
        slope[:, position] = (corrected(params + step) - corrected(params - step)) * unit / 2e-6
    return params, np.linalg.pinv(np.eye(len(params)) - slope)


def _autocorrelation(problem: Problem, root: Array, shares: Array) -> Array:
    """Return the sums of M′M along its diagonals, by calendar distance, over its trace.

    With holes each entity has an M of its own; `shares` weight the entities.
    """
    if problem.absorbed is not None and problem.absorbed.trends.size:
        root = _with_trends(root, problem.absorbed.trends)
    mask = problem.data.mask
    patterns, numbers = distinct_rows(np.ones((1, len(root)), bool) if mask is None else mask)
    if mask is None:
        shares = np.ones(1)
    elif numbers is not None:
        shares = np.bincount(numbers, shares)
    total = np.zeros((len(root), len(root)))
    for rows in np.array_split(np.arange(len(patterns)), 1 + len(patterns) * root.size // _CHUNK):
        # On an entity's observed cells M = I − U G U′, so M′M = I − U (2G − G U′U G) U′.
        seen = patterns[rows]
        slack = np.eye(root.shape[1]) - root.T @ root
        cores = RowRegression(root, seen, slack).inverses()
        bases = seen[:, :, None] * root
        mapped = bases @ cores
        removed = 2 * mapped - mapped @ (bases.swapaxes(1, 2) @ mapped)
        traces = seen.sum(axis=1) - np.einsum("ptr,ptr->p", removed, bases)
        removed *= (shares[rows] / np.maximum(traces, 1e-6))[:, None, None]
        total -= np.tensordot(removed, bases, ((0, 2), (0, 2)))
    later, earlier = np.tril_indices(len(root), -1)
    steps = np.append(0, np.cumsum(np.minimum(np.diff(problem.steps), _FORGOTTEN)))
    return np.bincount(steps[later] - steps[earlier], total[later, earlier])


def _with_trends(root: Array, trends: Array) -> Array:
    """Return the root of the weights that also reproduce the trends exactly."""
    rest = orthonormal(trends)
    whole = rest
    rest = rest - root @ (root.T @ rest)
    values, vectors = np.linalg.eigh(whole.T @ rest)
    kept = values > 1e-10
    return np.hstack([root, rest @ (vectors[:, kept] / np.sqrt(values[kept]))])


def has_lagged_instruments(data: PanelArrays, steps: Array) -> bool:
    """Say whether a later instrument repeats today's outcome or an endogenous regressor.

    It looks for an exact linear relation between those variables and later instruments, either of
    which may enter with two adjacent periods. That finds a lag in any units, a lagged difference,
    and a lagged level that instruments a difference.
    """
    rows = slice(None, None, 1 + data.y.size // TUNING.sampled_cells)
    seen = seen_cells(data.mask, data.shape)[rows]
    grids = np.where(seen, data.stack[:, rows], np.nan)
    moved = grids[[0, *(1 + at for at in data.endogenous)]]
    instruments = grids[len(data.values) :]
    before, later = (np.concatenate([z, earlier(z, steps, 1)]) for z in (moved, instruments))
    return any(
        _are_related(earlier(before, steps, lag), instruments)
        or _are_related(earlier(moved, steps, lag + 1), later)
        or _are_related(earlier(moved, steps, lag), instruments)
        for lag in range(1, min(_LONGEST_LAG, len(steps) - 1) + 1)
    )


def _are_related(first: Array, second: Array) -> bool:
    """Say whether two stacks, net of their period means, have a canonical correlation of one."""
    both = np.concatenate([first, second])
    seen = np.isfinite(both).all(axis=0)
    if seen.sum() - seen.any(axis=0).sum() < 2 * len(both):
        return False
    both = np.where(seen, both, 0.0)
    both = flatten(
        (both - both.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=0), 1)) * seen
    )
    own, theirs = (whitener(z @ z.T, 1e-10) @ z for z in np.split(both, [len(first)]))
    return bool(np.linalg.svd(own @ theirs.T, compute_uv=False).max(initial=0.0) > 1 - 1e-9)
