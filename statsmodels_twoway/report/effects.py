"""Plots of treatment effects."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..treatment.estimator import adoption_steps, split_cells
from .canvas import axes, label_ticks, text


def plot_event_study(effects: Any, *, leads: int = 5, alpha: float = 0.05, ax: Any = None) -> Any:
    """Plot the effects by time since adoption, with their intervals and their joint band.

    Parameters
    ----------
    effects : results of TwoWayTreatmentEffects, or the frame from their ``event_study()``
    leads, alpha
        As in ``event_study``.
    ax : matplotlib Axes, optional
    """
    is_table = isinstance(effects, pd.DataFrame)
    table = effects if is_table else _checked(effects).event_study(leads, alpha=alpha)
    ax, level = axes(ax), "" if is_table else f"{100 * (1 - alpha):g}% "
    for part, colour, name in (
        (table[table.index < 0], "0.4", "Before adoption, held out"),
        (table[table.index >= 0], "C0", f"Effect, with {level}interval"),
    ):
        if len(part):
            band = f"{level}simultaneous band".capitalize() if colour == "C0" else None
            ax.bar(
                part.index,
                part["band_upper"] - part["band_lower"],
                1.0,
                part["band_lower"],
                color=colour,
                alpha=0.15,
                linewidth=0,
                label=band,
            )
            margin = part["upper"] - part["estimate"]
            ax.errorbar(
                part.index,
                part["estimate"],
                margin,
                fmt="o",
                color=colour,
                markersize=4,
                label=name,
            )
    ax.use_sticky_edges = False
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.axvline(-0.5, color="0.2", linestyle="--", linewidth=0.8, label="Adoption")
    outcome = "" if is_table else f" on {text(effects.model.endog_names)}"
    ax.set(xlabel="Periods since adoption", ylabel=f"Effect{outcome}")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax.figure


def plot_counterfactual(effects: Any, entity: Any = None, *, ax: Any = None) -> Any:
    """Plot the treated entities' mean outcome beside its counterfactual.

    Time is the calendar if they adopt together, and else the periods since adoption. Before
    adoption the counterfactual is a fit, not a forecast: judge it by `plot_event_study`.

    Parameters
    ----------
    effects : results of TwoWayTreatmentEffects
    entity : label or list of labels, optional
        Show only these treated entities.
    ax : matplotlib Axes, optional
    """
    panel = _checked(effects)._panel
    problem, index = panel.problem, panel.rows.index
    adoption, shown = adoption_steps(problem), split_cells(problem)[1].any(axis=1)
    if entity is not None:
        shown &= index.entities.isin(entity if isinstance(entity, list) else [entity])
        if not shown.any():
            raise ValueError(
                f"{entity!r} is not a treated entity. See effects.aggregate('entity')."
            )
    together = np.ptp(adoption[shown]) == 0
    rows = shown.take(index.entity)
    times = problem.steps[index.period] - (0 if together else adoption[index.entity])
    weights = np.ones(len(rows)) if panel.weights is None else panel.weights.take(index.cells)
    grids = {"Observed": panel.values[0], "Without treatment": effects.counterfactual.to_numpy()}
    columns = {name: grid.take(index.cells) * weights for name, grid in grids.items()}
    sums = pd.DataFrame(columns | {"weight": weights})[rows].groupby(times[rows]).sum()

    ax, places, start = axes(ax), sums.index.to_numpy(), adoption[shown][0] if together else 0
    in_years = (
        together
        and index.periods.dtype.kind in "iuf"
        and np.ptp(np.diff(index.periods) / np.diff(problem.steps)) < 1e-9
    )
    if in_years:
        places, start = (np.interp(v, problem.steps, index.periods) for v in (places, start - 0.5))
    for name, style in zip(grids, ("-", "--"), strict=True):
        ax.plot(places, sums[name] / sums["weight"], style, label=name)
    ax.axvline(
        start if in_years else start - 0.5,
        color="0.2",
        linestyle=":",
        linewidth=1,
        label="Adoption",
    )
    ax.xaxis.get_major_locator().set_params(integer=True)
    if together and not in_years:
        label_ticks(ax.xaxis, index.periods, problem.steps)
    xlabel = text(index.periods.name) if together else "Periods since adoption"
    ax.set(xlabel=xlabel, ylabel=text(effects.model.endog_names))
    ax.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    return ax.figure


def _checked(effects: Any) -> Any:
    if not hasattr(effects, "event_study"):
        raise TypeError("This plot takes the results of twf.treatment_effects(...).fit().")
    return effects
