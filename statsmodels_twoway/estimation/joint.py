"""Absorbed effects and trends, estimated jointly with g."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..linalg.absorbed import AbsorbedEffects
from ..linalg.conjugate_gradients import minimize_quadratic
from ..linalg.grids import Array, observed, orthonormal
from ..linalg.regressions import slack_of
from ..tuning import TUNING
from .residuals import Fill, TwoWayResidual
from .weights import Symmetric

_MOST_STEPS = 300


def joint_fill(
    transform: TwoWayResidual, mask: Array | None, absorbed: AbsorbedEffects | None
) -> Fill:
    """Return the fill that also estimates the absorbed effects, and takes them out of the stack.

    The data is already net of their least-squares fit. But that fit took in some of g, which now
    stands in the data as noise that X and Y share, unless the effects are one-sided.
    """
    if absorbed is None or absorbed.is_one_sided:
        return transform.on(mask)
    left, right = transform.entity.square_root(), transform.time.square_root()
    if left is None or right is None:
        return partial(_search, transform.on(mask), absorbed)
    across, along, others = absorbed.by_side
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


def _search(fill: Fill, absorbed: AbsorbedEffects, values: Array) -> tuple[Array, Array, bool]:
    """Find the effects by conjugate gradients, with a whole fill in each step.

    Effects that the weights nearly remove are barely identified. The damping leaves those at their
    least-squares fit; without it the search is slow, and where it stops decides β̂.
    """

    def sweep(grid: Array) -> Array:
        means = absorbed.group_means(grid)
        return means + absorbed.trend_fit(grid) if absorbed.trends.size else means

    shifts, converged = [], True
    for grid, rest in zip(values, fill(values)[1], strict=True):
        shift, found = minimize_quadratic(
            lambda step: (
                fill(step[None])[1][0] + TUNING.absorb_damping * observed(step, absorbed.mask)
            ),
            sweep,
            rest,
            abs(float(np.vdot(rest, grid))),
            TUNING.absorb_tolerance,
            float(np.vdot(grid, grid)),
            most=_MOST_STEPS,
        )
        shifts.append(observed(shift, absorbed.mask))
        converged = converged and found
    filled, residuals, solved = fill(values - np.stack(shifts))
    return filled, residuals, converged and solved
