"""Filling the holes of a grid: provisionally by its factors, and finally by the weights.

The final fill makes a stack's two-way residual rest on the observed cells alone. Each such function
returns the filled stack, its residuals, which are zero in the holes, and whether it succeeded.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from ..tuning import TUNING
from .decompositions import quick_svd
from .grids import Array, flatten, paired_products
from .projection import demean, two_way_residual
from .rank import generous_rank
from .regressions import minimize_quadratic, minimize_quadratics
from .two_way import TwoWayRegression

_MOST_ROUNDS = 6
_MOST_ITERATIONS = 200
_FEWEST_STEPS = 10

Residual = Callable[[Array], Array]


def complete(
    grid: Array, mask: Array, rounds: int | None = None, margin: float | None = None
) -> Array:
    """Refill the holes with additive effects plus shrunken factors, starting from their content.

    Each singular value s is shrunk to (s² − margin · s₀²)/s, with s₀ the first one left out, so
    that noise is neither extrapolated nor reinforced (regularised iterative PCA). The more holes
    there are, the more the fill feeds on itself, so the default margin is wider on a sparse grid.
    """
    density = mask.mean()
    margin = margin or TUNING.fill_margin * max(TUNING.dense_above / density, 1.0) ** 0.5
    rank = generous_rank(grid.shape)
    # A round closes only the observed share of the gap, so each step is longer; 2 would diverge.
    steps = min(1 / density, 1.9) * ~mask

    spectrum = None
    for _ in range(rounds or TUNING.fill_rounds):
        rest = demean(grid)
        spectrum = quick_svd(rest, rank + 1, spectrum)
        squares = spectrum.squares[:rank]
        kept = np.maximum(1 - margin * spectrum.squares[rank] / (squares + 1e-300), 0.0)
        rest -= spectrum.rebuild(kept * np.sqrt(squares))
        rest *= steps
        grid = np.subtract(grid, rest, out=rest)
    return grid


class RidgeFill:
    """The fill after which (I − LL′) Z (I − RR′) is zero in the holes.

    A `TwoWayRegression` finds it however the holes lie, but must first invert a matrix for each
    row. If the holes are scattered among long rows, a search over their values ends sooner. So that
    search is tried first, for as many steps as the inverses would cost.
    """

    def __init__(self, left: Array, right: Array, mask: Array, tolerance: float) -> None:
        self.left = left
        self.right = right
        self.mask = mask
        self.tolerance = tolerance

    def __call__(self, values: Array) -> tuple[Array, Array, bool]:
        # Both sides remove their first column whole, and a large level would swamp the tolerance.
        constant = np.outer(self.left[:, 0], self.right[:, 0])
        centred = np.multiply.outer(flatten(values) @ constant.ravel(), constant)
        np.subtract(values, centred, out=centred)
        rest = self._by_search(centred)
        solved = True
        if rest is None:
            rest, solved = self._regression(centred, self.tolerance, is_filled=True)

        residuals = np.multiply(rest, self.mask, out=centred)
        rest -= residuals
        return np.subtract(values, rest, out=rest), residuals, solved

    @cached_property
    def _regression(self) -> TwoWayRegression:
        return TwoWayRegression(self.left, self.right, self.mask)

    def _by_search(self, values: Array) -> Array | None:
        """Return each cell's value minus its prediction, or None if the steps run out."""
        short = min(self.left, self.right, key=len)
        rank = short.shape[1]
        ranks = self.left.shape[1] + self.right.shape[1]
        steps = int(rank**2 * (1 + 3 * rank / len(short)) / (2 * ranks * len(values)))
        if steps < _FEWEST_STEPS or "_regression" in vars(self):
            return None
        residual = partial(two_way_residual, left=self.left, right=self.right)
        holes = ~self.mask
        rest = residual(values)
        excess, solved = minimize_quadratics(
            lambda step: residual(step) * holes,
            lambda step: step,
            rest * holes,
            paired_products(rest, values),
            self.tolerance,
            paired_products(values, values),
            most=steps,
        )
        return np.where(holes, excess, rest - residual(excess)) if solved else None


def zero_residual(
    residual: Residual, symmetric: bool, mask: Array, values: Array
) -> tuple[Array, Array, bool]:
    """Return the stack with no residual in its holes, its residuals, and whether that succeeded.

    A fill that inflates the residuals has not: it solves a system that is nearly singular.
    """
    holes = np.flatnonzero(~mask)
    scratch = np.zeros((1, *mask.shape))

    def response(fill: Array) -> Array:
        scratch.reshape(-1)[holes] = fill
        return residual(scratch).take(holes)

    system = LinearOperator((len(holes),) * 2, response, dtype=float)
    solve = partial(gmres, restart=_MOST_ITERATIONS, maxiter=1)
    if symmetric:
        solve = partial(cg, maxiter=_MOST_ITERATIONS)
    filled = values.copy()
    residuals = residual(values)
    converged = True
    for grid, left in zip(filled, residuals, strict=True):
        rounding = 1e-13 * np.linalg.norm(grid) + 1e-300
        ceiling = TUNING.most_fill_growth * np.linalg.norm(left) + rounding
        for _ in range(_MOST_ROUNDS):  # a better fill shrinks the residual, and so the goal
            # What is left in the holes overstates the error of the other residuals.
            goal = 2.5 * TUNING.fill_tolerance * np.linalg.norm(left) + rounding
            gaps = left.take(holes)
            if np.linalg.norm(gaps) <= 2 * goal:
                break
            grid.reshape(-1)[holes] -= solve(system, gaps, rtol=0.0, atol=goal)[0]
            left[:] = residual(grid[None])[0]
        else:
            converged = False
        converged = converged and bool(np.linalg.norm(left) <= ceiling)
    return filled, residuals * mask, converged


def least_residual(
    residual: Residual, squared: Residual, mask: Array, values: Array
) -> tuple[Array, Array, bool]:
    """Return the stack with the smallest residuals, those, and whether the search converged.

    Under kernel weights a zero residual in the holes can take a huge fill. This minimises
    ‖RZ‖² + pull ‖Z − its additive fit‖² instead, where `squared` applies R′R.
    """

    def gradient(grid: Array) -> Array:
        centred = demean(grid)
        return squared(centred[None])[0] + TUNING.fill_pull * centred

    filled = values.copy()
    converged = True
    holes = ~mask
    for grid in filled:
        slope = gradient(grid)
        excess, solved = minimize_quadratic(
            lambda step: gradient(step) * holes,
            lambda step: step,
            slope * holes,
            float(np.vdot(grid, slope)),
            TUNING.fill_tolerance,
            float(np.vdot(grid, grid)),
        )
        grid -= excess
        converged = converged and solved
    return filled, residual(filled) * mask, converged
