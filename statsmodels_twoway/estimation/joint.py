"""Absorbed effects and trends, estimated jointly with g."""

from __future__ import annotations

from functools import partial

import numpy as np

from .._arrays import Array, observed, orthonormal
from ..factors.known import KnownEffects
from ..factors.quadratic import minimize_quadratic
from ..factors.regressions import slack_of
from ..smoothers.operators import Symmetric
from .residuals import Fill, TwoWayResidual

KNOWN_TOLERANCE = 5e-4  # on the error of the residuals, relative to their size
_MOST_STEPS = 300
_DAMPING = 1e-2  # a ridge penalty on the change from the least-squares effects


def joint_fill(transform: TwoWayResidual, mask: Array | None, known: KnownEffects | None) -> Fill:
    """Return the fill that also estimates the known effects, and takes them out of the stack.

    The data is already net of their least-squares fit. But that fit took in some of g, which now
    stands in the data as noise that X and Y share, unless the effects are one-sided.
    """
    if known is None or known.is_one_sided:
        return transform.on(mask)
    left, right = transform.entity.square_root(), transform.time.square_root()
    if left is None or right is None:
        return partial(_search, transform.on(mask), known)
    across, along, others = known.by_side
    wider = TwoWayResidual(_freeing(left, across), _freeing(right, along)).on(mask)

    def fill(values: Array) -> tuple[Array, Array, bool]:
        filled, residuals, converged = wider(values)
        filled = filled - across @ (across.T @ filled)
        return filled - filled @ along @ along.T, residuals, converged

    return fill if others is None else partial(_search, fill, others)


def _freeing(root: Array, columns: Array) -> Symmetric:
    """Return the weights BB′ of a ridge regression, with these columns added free of penalty."""
    if not columns.size:
        return Symmetric(root)
    slack = slack_of(root)
    free = orthonormal(np.hstack([root[:, slack == 0], columns]))
    features = root[:, slack > 0] / np.sqrt(slack[slack > 0])
    vectors, sizes, _ = np.linalg.svd(features - free @ (free.T @ features), full_matrices=False)
    kept = sizes > 1e-6
    return Symmetric(np.hstack([free, (vectors * sizes / np.hypot(1, sizes))[:, kept]]))


def _search(fill: Fill, known: KnownEffects, values: Array) -> tuple[Array, Array, bool]:
    """Find the effects by conjugate gradients, with a whole fill in each step.

    Effects that the weights nearly remove are barely identified. The damping leaves those at their
    least-squares fit; without it the search is slow, and where it stops decides β̂.
    """

    def sweep(grid: Array) -> Array:
        means = known.group_means(grid)
        return means + known.trend_fit(grid) if known.trends.size else means

    shifts, converged = [], True
    for grid, rest in zip(values, fill(values)[1], strict=True):
        shift, found = minimize_quadratic(
            lambda step: fill(step[None])[1][0] + _DAMPING * observed(step, known.mask),
            sweep,
            rest,
            abs(float(np.vdot(rest, grid))),
            KNOWN_TOLERANCE,
            float(np.vdot(grid, grid)),
            _MOST_STEPS,
        )
        shifts.append(observed(shift, known.mask))
        converged = converged and found
    filled, residuals, solved = fill(values - np.stack(shifts))
    return filled, residuals, converged and solved
