"""One pass of the orthogonal routine: residualise every variable, and update β."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..factors.completion import complete
from ..linalg.grids import Array, combine, cross_products, residual
from ..linalg.threads import parallel_map
from ..tuning import TUNING
from .data import PanelArrays
from .dynamics import correct_for_lags
from .joint import joint_fill
from .problem import Problem
from .residuals import Fill, Transform, TwoWayResidual

Refresh = int | bool | None  # a number of further passes, or True to repeat until β settles


@dataclass(frozen=True)
class Pass:
    """What the routine knows after some passes.

    Attributes
    ----------
    data : PanelArrays
        What the next proxies are to see: the variables, with a provisional fill in any holes.
    mix : ndarray
        The combinations of the variables, a row each, whose holes are filled. A provisional fill
        is not linear, so it matters which they are.
    filled, residuals : ndarray
        The variables as the last weights filled them, and their two-way residuals.
    transform : Transform or None
        Those weights.
    params : ndarray or None
        The latest β.
    settled : bool
        Whether β has stopped changing.
    """

    data: PanelArrays
    mix: Array
    filled: Array
    residuals: Array
    transform: Transform | None = None
    params: Array | None = None
    count: int = 0
    converged: bool = True
    settled: bool = False

    @classmethod
    def before_any(cls, problem: Problem, mix: Array | None = None) -> Pass:
        """Return the state in which the routine starts; by default nothing is mixed."""
        data = problem.net_of_absorbed
        mix = np.eye(len(data.stack)) if mix is None else mix
        return cls(completed(data, mix), mix, data.stack, data.stack)


def completed(data: PanelArrays, mix: Array) -> PanelArrays:
    """Return the panel with the holes of each combination filled from its own factor structure."""
    if data.mask is None:
        return data
    grids = parallel_map(partial(complete, mask=data.mask), combine(mix, data.stack))
    return data.with_stack(combine(np.linalg.inv(mix), np.stack(grids)))


def is_provisional(problem: Problem) -> bool:
    """Say whether the first proxies rest on a provisional fit of holes or of absorbed effects."""
    absorbed = problem.absorbed
    return problem.data.mask is not None or not (absorbed is None or absorbed.is_one_sided)


def count_passes(problem: Problem, refresh: Refresh) -> int:
    """Return the most passes to make. After a provisional fit there are at least two."""
    if refresh is True:
        return 1 + TUNING.most_refreshes
    return 1 + max(int(refresh or 0), is_provisional(problem))


def residualize(problem: Problem, weights: TwoWayResidual, previous: Pass) -> Pass:
    """Apply Z ↦ (I − W₁) Z (I − W₂)′ to every variable. It is always the original data."""
    done = replace(previous, transform=weights, count=previous.count + 1)
    if not is_provisional(problem):
        return replace(done, residuals=weights(previous.filled))
    data = previous.data
    fill = joint_fill(weights, data.mask, problem.absorbed)
    filled, residuals, solved = _fill_combinations(fill, previous)
    # A fill that extrapolates far, or is built on its own past errors, would mislead the proxies.
    # So they get only the first, and on a sparse grid none.
    if data.mask is None or (previous.count == 0 and data.density >= TUNING.sparse_below):
        data = data.with_stack(filled)
    converged = previous.converged and solved
    return replace(done, data=data, filled=filled, residuals=residuals, converged=converged)


def update_slopes(problem: Problem, done: Pass, corrects_lags: bool) -> Pass:
    """Estimate β from the residuals of a pass, for the proxies of the next."""
    assert done.transform is not None
    gram = cross_products(done.residuals)
    params = done.data.solve(gram)
    if corrects_lags:
        root = done.transform.sides[1].square_root()
        params = correct_for_lags(problem, done.residuals, gram, root)[0]
    if done.params is not None:
        change, among = params - done.params, slice(1, 1 + len(params))
        variance = np.mean(residual(done.residuals, params) ** 2)
        allowed = TUNING.refresh_tolerance**2 * variance + 1e-22 * gram[0, 0]
        if change @ gram[among, among] @ change <= allowed:
            return replace(done, params=params, settled=True)
    # Another pass follows, so this one's weights and residuals can be freed.
    return replace(done, params=params, settled=False, transform=None, residuals=done.filled)


def _fill_combinations(fill: Fill, previous: Pass) -> tuple[Array, Array, bool]:
    """Fill Y − Xβ in place of Y, so that the tolerance is relative to the errors, not to Xβ."""
    mix = previous.mix.copy()
    if previous.params is not None:
        mix[0, 1 : 1 + len(previous.params)] = -previous.params
    filled, residuals, converged = fill(combine(mix, previous.filled))
    back = np.linalg.inv(mix)
    return combine(back, filled), combine(back, residuals), converged
