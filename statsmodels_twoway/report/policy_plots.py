"""Plots of treatment effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..panel.panel import Panel
from ..policy.cohorts import forecast_errors, placebo_errors
from ..policy.effect_tables import read_window
from .canvas import axes, label_ticks, side_by_side, text, whole_ticks, with_legend
from .comparison import Comparison
from .policy_rivals import RivalFit

_MOST_PATHS = 200


def plot_event_study(
    effects: Any, *, leads: int = 5, alpha: float = 0.05, ax: Any = None, **options: Any
) -> Any:
    """Plot the effects by time since adoption, with their intervals and their joint band.

    Parameters
    ----------
    effects : results of TwoWayTreatmentEffects, or the frame from their ``event_study()``
        A dict of those, or the table from ``compare_estimators(..., treatment=...)``, overlays
        several estimators.
    leads, alpha, **options
        As in ``event_study``. With ``by=`` the subgroups are overlaid.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> figure = report.plot_event_study(effects, window=(-4, 4))
    """

    def table_of(fit: Any) -> pd.DataFrame:
        if isinstance(fit, pd.DataFrame):
            return fit
        if isinstance(fit, RivalFit):  # another package's, which has no bins and no balance
            return _checked(fit).event_study(leads, alpha=alpha, window=options.get("window"))
        return _checked(fit).event_study(leads, alpha=alpha, **options)

    if isinstance(effects, Comparison):
        effects = {
            name: fit for name, fit in effects.results.items() if hasattr(fit, "event_study")
        }
    if isinstance(effects, Mapping):
        if not effects or options.get("by") is not None:
            raise ValueError(
                "Subgroups can be overlaid for one fit at a time. Plot each fit with by=."
                if effects
                else "None of these fits has an event study. Compare them with treatment=."
            )
        differs = " (no bins or balance)" if options.keys() - {"window"} else ""
        tables = {
            text(name) + differs * isinstance(fit, RivalFit): table_of(fit)
            for name, fit in effects.items()
        }
        ax = _overlay(axes(ax), tables)
    elif (table := table_of(effects)).index.nlevels > 1:
        groups = table.groupby(level=0, sort=False, observed=True)
        name = "" if table.index.names[0] is None else f"{text(table.index.names[0])} = "
        ax = _overlay(axes(ax), {name + text(group): rows.droplevel(0) for group, rows in groups})
    else:
        ax = _draw_study(axes(ax), table, "" if table is effects else f"{100 * (1 - alpha):g}% ")
    return _finish_study(ax, effects, "adoption")


def plot_exit_study(effects: Any, *, alpha: float = 0.05, ax: Any = None, **options: Any) -> Any:
    """Plot the effects that linger after a treatment ends, beside the ATT while it lasts.

    Parameters
    ----------
    effects : results of TwoWayTreatmentEffects, or the frame from their ``exit_study()``
    alpha, **options
        As in ``exit_study``.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> ended = twf.treatment_effects("y ~ x", data, treatment=data["law"] & (time < 17))
    >>> figure = report.plot_exit_study(ended.fit())
    """
    if isinstance(effects, pd.DataFrame):
        return _finish_study(_draw_study(axes(ax), effects, ""), effects, "exit")
    table = _checked(effects).exit_study(alpha=alpha, **options)
    ax = _draw_study(axes(ax), table, f"{100 * (1 - alpha):g}% ")
    effect = effects.params.iloc[0]
    upper = effects.conf_int(alpha).iloc[0, 1]
    ax.errorbar([-1], [effect], [upper - effect], fmt="s", ms=4, color="0.4", label="ATT")
    return _finish_study(ax, effects, "exit")


def _overlay(ax: Any, tables: dict[str, pd.DataFrame]) -> Any:
    for offset, (label, table) in zip(side_by_side(len(tables)), tables.items(), strict=True):
        margin = table["upper"] - table["estimate"]
        ax.errorbar(table.index + offset, table["estimate"], margin, fmt="o", ms=3, label=label)
    return ax


def _draw_study(ax: Any, table: pd.DataFrame, level: str) -> Any:
    for part, colour, name in (
        (table[table.index < 0], "0.4", "Before adoption" + ", held out" * ("n_cells" in table)),
        (table[table.index >= 0], "C0", f"Effect, with {level}interval"),
    ):
        if len(part) and "band_lower" in part:
            band = f"{level}simultaneous band".capitalize() if colour == "C0" else None
            height = part["band_upper"] - part["band_lower"]
            ax.bar(
                part.index, height, 1.0, part["band_lower"], alpha=0.15, label=band, color=colour
            )
        if len(part):
            margin = part["upper"] - part["estimate"]
            ax.errorbar(
                part.index, part["estimate"], margin, fmt="o", ms=4, label=name, color=colour
            )
    return ax


def _finish_study(ax: Any, effects: Any, event: str) -> Any:
    is_own = hasattr(effects, "exit_study")
    outcome = f" on {text(effects.model.endog_names)}" if is_own else ""
    ax.use_sticky_edges = False
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.axvline(-0.5, color="0.2", linestyle="--", linewidth=0.8, label=event.capitalize())
    ax.set(xlabel=f"Periods since {event}", ylabel=f"Effect{outcome}")
    whole_ticks(ax)
    return with_legend(ax)


def plot_counterfactual(
    effects: Any, entity: Any = None, *, window: tuple[int, int] | None = None, ax: Any = None
) -> Any:
    """Plot the treated entities' mean outcome beside its counterfactual.

    Time is the calendar if they adopt together. Otherwise it is the periods since adoption, and
    only the entities that are seen throughout the window are shown, so that the lines never change
    their composition. Before adoption the counterfactual is a fit, not a forecast: judge it by
    `plot_event_study`.

    Parameters
    ----------
    effects : results of TwoWayTreatmentEffects
    entity : label or list of labels, optional
        Show only these treated entities.
    window : (int, int), optional
        The first and the last event time. By default, the one that shows the most cells on both
        sides of adoption.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> figure = report.plot_counterfactual(effects)
    """
    panel = _checked(effects)._panel
    cells = effects._findings.parts.cells
    shown = cells.ever_treated
    if entity is not None:
        is_many = pd.api.types.is_list_like(entity) and not isinstance(entity, tuple)
        shown = shown & panel.labels(0).isin(entity if is_many else [entity])
        if not shown.any():
            raise ValueError(
                f"{entity!r} is not a treated entity. See effects.aggregate('entity')."
            )
    paths = np.array([panel.values[0], effects.counterfactual])
    count = shown.sum()
    weights = np.isfinite(paths[1]) * (1.0 if panel.weights is None else panel.weights)
    starts = cells.treated[shown].argmax(axis=1)
    cohorts = np.unique(effects._cohorts.numbers[shown])
    ax = axes(ax)
    if window is None and len(cohorts) == 1 and (cohorts[0] >= 0 or np.ptp(starts) == 0):
        sums = np.nansum((paths * weights)[:, shown], axis=1)
        weights = weights[shown].sum(axis=0)
        means = sums / np.where(weights > 0, weights, np.nan)
        places, start = _calendar_axis(ax, panel, starts.min())
    else:
        places, shown = _balanced_window(np.where(shown[:, None], cells.event_time, np.nan), window)
        inside = shown[:, None] & np.isin(cells.event_time, places)
        start = -0.5
        weights = weights[inside].reshape(shown.sum(), -1).mean(axis=1)
        means = np.average(paths[:, inside].reshape(2, shown.sum(), -1), axis=1, weights=weights)
        ax.set_xlabel("Periods since adoption")
        whole_ticks(ax)
    ax.plot(places, means[0], "-", label="Observed")
    ax.plot(places, means[1], "--", label="Without treatment")
    ax.axvline(start, color="0.2", linestyle=":", linewidth=1, label="Adoption")
    ax.set_ylabel(text(effects.model.endog_names))
    return with_legend(
        ax, f"Mean of {shown.sum()} of {count} treated entities" if count > 1 else ""
    )


def _balanced_window(event_time: Array, window: Any) -> tuple[Array, Array]:
    """Return the event times of a window, and flags for the entities that are seen in them all."""
    times = np.unique(event_time[np.isfinite(event_time)])
    rows, columns = np.nonzero(np.isfinite(event_time))
    seen = np.zeros((len(event_time), len(times)), dtype=bool)
    seen[rows, np.searchsorted(times, event_time[rows, columns])] = True
    if window is None:
        # Each entity's unbroken run of periods on either side of adoption.
        before = seen[:, times < 0][:, ::-1].cumprod(axis=1)
        after = seen[:, times >= 0].cumprod(axis=1)
        sizes = np.outer(*(np.arange(1, side.shape[1] + 1) for side in (before, after)))
        # Entities count twice as much as periods, since a path of a few is not the average's.
        scores = (before.T @ after) ** 2 * sizes
        leads, lags = np.unravel_index(scores.argmax(), scores.shape) if scores.size else (0, 0)
        places = np.arange(len(times)) - before.shape[1]
        inside = (places >= -1 - leads) & (places <= lags)
    else:
        bounds = read_window(0, window, False, None)
        inside = (times >= bounds.first) & (times <= bounds.last)
    complete = seen[:, inside].all(axis=1)
    if not (inside.any() and complete.any()):
        raise ValueError(
            "No treated entity with a known date of adoption is seen throughout that window. "
            "Choose a narrower one, or plot one entity."
        )
    return times[inside], np.asarray(complete)


def plot_placebos(effects: Any, cohort: Any = None, *, ax: Any = None) -> Any:
    """Plot a cohort's mean effect among the errors of the donors, had they been treated with it.

    Before adoption each line is the error of forecasting a period from the rest of the history.
    A mean over many treated entities varies less than single donors do; ``placebo_test()`` allows
    for that.

    Parameters
    ----------
    effects : results of TwoWayTreatmentEffects
    cohort : label, optional
        By default, the one with the most treated cells.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> figure = report.plot_placebos(effects, cohort=14)
    """
    averager = _checked(effects)._averager
    cohorts = effects._cohorts
    fit = averager.fit
    imputer = averager.fit.imputer
    largest = max(cohorts.members, key=lambda members: fit.cells.treated[members].sum())
    members = largest if cohort is None else cohorts.named(cohort)
    treated = fit.cells.treated[members]
    untreated = fit.cells.untreated[members]
    own = forecast_errors(
        imputer.forecast.covariance, imputer.residuals(fit.grid)[members], untreated
    )
    own = pd.DataFrame(np.where(treated, fit.gaps[0][members], np.where(untreated, own, np.nan)))
    errors = placebo_errors(averager, members)
    errors = errors[np.isfinite(errors).any(axis=1)]
    drawn = errors[:: len(errors) // _MOST_PATHS + 1]

    ax = axes(ax)
    places, start = _calendar_axis(ax, effects._panel, treated.argmax(axis=1).min())
    lines = ax.plot(places, drawn.T, color="0.6", linewidth=0.6, alpha=0.6)
    for line in lines[:1]:
        line.set_label(f"{len(drawn)} of " * (len(drawn) < len(errors)) + f"{len(errors)} donors")
    name = (
        f"Mean of {len(own)} treated"
        if len(own) > 1
        else text(effects._panel.labels(0)[members][0])
    )
    ax.plot(places, own.mean(), color="C3", linewidth=2, label=name)
    ax.axvline(start, color="0.2", linestyle=":", linewidth=1, label="Adoption")
    ax.set_ylabel(f"{text(effects.model.endog_names)}, less its forecast")
    return with_legend(ax)


def plot_honest_bounds(effects: Any, *, ax: Any = None, **options: Any) -> Any:
    """Plot the interval for the ATT against the violation that it allows.

    Parameters
    ----------
    effects : results of TwoWayTreatmentEffects, or the frame from their ``honest_bounds()``
    ax : matplotlib Axes, optional
    **options
        As in ``honest_bounds``.

    Examples
    --------
    >>> figure = report.plot_honest_bounds(effects, m=[0, 0.25, 0.5])
    """
    is_table = isinstance(effects, pd.DataFrame)
    table = effects if is_table else _checked(effects).honest_bounds(**options)
    ax = axes(ax)
    centres = (table["lower"] + table["upper"]) / 2
    ax.errorbar(
        table.index, centres, table["upper"] - centres, fmt="none", capsize=5, label="Interval"
    )
    ax.axhline(0, color="0.2", linewidth=0.8)
    if (breakdown := table.attrs.get("breakdown", np.inf)) <= table.index.max():
        label = f"Holds zero from M = {breakdown:.2f}"
        ax.axvline(breakdown, color="C3", linestyle="--", linewidth=1, label=label)
    ax.set(xlabel="M: violation after adoption, relative to the largest before", ylabel="ATT")
    return with_legend(ax)


def _calendar_axis(ax: Any, panel: Panel, first_treated: int) -> tuple[Array, float]:
    """Label the periods; return their places, and that of the eve of the first treated one."""
    periods = panel.labels(1)
    steps = panel.problem.steps
    ax.set_xlabel(text(periods.name))
    start = steps[first_treated] - 0.5
    if periods.dtype.kind in "iuf" and np.ptp(np.diff(periods) / np.diff(steps)) < 1e-9:
        whole_ticks(ax)
        return periods.to_numpy(float), float(np.interp(start, steps, periods))
    label_ticks(ax.xaxis, periods, steps)
    return steps, start


def _checked(effects: Any) -> Any:
    if not hasattr(effects, "event_study"):
        raise TypeError("This plot takes the results of twf.treatment_effects(...).fit().")
    return effects
