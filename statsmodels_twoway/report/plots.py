"""Plots. Each takes an optional ``ax`` and returns the figure; they need matplotlib."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.spatial.distance import cdist

from ..covariance.matrices import critical_value
from ..exceptions import TwoWayWarning
from ..linalg.decompositions import leading_svd
from ..linalg.grids import observed
from ..linalg.projection import demean
from ..linalg.rank import noise_singular_value
from ..messages import check_alpha, check_choice, check_keywords, muted
from .canvas import axes, label_ticks, side_by_side, text, whole_ticks, with_legend
from .columns import interval
from .comparison import Comparison, compare

_CHANGES = {"pulse": "a pulse", "lasting": "a lasting change", "shock": "a shock"}


def plot_coefficients(
    results: Any,
    regressors: Any = None,
    *,
    keep: Any = None,
    drop: Any = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot coefficients with their intervals.

    Parameters
    ----------
    results : results, Comparison, dict or list
        One fit, or several as `compare` takes them or returns them.
    regressors : str or list of str, optional
        Exact names; by default, all but an intercept.
    keep, drop, labels
        As in `compare`. By default, those of the `Comparison`.
    alpha : float, default 0.05
        One minus the coverage of the intervals.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> figure = report.plot_coefficients(results)
    """
    is_single = not isinstance(results, Comparison | Mapping | list | tuple)
    table = (
        results if isinstance(results, Comparison) else compare([results] if is_single else results)
    )
    for name in [] if regressors is None else np.ravel(regressors).tolist():
        check_choice("regressor", name, list(table._terms))
    given = {"keep": keep if regressors is None else regressors, "drop": drop, "labels": labels}
    layout = replace(
        table._layout, **{key: value for key, value in given.items() if value is not None}
    )
    names = layout.select(table._terms)
    if layout.keep is None:
        names = [name for name in names if name not in ("Intercept", "const")]

    count = len(table.results)
    ax = axes(ax, height=1 + len(names) * (0.14 + 0.07 * count))
    for offset, (title, fit) in zip(side_by_side(count), table.results.items(), strict=True):
        params = table._columns[title].params
        margins = pd.Series(np.ptp(np.asarray(interval(fit, alpha)), axis=1) / 2, params.index)
        estimates = params.reindex(names)
        heights = np.arange(len(names)) + offset
        ax.errorbar(
            estimates, heights, xerr=margins.reindex(names), fmt="o", capsize=3, label=text(title)
        )
    label_ticks(ax.yaxis, [layout.label(name) for name in names], shorten=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(f"Coefficient, with {100 * (1 - alpha):g}% interval")
    # Long names and the legend narrow the axes, so the figures on it must be few and short.
    ax.locator_params(axis="x", nbins=3)
    ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    ax.grid(axis="x", alpha=0.3)
    return ax.figure if is_single else with_legend(ax, columns=min(count, 2))


def plot_singular_values(results: Any, *, count: int = 25, ax: Any = None) -> Any:
    """Plot the singular values of Y − Xβ̂ before and after removing ĝ, with the noise edge.

    "Before" is net of additive effects. The edge is the largest singular value that independent
    noise of the residuals' size would have.

    Examples
    --------
    >>> figure = report.plot_singular_values(results, count=10)
    """
    cells = results._cells
    panel = results._panel
    cell_weights = None if panel.mask is None else panel.mask.astype(float)
    before = observed(
        demean(np.nan_to_num(cells.effects) + cells.resid, "twoway", cell_weights), panel.mask
    )
    count = min(count, min(before.shape) - 1)
    ax = axes(ax)
    for grid, label in ((before, "Net of additive effects"), (cells.resid, "Residuals")):
        values = np.sqrt(leading_svd(grid, count).squares[:count])
        values = np.where(values > 1e-6 * values[0], values, np.nan)
        ax.plot(np.arange(1, count + 1), values, "o-", markersize=4, label=label)
    edge = noise_singular_value(cells.resid, results.effective_df)
    ax.axhline(edge, color="0.3", linestyle="--", label="Noise edge of the residuals")
    ax.set(xlabel="Rank", ylabel="Singular value", yscale="log")
    whole_ticks(ax)
    ax.legend(frameon=False)
    return ax.figure


def plot_heterogeneity(results: Any, *, additive: bool = False, ax: Any = None) -> Any:
    """Plot ĝ as an image, with entities and periods ordered by their proxies.

    Parameters
    ----------
    results
        Of any model of this library.
    additive : bool, default False
        Keep the additive effects in the picture. They often hide the rest.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> figure = report.plot_heterogeneity(results)
    """
    frame = results.heterogeneity
    rows, columns = (_seriate(_points(results, side)) for side in ("entity", "time"))
    shown = frame.to_numpy()[np.ix_(rows, columns)]
    for axis in () if additive else (0, 1, 0, 1):  # medians, which an outlier cannot move
        shown = shown - np.nanmedian(shown, axis=axis, keepdims=True)
    centre = np.nanmedian(shown) if additive else 0.0
    # The colours reach past nine cells in ten, whatever a few entities do.
    sizes = np.abs(shown - centre)
    reach = min(np.nanquantile(sizes, 0.99), 1.5 * np.nanquantile(sizes, 0.9)) or 1.0
    colours = {
        "cmap": "viridis" if additive else "RdBu_r",
        "vmin": centre - reach,
        "vmax": centre + reach,
    }
    ax = axes(ax)
    image = ax.imshow(shown, aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(
        image, ax=ax, extend="both", label="ĝ" if additive else "ĝ, net of additive effects"
    )
    label_ticks(ax.yaxis, frame.index[rows])
    label_ticks(ax.xaxis, frame.columns[columns])
    ax.set(xlabel="Periods, ordered by proxies", ylabel="Entities, ordered by proxies")
    return ax.figure


def plot_proxies(results: Any, side: str = "entity", *, ax: Any = None) -> Any:
    """Plot the two proxies that vary most, for the entities or (``side="time"``) the periods.

    The colour is the mean of ĝ. The extreme points are named.

    Examples
    --------
    >>> figure = report.plot_proxies(results, "time")
    """
    check_choice("side", side, ["entity", "time"])
    points = _points(results, side)
    points = points.iloc[:, np.argsort(-points.std().to_numpy(), kind="stable")[:2]]
    if points.shape[1] == 1:
        points.insert(0, "position", np.arange(len(points)))
    level = results.heterogeneity.mean(axis=int(side == "entity"))
    ax = axes(ax)
    dots = ax.scatter(*points.to_numpy().T, c=level, s=22)
    ax.figure.colorbar(dots, ax=ax, label="Mean of ĝ")
    for label in dict.fromkeys([*points.idxmin(), *points.idxmax()]):
        spot = tuple(points.loc[label])
        ax.annotate(text(label), spot, xytext=(4, 4), textcoords="offset points", fontsize=8)
    title = "Entity proxies" if side == "entity" else "Period proxies"
    ax.set(xlabel=text(points.columns[0]), ylabel=text(points.columns[1]), title=title)
    ax.margins(0.1)
    ax.locator_params(nbins=5)
    return ax.figure


def plot_sensitivity(grid: Any, regressor: str | None = None, *, ax: Any = None) -> Any:
    """Plot one coefficient and its interval across the sensitivity grid.

    Parameters
    ----------
    grid : DataFrame or results
        What ``results.sensitivity()`` returned, or the results themselves.
    regressor : str, optional
        By default the first.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> figure = report.plot_sensitivity(results.sensitivity([2, 4], [0.5, 1]))
    """
    grid = grid if isinstance(grid, pd.DataFrame) else grid.sensitivity()
    regressor = grid["regressor"].iloc[0] if regressor is None else regressor
    check_choice("regressor", regressor, list(grid["regressor"].unique()))
    grid = grid[grid["regressor"] == regressor]
    ranks = pd.Index(grid["n_factors"].unique())
    groups = grid.groupby("flexibility")
    ax = axes(ax)
    for offset, (flexibility, rows) in zip(side_by_side(len(groups)), groups, strict=True):
        spots = ranks.get_indexer(rows["n_factors"]) + offset
        margin = rows["upper"] - rows["estimate"]
        ax.errorbar(spots, rows["estimate"], margin, fmt="o", capsize=3, label=f"{flexibility:g}")
    ax.set_xticks(range(len(ranks)), ["" if pd.isna(rank) else str(rank) for rank in ranks])
    ax.set(xlabel="Factors in the first step", ylabel=text(regressor))
    ax.grid(axis="y", alpha=0.3)
    ax.legend(title="Flexibility", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure


def plot_spans(
    results: Any, regressor: str | None = None, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot the slopes of ``results.by_span`` beside this estimate and two-way fixed effects.

    The area of each dot is its span's share of the variation.

    Parameters
    ----------
    results : results of TwoWayNonparametricPanel
    regressor : str, optional
        By default the first.
    alpha : float, default 0.05
        One minus the coverage of the band.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> figure = report.plot_spans(results, "x")
    """
    check_alpha(alpha)
    if not hasattr(results, "by_span"):
        raise TypeError("This plot takes the results of twf.twoway(...).fit().")
    table = results.by_span(regressor)
    parts = results.decomposition(regressor)
    ax = axes(ax)
    margin = critical_value(alpha, None) * table["std_error"]
    band = table["slope"] - margin, table["slope"] + margin
    ax.fill_between(table.index, *band, alpha=0.15, label=f"{100 * (1 - alpha):g}% interval")
    sizes = 4 + 60 * table["share"] / table["share"].max()
    ax.scatter(table.index, table["slope"], sizes, "C0", label="Slope of differences")
    ax.axhline((parts["share"] * parts["slope"]).sum(), color="C1", ls="--", label="Two-way FE")
    ax.axhline(parts.loc["kept", "slope"], color="C2", label="This fit")
    ax.set(
        xlabel="Span of the differences, in periods",
        ylabel=text(regressor or results.params.index[0]),
    )
    whole_ticks(ax)
    return with_legend(ax)


def _points(results: Any, side: str) -> pd.DataFrame:
    """Return the proxies or factors; for distances or none, the principal axes of ĝ."""
    model_frame = "loadings" if side == "entity" else "factors"
    found = getattr(results, f"{side}_proxies", getattr(results, model_frame, None))
    grid = results.heterogeneity if side == "entity" else results.heterogeneity.T
    if found is not None and 0 < found.shape[1] < len(found):
        return found
    source = (grid.fillna(grid.mean()) if found is None or found.empty else found).to_numpy()
    spectrum = leading_svd(source - source.mean(axis=0), 2)
    axes = spectrum.left * np.sqrt(spectrum.squares[:2])
    return pd.DataFrame(axes, grid.index, ["principal axis 1", "principal axis 2"])


def _seriate(points: pd.DataFrame) -> Any:
    """Order points along the curve that they lie near, by the second diffusion eigenvector."""
    values = points.to_numpy()
    squares = cdist(values, values[:: len(values) // 300 + 1], "sqeuclidean")
    scale = np.quantile(squares, 0.15) + 1e-300
    affinity = np.exp(-squares / scale) + 1e-3 / (1 + squares / scale)
    rows = np.sqrt(affinity.sum(axis=1))
    spectrum = leading_svd(affinity / rows[:, None] / np.sqrt(affinity.sum(axis=0)), 2)
    return np.argsort(spectrum.left[:, 1] / rows)


def plot_curve(
    results: Any, variable: str, *, alpha: float = 0.05, ax: Any = None, **options: Any
) -> Any:
    """Plot the fitted function of a variable, with its intervals and the deciles of the data.

    Parameters
    ----------
    results : results of any model
    variable, alpha, **options
        As in ``curve``.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> figure = report.plot_curve(results, "x")
    """
    scope = patsy.EvalEnvironment.capture(1).namespace
    margins = results._margins(variable, scope)
    at = options.pop("at", None) or {}
    check_keywords(options, ["reference", "points"])
    found = margins.curve(options.get("reference"), options.get("points"), at)
    table = results._combinations(*found, alpha).sort_index()
    ax = axes(ax)
    ax.plot(table.index, table["estimate"], label="Estimate")
    label = f"{100 * (1 - alpha):g}% interval"
    ax.fill_between(table.index, table["lower"], table["upper"], alpha=0.15, label=label)
    deciles = margins.values.quantile(np.arange(1, 10) / 10)
    place = {"transform": ax.get_xaxis_transform(), "color": "0.3"}
    ax.plot(deciles, np.full(9, 0.02), "|", label="Deciles of the data", **place)
    ax.axhline(0, color="0.2", linewidth=0.8)
    ax.set(xlabel=text(variable), ylabel=f"Effect on {text(results.model.endog_names)}")
    return with_legend(ax, columns=3)


def plot_response(
    response: Any,
    kind: str = "pulse",
    *,
    fixed_effects: bool = True,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot a response with its intervals and its band, beside that under two-way fixed effects.

    Parameters
    ----------
    response : results of ``twf.impulse_response``
    kind, alpha
        As in ``irf``.
    fixed_effects : bool, default True
        Whether to fit and show the response under additive effects too.
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> response = twf.impulse_response("y ~ x", data, impulse="x", horizon=3).fit()
    >>> figure = report.plot_response(response, "lasting")
    """
    if not hasattr(response, "irf"):
        raise TypeError("This plot takes the results of twf.impulse_response(...).fit().")
    table = response.irf(kind, alpha=alpha)
    level = f"{100 * (1 - alpha):g}%"
    ax = axes(ax)
    record = response._record
    band = table.index, table["band_lower"], table["band_upper"]
    ax.fill_between(*band, color="C0", alpha=0.15, linewidth=0, label=f"{level} simultaneous band")
    margin = table["upper"] - table["estimate"]
    label = f"{record.estimator}, with {level} interval"
    ax.errorbar(table.index, table["estimate"], margin, fmt="o-", ms=4, color="C0", label=label)
    if fixed_effects and record.heterogeneity and record.cells is not None:
        with muted(TwoWayWarning):
            plain = response._under_fixed_effects().irf(kind)["estimate"]
        ax.plot(plain.index, plain, "s--", ms=3, color="C1", label="Two-way FE")
    ax.axhline(0, color="0.2", linewidth=0.8)
    impulse = response.params.index[0].rpartition("[")[0]
    ax.set_xlabel(f"Periods since {_CHANGES[kind]} in {text(impulse)}")
    ax.set_ylabel(f"Response of {text(response.model.endog_names)}")
    whole_ticks(ax)
    return with_legend(ax)
