"""The rows and the covariates that a policy study can use."""

from __future__ import annotations

import numpy as np

from ..estimation.absorbed_fit import linked
from ..exceptions import DroppedDataWarning
from ..linalg.grids import Array, cross_products
from ..linalg.regressions import number_rows
from ..messages import counted, number_of, warn
from ..panel import checks
from ..panel.panel import Panel
from .absorbed import fit_on, has_shared_effects, identified
from .assignment import Assignment, TreatmentSettings, least_untreated, supported
from .estimator import untreated_part

SMALLEST = 2  # entities, and periods
MOST_PERIODS, MOST_ENTRIES = 3000, 500_000_000


def with_imputable_cells(panel: Panel, settings: TreatmentSettings) -> Panel:
    """Drop the rows whose untreated outcome cannot be learnt, and say so."""
    cells = Assignment.of(panel.problem, settings)
    if not cells.treated.any():
        raise ValueError("The treatment is 0 in every row that is used. Check it, and subset.")
    _check_size(cells.untreated)
    least = least_untreated(settings.rank, panel.sample.trend)
    entities, periods = supported(cells.untreated, least)
    if entities.all() and periods.all():
        kept = cells.untreated | identified(panel.problem, cells)
        cause = (
            "No chain of untreated cells links the entity to the period"
            + ", given the absorbed effects, trends and traits" * _has_more_effects(panel)
            + ", so nothing tells the effect from what the untreated would have done."
        )
        lost = np.flatnonzero(~kept.take(panel.rows.index.cells))
        dropped = f"{number_of(len(lost), 'treated cell')}: {panel.rows.index.describe(lost)}"
    else:
        kept = np.outer(entities, periods)
        cause = f"An entity needs at least {least[0]}, and a period at least {least[1]}."
        dropped = (
            f"{counted(panel.labels(0)[~entities], panel.labels(1)[~periods])}, holding "
            f"{number_of((cells.treated & ~kept).sum(), 'treated cell')}, with too few "
            "untreated cells"
        )
    if not (cells.treated & kept).any():
        raise ValueError(_nothing_to_impute(cells, settings, cause))
    if (flags := kept.take(panel.rows.index.cells)).all():
        return panel
    table = panel.to_table()
    table.keep_rows(flags)
    table.notes.append(warn(f"Dropped {dropped}. {cause}", DroppedDataWarning))
    return with_imputable_cells(Panel.of(table, "twoway", True, SMALLEST), settings)


def _check_size(untreated: Array) -> None:
    """Refuse a study whose matrices over time would not fit into memory."""
    if untreated.shape[1] > MOST_PERIODS:
        raise ValueError(
            f"A policy study may have {MOST_PERIODS:,} periods, not {untreated.shape[1]:,}: its "
            "memory grows with their square, and its time with their cube. Average them into "
            "longer ones, or keep those around the adoptions with subset=."
        )
    entries = int(((~untreated[number_rows(untreated)[0]]).sum(axis=1) ** 2).sum())
    if entries > MOST_ENTRIES:
        raise ValueError(
            "A policy study keeps a matrix over the missing and treated periods of each distinct "
            f"pattern of them. Here those have {entries:,} entries, and the limit is "
            f"{MOST_ENTRIES:,}. Average the periods into longer ones, or keep fewer with subset=."
        )


def _nothing_to_impute(cells: Assignment, settings: TreatmentSettings, cause: str) -> str:
    if not (cells.untreated & cells.ever_treated[:, None]).any():
        fix = "It must be 1 only from adoption on, as treated * post is."
        if np.isfinite(cells.exit_time).any() or cells.anticipating.any():
            fix = "Lower anticipation or carryover, which set the rest aside."
        return (
            "No treated entity has an untreated period: each is always treated, so its effect "
            f"cannot be told from its level. {fix}"
        )
    fix = "Add entities that are untreated both before and after an adoption."
    if settings.rank != 0 and (cells.treated & linked(cells.untreated)).any():
        fix = "With so few, pass heterogeneity='additive', which needs one in each period."
    return f"Too few untreated cells to impute any treated one. {cause} {fix}"


def with_usable_covariates(panel: Panel, settings: TreatmentSettings, drop: bool) -> Panel:
    """Refuse, or `drop`, the covariates that the effects explain among the untreated cells."""
    if not panel.sample.regressors:
        return panel
    table, within = panel.to_table(), _within_untreated(panel, settings)
    where = ", as far as the untreated cells show (it must vary among the untreated)"
    gram = cross_products(within)
    if (deviations := panel.within_cells) is not None:
        gram += deviations.weighted(Assignment.of(panel.problem, settings).untreated).gram[1:, 1:]
    usable = checks.usable_variables(table, gram, drop, where)
    if usable.all():
        return panel
    table.keep_variables(usable)
    return Panel.of(table, "twoway", drop, SMALLEST)


def _within_untreated(panel: Panel, settings: TreatmentSettings) -> Array:
    problem = panel.problem
    cells = Assignment.of(problem, settings)
    if has_shared_effects(problem):
        fit = fit_on(problem, cells.untreated)
        return np.array([fit.residuals(grid) for grid in problem.data.x]) * cells.untreated
    controls = untreated_part(problem, problem.data.values, cells)
    return controls.within(controls.data.x) * cells.untreated


def _has_more_effects(panel: Panel) -> bool:
    return panel.absorbed is not None or bool(panel.sample.traits)
