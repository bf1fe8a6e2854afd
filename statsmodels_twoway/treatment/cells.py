"""Which cells are treated, which can teach the untreated outcome, and which can be imputed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..estimation.problem import Problem
from ..linalg.grids import Array, with_constant
from ..tuning import POLICY


@dataclass(frozen=True)
class Cells:
    """A policy study's cells, as grids of shape (N, T).

    Attributes
    ----------
    untreated, treated : ndarray of bool
        An observed cell that is neither lies just before adoption, and may anticipate it.
    event_time : ndarray
        The periods since the entity's first treatment; NaN if there is none, or it is undated.
    """

    untreated: Array
    treated: Array
    event_time: Array

    @classmethod
    def of(cls, problem: Problem, anticipation: int = 0) -> Cells:
        """Read them from the problem's first two auxiliary variables."""
        assert problem.auxiliary is not None
        mask = np.ones(problem.data.shape, bool) if problem.data.mask is None else problem.data.mask
        treated, event_time = problem.auxiliary[0] > 0, np.where(mask, problem.auxiliary[1], np.nan)
        anticipating = (event_time >= -anticipation) & (event_time < 0)
        return cls(mask & ~treated & ~anticipating, treated, event_time)

    @property
    def ever_treated(self) -> Array:
        return np.asarray(self.treated.any(axis=1))

    @property
    def anticipating(self) -> Array:
        return (self.event_time < 0) & ~self.untreated & ~self.treated

    def groups(self) -> Array:
        """Number the treated entities from 1, in a few groups that adopt close together."""
        groups, ever = np.zeros(len(self.treated), dtype=int), self.ever_treated
        starts, cohorts = np.unique(self.treated[ever].argmax(axis=1), return_inverse=True)
        groups[ever] = 1 + cohorts * min(len(starts), POLICY.most_groups) // len(starts)
        return groups


def free_terms(problem: Problem) -> Array:
    """Return the functions of time on which each entity has its own coefficients."""
    trends = (
        np.empty((len(problem.steps), 0)) if problem.absorbed is None else problem.absorbed.trends
    )
    return with_constant(trends)


def least_untreated(rank: int | None, trend: int) -> tuple[int, int]:
    """Return the untreated cells that an entity, and a period, needs; None is nonparametric."""
    if rank is None:
        return 1 + trend, POLICY.least_donors
    return (rank + 2 + trend, rank + 2) if rank else (1 + trend, 1)


def supported(untreated: Array, least: tuple[int, int]) -> tuple[Array, Array]:
    """Flag the entities and the periods that have at least so many untreated cells."""
    entities, periods = np.ones(len(untreated), bool), np.ones(untreated.shape[1], bool)
    while True:
        kept = untreated & entities[:, None] & periods
        rows, columns = kept.sum(axis=1) >= least[0], kept.sum(axis=0) >= least[1]
        if (rows == entities).all() and (columns == periods).all():
            return entities, periods
        entities, periods = rows, columns


def linked(untreated: Array) -> Array:
    """Flag the cells whose entity and period are joined by a chain of untreated cells.

    Only there is the sum of an entity's and a period's effect identified (Borusyak, Jaravel and
    Spiess 2024).
    """
    together = sparse.csr_array(1.0 * untreated.T @ untreated)
    parts = connected_components(together, directed=False)[1]
    return parts[untreated.argmax(axis=1), None] == parts


def held_out(problem: Problem, cells: Cells, leads: float, least: int) -> Problem:
    """Pretend that each treatment began up to `leads` periods early, and hide what came after.

    An entity keeps at least as much history as it gives up, and at least `least` periods.
    """
    assert problem.auxiliary is not None
    before = cells.untreated & (cells.event_time < 0) & cells.ever_treated[:, None]
    kept = np.maximum((before.sum(axis=1, keepdims=True) + 1) // 2, least)
    pretended = before & (cells.event_time >= -leads) & (before.cumsum(axis=1) > kept)
    mask = cells.untreated & ~(cells.event_time >= 0)
    return replace(
        problem,
        data=replace(problem.data, values=problem.data.values * mask, mask=mask),
        weights=None if problem.weights is None else problem.weights * mask,
        absorbed=problem.absorbed and replace(problem.absorbed, mask=mask),
        auxiliary=np.concatenate([1.0 * pretended[None], problem.auxiliary[1:]]),
    )
