"""The plot of a response over time."""

from __future__ import annotations

from typing import Any

from ..display.canvas import axes, text, whole_ticks, with_legend
from ..exceptions import TwoWayWarning
from ..messages import muted

_CHANGES = {"pulse": "a pulse", "lasting": "a lasting change", "shock": "a shock"}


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
    table, level = response.irf(kind, alpha=alpha), f"{100 * (1 - alpha):g}%"
    ax, record = axes(ax), response._record
    band = table.index, table["band_lower"], table["band_upper"]
    ax.fill_between(*band, color="C0", alpha=0.15, linewidth=0, label=f"{level} simultaneous band")
    margin, label = table["upper"] - table["estimate"], f"{record.estimator}, with {level} interval"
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
