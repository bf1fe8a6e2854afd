"""One fit, from this library, linearmodels or statsmodels, as a column of a table."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..inference.clustering import cluster_grid
from ..inference.covariance import RESAMPLED
from ..output.record import Record
from ..output.summary import specification_rows
from ..panel.panel import Panel


@dataclass(frozen=True)
class Column:
    """What a comparison shows of a fit; `rows` is its sample, if that is known."""

    params: pd.Series
    std_errors: pd.Series
    pvalues: pd.Series
    nobs: int
    rows: pd.Index | None
    head: dict[str, str]
    foot: dict[str, str]
    notes: list[str]
    rsquared: float = np.nan
    terms: dict[str, str] = field(default_factory=dict)
    source: Any = None  # the fit that these numbers come from, if it is not the one that is listed


# Takes the panel, the estimator's own keywords and those of `fit`.
Fitter = Callable[[Panel, dict[str, Any], dict[str, Any]], tuple[Any, Column]]


def column_of(name: str, results: Any) -> Column:
    """Read any supported results object."""
    record = getattr(results, "_record", None)
    if isinstance(record, Record):
        return _ours(results, record)
    if hasattr(results, "std_errors") and hasattr(results, "resids"):
        return _linearmodels(results)
    if all(hasattr(results, attribute) for attribute in ("params", "bse", "pvalues", "model")):
        return _statsmodels(results)
    raise TypeError(
        f"{name!r} is a {type(results).__name__}, not the results of statsmodels_twoway, "
        "linearmodels or statsmodels. If it is a model, call .fit() first."
    )


def statistic(results: Any, name: str, write: Callable[[float], str]) -> str:
    """Return the outcome's mean, or a count of entities or clusters; empty if it is not known."""
    if name == "entities":
        return f"{results.entity_info['total']:.0f}" if hasattr(results, "entity_info") else ""
    if getattr(getattr(results, "_record", None), "cells", None) is None:
        return ""
    panel, request = results._panel, results._cells.request
    if name == "mean":
        return write(np.average(panel.row_values()[0], weights=panel.row_weights()))
    if request.kind not in ("clustered", "placebo", *RESAMPLED):
        return ""
    grids = (cluster_grid(way, panel.shape) for way in request.clusters)
    return ", ".join(str(len(np.unique(grid.take(panel.rows.index.cells)))) for grid in grids)


def interval(results: Any, alpha: float) -> Any:
    """Return any fit's confidence intervals; linearmodels, which has no bse, asks for the level."""
    return results.conf_int(alpha if hasattr(results, "bse") else 1 - alpha)


def effect_names(additive: tuple[bool, bool]) -> list[str]:
    """Name the additive effects as linearmodels does."""
    return [name for name, has in zip(("Entity", "Time"), additive, strict=True) if has]


def _column(
    results: Any,
    errors: Any,
    names: Any,
    rows: pd.Index | None,
    description: tuple[str, str, str],
    effects: list[str],
    beyond: str = "",
    notes: list[str] | None = None,
) -> Column:
    params, errors, pvalues = (
        pd.Series(np.asarray(values), [str(name) for name in names])
        for values in (results.params, errors, results.pvalues)
    )
    outcome, estimator, covariance = description
    head = {"Dep. Variable": outcome, "Estimator": estimator}
    head |= {"No. Observations": str(int(results.nobs)), "Cov. Est.": covariance}
    foot = {"Effects": ", ".join(effects), "Beyond additive": beyond}
    rsquared = getattr(results, "rsquared", np.nan)
    return Column(
        params, errors, pvalues, int(results.nobs), rows, head, foot, notes or [], rsquared
    )


def _ours(results: Any, record: Record) -> Column:
    rows = None if record.cells is None else results._panel.rows.index.pairs()
    label = record.cov_label.replace("Clustered (entity, time)", "Two-way")
    description = results.model.endog_names, record.estimator, label.replace("Clustered", "Cl.")
    effects, names = effect_names(record.additive), results.params.index
    column = _column(
        results, results.bse, names, rows, description, effects, record.heterogeneity, results.notes
    )
    terms = dict(zip(names, results.model._sample.terms, strict=True))
    return replace(column, foot=column.foot | specification_rows(results), terms=terms)


def _linearmodels(results: Any) -> Column:
    dependent = results.model.dependent
    outcome = (getattr(dependent, "vars", None) or dependent.cols)[0]
    covariance = getattr(results, "cov_type", None) or _summary_entry(results, "Cov. Estimator:")
    description = str(outcome), type(results.model).__name__, covariance
    effects = list(getattr(results, "included_effects", []))
    names, rows = results.params.index, results.resids.index
    return _column(results, results.std_errors, names, rows, description, effects)


def _summary_entry(results: Any, label: str) -> str:
    """Read the summary, the only public place where panel results name their covariance."""
    for row in results.summary.tables[0].data:
        cells = [str(cell).strip() for cell in row]
        if label in cells:
            return cells[cells.index(label) + 1]
    return ""


def _statsmodels(results: Any) -> Column:
    model = results.model
    names = getattr(results.params, "index", model.exog_names)
    description = str(model.endog_names), type(model).__name__, getattr(results, "cov_type", "")
    return _column(results, results.bse, names, model.data.row_labels, description, [])
