"""Plots. Each takes an optional ``ax`` and returns the figure; they need matplotlib."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .._messages import check_choice
from ..estimation.estimate import observed
from ..factors.projection import demean
from ..factors.svd import leading_svd
from ..results.diagnostics import noise_singular_value
from .columns import interval
from .comparison import Comparison, compare


def plot_coefficients(
    results: Any, regressors: Any = None, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot each estimator's coefficients with their intervals.

    Parameters
    ----------
    results : Comparison, dict or list
        The fits, as `compare` takes them or returns them.
    regressors : str or list of str, optional
        By default, all but an intercept.
    alpha : float, default 0.05
        One minus the coverage of the intervals.
    ax : matplotlib Axes, optional
    """
    table = results if isinstance(results, Comparison) else compare(results)
    params = table.params.drop(["Intercept", "const"], errors="ignore")
    names = list(params.index) if regressors is None else np.ravel(regressors).tolist()
    for name in names:
        check_choice("regressor", name, list(params.index))
    ax = _axes(ax)
    offsets = (np.arange(params.shape[1]) - (params.shape[1] - 1) / 2) * 0.6 / params.shape[1]
    for offset, (title, fit) in zip(offsets, table.results.items(), strict=True):
        bounds = np.asarray(interval(fit, alpha))
        margins = pd.Series(np.ptp(bounds, axis=1) / 2, table._columns[title].params.index)
        heights = np.arange(len(names)) + offset
        estimates, margins = params[title].reindex(names), margins.reindex(names)
        ax.errorbar(estimates, heights, xerr=margins, fmt="o", capsize=3, label=_text(title))
    ax.set_yticks(range(len(names)), [_text(name) for name in names])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.set_xlabel(f"Coefficient, with {100 * (1 - alpha):g}% interval")
    ax.grid(axis="x", alpha=0.3)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure


def plot_singular_values(results: Any, *, count: int = 25, ax: Any = None) -> Any:
    """Plot the singular values of Y − Xβ̂ before and after removing ĝ, with the noise edge.

    "Before" is net of additive effects. The edge is the largest singular value that independent
    noise of the residuals' size would have.
    """
    cells, panel = results._cells, results._panel
    cell_weights = None if panel.mask is None else panel.mask.astype(float)
    before = observed(demean(cells.effects + cells.resid, "twoway", cell_weights), panel.mask)
    count = min(count, min(before.shape) - 1)
    ax = _axes(ax)
    for grid, label in ((before, "Net of additive effects"), (cells.resid, "Residuals")):
        values = np.sqrt(leading_svd(grid, count).squares[:count])
        values = np.where(values > 1e-6 * values[0], values, np.nan)
        ax.plot(np.arange(1, count + 1), values, "o-", markersize=4, label=label)
    edge = noise_singular_value(cells.resid, results.effective_df)
    ax.axhline(edge, color="0.3", linestyle="--", label="Noise edge of the residuals")
    ax.set(xlabel="Rank", ylabel="Singular value", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)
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
    """
    grid = results.heterogeneity.to_numpy()
    rows, columns = (_seriate(_points(results, side)) for side in ("entity", "time"))
    shown = (grid if additive else demean(grid))[np.ix_(rows, columns)]
    reach = np.quantile(np.abs(shown), 0.99)
    colours = {"cmap": "viridis"} if additive else {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    ax = _axes(ax)
    image = ax.imshow(shown, aspect="auto", interpolation="nearest", **colours)
    ax.figure.colorbar(image, ax=ax, label="ĝ" if additive else "ĝ, net of additive effects")
    ax.set(xlabel="Periods, ordered by proxies", ylabel="Entities, ordered by proxies")
    return ax.figure


def plot_proxies(results: Any, side: str = "entity", *, ax: Any = None) -> Any:
    """Plot the two proxies that vary most, for the entities or (``side="time"``) the periods.

    The colour is the mean of ĝ. The extreme points are named.
    """
    check_choice("side", side, ["entity", "time"])
    points = _points(results, side)
    points = points.iloc[:, np.argsort(-points.std().to_numpy(), kind="stable")[:2]]
    if points.shape[1] == 1:
        points.insert(0, "position", np.arange(len(points)))
    level = results.heterogeneity.mean(axis=int(side == "entity"))
    ax = _axes(ax)
    dots = ax.scatter(*points.to_numpy().T, c=level, s=22)
    ax.figure.colorbar(dots, ax=ax, label="Mean of ĝ")
    for label in dict.fromkeys([*points.idxmin(), *points.idxmax()]):
        spot = tuple(points.loc[label])
        ax.annotate(_text(label), spot, xytext=(4, 4), textcoords="offset points", fontsize=8)
    title = "Entity proxies" if side == "entity" else "Period proxies"
    ax.set(xlabel=_text(points.columns[0]), ylabel=_text(points.columns[1]), title=title)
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
    """
    grid = grid if isinstance(grid, pd.DataFrame) else grid.sensitivity()
    regressor = grid["regressor"].iloc[0] if regressor is None else regressor
    check_choice("regressor", regressor, list(grid["regressor"].unique()))
    grid = grid[grid["regressor"] == regressor]
    ranks = pd.Index(grid["n_factors"].unique())
    groups = grid.groupby("flexibility")
    ax = _axes(ax)
    for at, (flexibility, rows) in enumerate(groups):
        spots = ranks.get_indexer(rows["n_factors"]) + (at - (len(groups) - 1) / 2) * 0.6 / len(
            groups
        )
        margin = rows["upper"] - rows["estimate"]
        ax.errorbar(spots, rows["estimate"], margin, fmt="o", capsize=3, label=f"{flexibility:g}")
    ax.set_xticks(range(len(ranks)), ["" if pd.isna(rank) else str(rank) for rank in ranks])
    ax.set(xlabel="Factors in the first step", ylabel=_text(regressor))
    ax.grid(axis="y", alpha=0.3)
    ax.legend(title="Flexibility", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib.") from error
    return plt.subplots(layout="constrained")[1]


def _text(label: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return (" ".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace(
        "$", r"\$"
    )


def _points(results: Any, side: str) -> pd.DataFrame:
    """Return the proxies or factors; for distances or none, the principal axes of ĝ."""
    model_frame = "loadings" if side == "entity" else "factors"
    found = getattr(results, f"{side}_proxies", getattr(results, model_frame, None))
    grid = results.heterogeneity if side == "entity" else results.heterogeneity.T
    if found is not None and 0 < found.shape[1] < len(found):
        return found
    source = (grid if found is None or found.empty else found).to_numpy()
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
