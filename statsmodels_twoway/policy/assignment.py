"""Which cells are treated, which can teach the untreated outcome, and which can be imputed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.grids import Array, inverse, seen_cells
from ..moment.absorbed_fit import AbsorbedFit, free_terms, linked
from ..moment.data import Problem
from ..results.saving import saveable
from ..tuning import POLICY


@saveable
@dataclass(frozen=True)
class TreatmentSettings:
    """The options of a policy study.

    Attributes
    ----------
    rank : int or None
        The number of factors, or None for nonparametric heterogeneity.
    anticipation, carryover : int and float
        The periods to set aside before adoption, and after each exit; the latter may be infinite.
    """

    rank: int | None
    anticipation: int = 0
    carryover: float = 0
    family: str = "gaussian"


@dataclass(frozen=True)
class Assignment:
    """Each cell's part in a policy study, as grids of shape (N, T).

    Attributes
    ----------
    untreated, treated : ndarray of bool
        An observed cell that is neither lies just before adoption or just after an exit.
    event_time : ndarray
        The periods since the entity's first treatment; NaN if there is none, or it is undated.
    exit_time : ndarray
        In an untreated cell after a treated one, the periods since the first such; else NaN.
    """

    untreated: Array
    treated: Array
    event_time: Array
    exit_time: Array

    @classmethod
    def of(cls, problem: Problem, settings: TreatmentSettings) -> Assignment:
        """Read them from the problem's first three auxiliary variables."""
        assert problem.auxiliary is not None
        mask = seen_cells(problem.data.mask, problem.data.shape)
        treated = problem.auxiliary[0] > 0
        event_time = np.where(mask, problem.auxiliary[1], np.nan)
        exit_time = np.where(mask & ~treated, problem.auxiliary[2], np.nan)
        anticipating = (
            _until_adoption(treated, mask, event_time, problem.steps) <= settings.anticipation
        )
        untreated = mask & ~treated & ~anticipating & ~(exit_time < settings.carryover)
        return cls(untreated, treated, event_time, exit_time)

    @property
    def ever_treated(self) -> Array:
        return np.asarray(self.treated.any(axis=1))

    @property
    def anticipating(self) -> Array:
        return (self.event_time < 0) & ~self.untreated & ~self.treated

    @property
    def history(self) -> Array:
        """The untreated cells of the treated entities, before a known date of adoption."""
        return self.untreated & (self.event_time < 0) & self.ever_treated[:, None]

    def groups(self) -> Array:
        """Number the treated entities from 1, in a few groups that adopt close together."""
        groups = np.zeros(len(self.treated), dtype=int)
        ever = self.ever_treated
        starts, cohorts = np.unique(self.treated[ever].argmax(axis=1), return_inverse=True)
        groups[ever] = 1 + cohorts * min(len(starts), POLICY.most_groups) // len(starts)
        return groups


def _until_adoption(treated: Array, seen: Array, event_time: Array, steps: Array) -> Array:
    """Return the periods from each earlier cell to adoption; NaN if it is not before one.

    Where the date is unknown, it is taken to be the earliest possible.
    """
    before = seen & ~np.logical_or.accumulate(treated, axis=1) & treated.any(axis=1, keepdims=True)
    eve = np.where(before, steps, -np.inf).max(axis=1, keepdims=True)
    undated = np.where(before, eve + 1 - steps, np.nan)
    return np.where(np.isnan(event_time), undated, np.where(event_time < 0, -event_time, np.nan))


def least_untreated(rank: int | None, trend: int) -> tuple[int, int]:
    """Return the untreated cells that an entity, and a period, needs; None is nonparametric."""
    if rank is None:
        return 1 + trend, POLICY.least_donors
    return (rank + 2 + trend, rank + 2) if rank else (1 + trend, 1)


def supported(untreated: Array, least: tuple[int, int]) -> tuple[Array, Array]:
    """Flag the entities and the periods that have at least so many untreated cells."""
    entities = np.ones(len(untreated), bool)
    periods = np.ones(untreated.shape[1], bool)
    while True:
        kept = untreated & entities[:, None] & periods
        rows = kept.sum(axis=1) >= least[0]
        columns = kept.sum(axis=0) >= least[1]
        if (rows == entities).all() and (columns == periods).all():
            return entities, periods
        entities = rows
        periods = columns


def has_shared_effects(problem: Problem) -> bool:
    """Say whether entities share effects beyond the periods': absorbed levels, or traits."""
    return bool(_traits(problem).size or (problem.absorbed and problem.absorbed.groups))


def fit_on(problem: Problem, seen: Array) -> AbsorbedFit:
    """Fit the additive and absorbed effects, and the traits by period, on the `seen` cells."""
    return AbsorbedFit(problem, seen, _traits(problem))


def shared_effects(problem: Problem, cells: Assignment, rank: int | None) -> AbsorbedFit | None:
    """Fit them on the never treated if those suffice, unless effects are additive.

    A treated entity's factors would otherwise enter its group's effects before adoption, and not
    after it.
    """
    if not has_shared_effects(problem):
        return None
    everyone = fit_on(problem, cells.untreated)
    if rank == 0:
        return everyone
    never = fit_on(problem, cells.untreated & ~cells.ever_treated[:, None])
    return never if _identifies_as_much(never, everyone) else everyone


def net_of_absorbed(values: Array, absorbed: AbsorbedFit | None) -> Array:
    """Remove the shared effects from each grid."""
    return values if absorbed is None else values - [absorbed.effects(grid) for grid in values]


def identified(problem: Problem, cells: Assignment) -> Array:
    """Flag the cells whose untreated outcome the untreated cells identify."""
    if problem.absorbed is None and not has_shared_effects(problem):
        return linked(cells.untreated)
    return fit_on(problem, cells.untreated).identified()


def _identifies_as_much(fit: AbsorbedFit, other: AbsorbedFit) -> bool:
    """Say whether one fit's cells identify every effect that the `other` fit's cells do."""
    grid = fit.made_up()
    basis = free_terms(fit.problem)
    mistakes = fit.effects(grid) - other.effects(grid)
    seen = other.identified() & seen_cells(fit.problem.data.mask, grid.shape)
    grams = np.einsum("it,tr,ts->irs", seen, basis, basis, optimize=True)
    own = np.einsum("irs,is->ir", inverse(grams, 1e-10), mistakes * seen @ basis)
    return bool(np.abs((mistakes - own @ basis.T) * seen).max() < 1e-6)


def _traits(problem: Problem) -> Array:
    """Return a column for each auxiliary variable after the third: its value by entity."""
    assert problem.auxiliary is not None
    count = problem.data.shape[0]
    mask = problem.data.mask
    return problem.auxiliary[3:, np.arange(count), 0 if mask is None else mask.argmax(axis=1)].T
