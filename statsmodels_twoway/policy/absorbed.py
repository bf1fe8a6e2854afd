"""Absorbed effects and traits in a policy study, which only the untreated cells may teach."""

from __future__ import annotations

import numpy as np

from ..estimation.absorbed_fit import AbsorbedFit, free_terms, linked
from ..estimation.problem import Problem
from ..linalg.grids import Array, inverse, seen_cells
from .assignment import Assignment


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
    grid, basis = fit.made_up(), free_terms(fit.problem)
    mistakes = fit.effects(grid) - other.effects(grid)
    seen = other.identified() & seen_cells(fit.problem.data.mask, grid.shape)
    grams = np.einsum("it,tr,ts->irs", seen, basis, basis, optimize=True)
    own = np.einsum("irs,is->ir", inverse(grams, 1e-10), mistakes * seen @ basis)
    return bool(np.abs((mistakes - own @ basis.T) * seen).max() < 1e-6)


def _traits(problem: Problem) -> Array:
    """Return a column for each auxiliary variable after the second: its value by entity."""
    assert problem.auxiliary is not None
    count, mask = problem.data.shape[0], problem.data.mask
    return problem.auxiliary[2:, np.arange(count), 0 if mask is None else mask.argmax(axis=1)].T
