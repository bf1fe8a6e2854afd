"""The regressors that are linear functions of earlier outcomes, however the model was written.

They are recognised by their values. So ``diff(y) ~ lag(y)``, a lag in other units, a moving average
and a lag that was made as a column are all one case.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.grids import Array, period_pairs, seen_cells
from ..tuning import TUNING

_DEPTH = 4  # any combination of so many lags is found; of longer ones, only a plain lag
_SAMPLED_CELLS = 2000
_EXACT = 1e-9  # the unexplained share of a regressor's variance; single precision stays under it
_ROUNDED = 1e-5  # the same for a column that was stored with few digits


@dataclass(frozen=True)
class Recursion:
    """Xₜ = Σₗ aₗ Yₜ₋ₗ + C Xₜ₋₁ + what does not respond to Y, for some of the regressors.

    Attributes
    ----------
    positions : list of int
        Those J regressors.
    on_outcome : ndarray of shape (J, L)
        The aₗ, from lag 1 on.
    on_regressors : ndarray of shape (J, J)
        C. It is zero unless the outcome is a change and a regressor is its level.
    """

    positions: list[int]
    on_outcome: Array
    on_regressors: Array

    def transition(self, params: Array) -> Array:
        """Return the matrix that moves the state (Yₜ, ..., Yₜ₋L₊₁, Xₜ) one period on."""
        depth = self.on_outcome.shape[1]
        matrix = np.eye(depth + len(self.positions), k=-1)
        matrix[depth:] = np.hstack([self.on_outcome, self.on_regressors])
        matrix[0] = params[self.positions] @ matrix[depth:]
        return matrix

    def responses(self, params: Array, length: int) -> Array:
        """Return how each of these regressors responds to an error, after 0 to `length` − 1."""
        power = self.transition(params)
        states = np.eye(len(power), 1)
        while states.shape[1] < length:
            states = np.hstack([states, power @ states])
            power = power @ power
        return states[self.on_outcome.shape[1] :, :length]

    def persistence(self, params: Array) -> float:
        """Return the rate at which the outcome forgets a shock: ρ, if it has one lag."""
        return float(np.abs(np.linalg.eigvals(self.transition(params))).max())

    def multiplier(self, params: Array) -> float:
        """Return the long-run effect of a lasting rise in the equation: 1/(1 − ρ), with one lag.

        If the outcome is a change and a regressor is its level, it is the effect on that level.
        """
        matrix = self.transition(params)
        total = np.linalg.inv(np.eye(len(matrix)) - matrix)
        is_change = np.isclose(np.linalg.eigvals(self.on_regressors), 1, atol=1e-3).any()
        return float(-(total @ total)[0, 0] if is_change else total[0, 0])

    @property
    def first_lags(self) -> dict[int, int]:
        """For each of these regressors, the first lag of the outcome that it holds."""
        no_slopes = np.zeros(max(self.positions) + 1)
        found = self.responses(no_slopes, self.on_outcome.shape[1] + len(self.positions) + 1)
        return dict(zip(self.positions, (found != 0).argmax(axis=1).tolist(), strict=True))


def find_recursion(values: Array, mask: Array | None, steps: Array) -> Recursion | None:
    """Search a stack of the outcome and the regressors; `steps` places its periods in time."""
    seen = seen_cells(mask, values.shape[1:])
    count = len(values) - 1
    plain = _plain_lags(values, seen, steps)
    on_outcome = np.zeros((count, max(_DEPTH, *plain.values(), 0)))
    on_regressors = np.zeros((count, count))
    for position, slopes in _linear_relations(values, seen, steps).items():
        depth = len(slopes) - count
        on_outcome[position, :depth], on_regressors[position] = slopes[:depth], slopes[depth:]
    for position, lag in plain.items():
        on_outcome[position] = np.arange(on_outcome.shape[1]) == lag - 1
        on_regressors[position] = 0.0

    responds = on_outcome.any(axis=1)
    while (more := on_regressors[:, responds].any(axis=1) & ~responds).any():
        responds |= more
    if not responds.any():
        return None
    depth = np.flatnonzero(on_outcome.any(axis=0))[-1] + 1
    among = on_regressors[np.ix_(responds, responds)]
    return Recursion(np.flatnonzero(responds).tolist(), on_outcome[responds, :depth], among)


def _linear_relations(values: Array, seen: Array, steps: Array) -> dict[int, Array]:
    """Return the slopes of each regressor that earlier values fit exactly: on Y's lags, then X's.

    The entities whose outcome moves most are enough. The simplest relation that fits is kept.
    """
    count = len(values) - 1
    size = max(_SAMPLED_CELLS, 20 * count) // len(steps) + 2
    moves = np.abs(np.diff(values[0], axis=1)) * (seen[:, 1:] & seen[:, :-1])
    rows = np.argsort(-np.sqrt(moves).sum(axis=1))[:size]
    grids = np.where(seen[rows], values[:, rows], np.nan)
    lags = np.array([earlier(grids[0], steps, lag) for lag in range(_DEPTH + 1)])
    for depth in range(_DEPTH, 0, -1):
        usable = np.isfinite(lags[: depth + 1]).all(axis=0)
        if usable.sum() > 3 * (depth + count + 1):
            break
    else:
        return {}
    past = np.concatenate([lags[1 : depth + 1], earlier(grids[1:], steps, 1)])
    both = np.concatenate([past, grids[1:]])[:, usable]
    both -= both.mean(axis=1, keepdims=True)
    units = np.linalg.norm(both, axis=1) + 1e-300
    gram = both @ both.T / np.outer(units, units.clip(1e-150)).clip(1e-300)

    def fit(columns: list[int], targets: Array) -> tuple[Array, Array]:
        slopes = np.zeros((len(past), len(targets)))
        cross = gram[columns][:, targets]
        slopes[columns] = np.linalg.lstsq(gram[np.ix_(columns, columns)], cross, rcond=1e-12)[0]
        return slopes, 1 - (slopes[columns] * cross).sum(axis=0)

    everything = list(range(len(past)))
    targets = len(past) + np.arange(count)
    left = fit(everything, targets)[1]
    if not (near := left < _ROUNDED).any():
        return {}
    needs_outcome = fit(everything[depth:], targets)[1] > 1e3 * left
    found = {}
    for position in np.flatnonzero((left < _EXACT) | (near & needs_outcome)).tolist():
        for columns in (everything[:depth], [*everything[:depth], depth + position], everything):
            slopes, rest = fit(columns, targets[[position]])
            if rest[0] < max(10 * left[position], _EXACT):
                break
        slopes = slopes[:, 0] * (np.abs(slopes[:, 0]) > 3 * max(rest[0], _EXACT) ** 0.5)
        found[position] = slopes * units[targets[position]] / units[: len(past)]
    return found


def earlier(grids: Array, steps: Array, lag: int) -> Array:
    """Return the values `lag` periods before each cell; NaN where there is no such period."""
    shifted = np.full(grids.shape, np.nan)
    later, before = period_pairs(steps, lag) if lag else (slice(None), slice(None))
    shifted[..., later] = grids[..., before]
    return shifted


def _plain_lags(values: Array, seen: Array, steps: Array) -> dict[int, int]:
    """Find the regressors that equal an earlier outcome, at any distance."""
    found = {}
    # One cell rules out almost every pair of a regressor and a lag. It is the last of the longest
    # row; among equally long ones, of that whose outcome changes most.
    lengths = seen.sum(axis=1)
    longest = np.flatnonzero(lengths == lengths.max())
    row = longest[np.abs(values[0, longest, -1] - values[0, longest, 0]).argmax()]
    last = int(np.flatnonzero(seen[row])[-1])
    near = np.isclose(values[1:, row, [last]], values[0, row, :last], rtol=1e-6, atol=0)
    for position, period in np.argwhere(near | ~seen[row, :last])[::-1].tolist():
        lag = int(steps[last] - steps[period])
        if position in found or lag > TUNING.longest_lag:
            continue
        later, earlier = period_pairs(steps, lag)
        both = seen[:, later] & seen[:, earlier]
        now = values[1 + position][:, later]
        past = values[0][:, earlier]
        # A few entities usually settle it; only a match is confirmed on them all.
        agree = (
            np.allclose(now[rows][both[rows]], past[rows][both[rows]], rtol=1e-6, atol=0)
            for rows in (slice(50), slice(None))
        )
        if all(agree) and both.sum() > 5 and np.ptp(past[both]):
            found[position] = lag
    return dict(sorted(found.items()))
