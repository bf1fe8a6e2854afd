"""Any fit as a column of a table, and which of its coefficients the table shows."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..covariance.clustering import cluster_grid
from ..covariance.sandwich import RESAMPLED
from ..messages import check_choice, check_count, some, suggestion
from ..panel.panel import Panel
from ..results.record import Record
from ..results.summary import specification_rows

PRECISIONS = {"std_errors": "Standard errors", "tstats": "T-stats", "pvalues": "P-values"}

STATISTICS = {"mean": "Mean of outcome", "entities": "Entities", "clusters": "Clusters"}


@dataclass(frozen=True)
class Column:
    """What a comparison shows of a fit; `rows` is its sample, if that is known."""

    params: pd.Series
    std_errors: pd.Series
    pvalues: pd.Series
    nobs: int
    head: dict[str, str]
    rows: pd.Index | None = None
    foot: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    rsquared: float = np.nan
    terms: dict[str, str] = field(default_factory=dict)


# Takes the panel, the estimator's own keywords and those of `fit`.
ColumnMaker = Callable[[Panel, dict[str, Any], dict[str, Any]], tuple[Any, Column]]


def column_of(name: str, results: Any) -> Column:
    """Read any supported results object."""
    record = getattr(results, "_record", None)
    if isinstance(record, Record):
        return _ours(results, record)
    if hasattr(results, "std_errors") and hasattr(results, "resids"):
        return _linearmodels(results)
    if all(hasattr(results, attribute) for attribute in ("params", "bse", "pvalues", "model")):
        return _statsmodels(results)
    if type(results).__module__.startswith("pyfixest."):
        return _pyfixest(results)
    raise TypeError(
        f"{name!r} is a {type(results).__name__}, not the results of statsmodels_twoway, "
        "linearmodels, statsmodels or pyfixest. If it is a model, call .fit() first."
    )


def outcome_mean(results: Any) -> float:
    """Return the weighted mean of a fit's outcome; NaN if it is not known."""
    return results._outcome_mean if _holds_data(results) else np.nan


def entity_count(results: Any) -> str:
    """Return the number of a fit's entities; empty if it is not known."""
    return f"{results.entity_info['total']:.0f}" if hasattr(results, "entity_info") else ""


def cluster_counts(results: Any) -> str:
    """Return the number of clusters in each way of clustering; empty if that is not known."""
    if not _holds_data(results) or results.cov_type not in ("clustered", "placebo", *RESAMPLED):
        return ""
    panel = results._panel
    request = results._cells.request
    grids = (cluster_grid(way, panel.shape) for way in request.clusters)
    ways = request.row_clusters or [grid.take(panel.rows.index.cells) for grid in grids]
    return ", ".join(str(len(np.unique(way))) for way in ways)


def _holds_data(results: Any) -> bool:
    return getattr(getattr(results, "_record", None), "cells", None) is not None


def interval(results: Any, alpha: float) -> Any:
    """Return any fit's confidence intervals; linearmodels, which has no bse, asks for the level."""
    if hasattr(results, "confint"):  # pyfixest
        return results.confint(alpha)
    return results.conf_int(alpha if hasattr(results, "bse") else 1 - alpha)


def effect_names(additive: tuple[bool, bool]) -> list[str]:
    """Name the additive effects as linearmodels does."""
    return [name for name, has in zip(("Entity", "Time"), additive, strict=True) if has]


def _column(
    results: Any, errors: Any, names: Any, *, outcome: str, estimator: str, covariance: str
) -> Column:
    """Read what all results have. Its rows, effects and notes are left to be added."""
    params, errors, pvalues = (
        pd.Series(np.asarray(values), [str(name) for name in names])
        for values in (results.params, errors, results.pvalues)
    )
    head = {"Dep. Variable": outcome, "Estimator": estimator}
    head |= {"No. Observations": str(int(results.nobs)), "Cov. Est.": covariance}
    return Column(
        params,
        errors,
        pvalues,
        int(results.nobs),
        head,
        rsquared=getattr(results, "rsquared", np.nan),
    )


def _ours(results: Any, record: Record) -> Column:
    label = record.cov_label.replace("Clustered (entity, time)", "Two-way")
    names = results.params.index
    outcome = results.model.endog_names
    foot = {"Effects": ", ".join(effect_names(record.additive))}
    return replace(
        _column(
            results,
            results.bse,
            names,
            outcome=outcome,
            estimator=record.estimator,
            covariance=label.replace("Clustered", "Cl."),
        ),
        rows=None if record.cells is None else results._panel.rows.index.pairs(),
        foot=foot | {"Beyond additive": record.heterogeneity} | specification_rows(results),
        notes=results.notes,
        terms=dict(zip(names, results._sample.terms, strict=True)),
    )


def _linearmodels(results: Any) -> Column:
    dependent = results.model.dependent
    outcome = (getattr(dependent, "vars", None) or dependent.cols)[0]
    covariance = getattr(results, "cov_type", None) or _summary_entry(results, "Cov. Estimator:")
    column = _column(
        results,
        results.std_errors,
        results.params.index,
        outcome=str(outcome),
        estimator=type(results.model).__name__,
        covariance=covariance,
    )
    effects = ", ".join(getattr(results, "included_effects", []))
    return replace(column, rows=results.resids.index, foot={"Effects": effects})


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
    column = _column(
        results,
        results.bse,
        names,
        outcome=str(model.endog_names),
        estimator=type(model).__name__,
        covariance=getattr(results, "cov_type", ""),
    )
    return replace(column, rows=model.data.row_labels)


def _pyfixest(results: Any) -> Column:
    """Read its numbers from ``tidy()``. Its labels have no public names, and may stay blank."""
    table = results.tidy().rename_axis(None)
    nobs = len(results.resid())
    formula = str(getattr(results, "_fml", "")).replace(" ", "")
    head = {"Dep. Variable": formula.partition("~")[0], "Estimator": type(results).__name__}
    head |= {"No. Observations": str(nobs), "Cov. Est.": getattr(results, "_vcov_type_detail", "")}
    foot = {"Effects": ", ".join(str(getattr(results, "_fixef", None) or "").split("+"))}
    return Column(table["Estimate"], table["Std. Error"], table["Pr(>|t|)"], nobs, head, foot=foot)


@dataclass
class Layout:
    """The keywords of `compare`."""

    precision: str = "std_errors"
    stars: bool | Sequence[float] = False
    keep: Any = None
    drop: Any = None
    labels: Mapping[str, str] = field(default_factory=dict)
    digits: int | None = None
    notes: bool | str | Sequence[str] = True
    extra_rows: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    statistics: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.precision = self.precision.lower().replace("-", "_")
        check_choice("precision", self.precision, PRECISIONS)
        if self.digits is not None:
            check_count("digits", self.digits, 0)
        if not isinstance(self.labels, Mapping):
            raise TypeError("labels must be a dict from each name to the text to show for it.")
        self.statistics = [self.statistics] if isinstance(self.statistics, str) else self.statistics
        for name in self.statistics:
            check_choice("statistic", name, STATISTICS)
        if np.ndim(self.stars) and not all(isinstance(p, float) and 0 < p < 1 for p in self.levels):
            raise ValueError(
                f"stars must be True or levels such as [0.05, 0.01], not {self.stars}."
            )

    @property
    def levels(self) -> list[float]:
        """The p-values below which a coefficient gets one star, two stars, and so on."""
        if np.ndim(self.stars):
            return sorted(np.ravel(self.stars).tolist(), reverse=True)
        return [0.1, 0.05, 0.01] if self.stars else []

    def select(self, terms: Mapping[str, str]) -> list[str]:
        """Return the coefficients to show, given the term of each."""
        kept = list(terms) if self.keep is None else _matching(self.keep, terms, "keep")
        dropped = [] if self.drop is None else _matching(self.drop, terms, "drop")
        return [name for name in kept if name not in dropped]

    def label(self, name: str) -> str:
        """Return the text to show for a name; a key's spacing and order of factors are free."""
        alike = (
            text for key, text in self.labels.items() if canonical(str(key)) == canonical(name)
        )
        return str(self.labels.get(name, next(alike, name)))


def _matching(patterns: Any, terms: Mapping[str, str], argument: str) -> list[str]:
    """Read each pattern as a name, or else as a term, a part of a name or a regular expression."""
    found: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
        matches = [name for name in terms if canonical(name) == canonical(pattern)]
        matches = matches or [
            name for name, term in terms.items() if canonical(term) == canonical(pattern)
        ]
        matches = matches or [name for name in terms if pattern in name]
        with suppress(re.error):
            matches = matches or [name for name in terms if re.search(pattern, name)]
        if not matches:
            raise ValueError(
                f"{argument} has {pattern!r}, which matches no coefficient."
                f"{suggestion(pattern, terms)} They are {some(terms, 8)}."
            )
        found += matches
    return list(dict.fromkeys(found))


def canonical(name: str) -> str:
    """Return a name without spaces, kinds of quote or a flag's level, with its factors sorted."""
    depth = 0
    factors = [""]
    for character in name.replace("[T.True]", "").replace(" ", "").replace('"', "'"):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            factors.append("")
        else:
            factors[-1] += character
    return ":".join(sorted(factors))
