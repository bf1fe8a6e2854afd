"""The summary of a fit, laid out like that of PanelOLS."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from ..exceptions import TwoWayWarning
from ..messages import muted, share_text
from ..tuning import TUNING
from .fitted import Fitted
from .record import Record
from .tables import Summary, Table, number, row_format

_LEFT = (
    "Var. left: the regressor's variation that is used, as a share of what additive effects leave."
)


# Settings that the plain summary need not name, because they are the default's.
_USUAL = ("none", "eigenfunction", "ridge", "average", "proxies from X")


class ResultsSummary(Summary):
    """The summary at 95%. Call it for another level, title or names, or for the tuning."""

    def __init__(
        self,
        results: Fitted,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        details: bool = False,
    ) -> None:
        self._results = results
        title = title or f"{type(results.model).__name__} Estimation Summary"
        tables = [_overview(results, yname, title, details), _coefficients(results, xname, alpha)]
        legend = [_LEFT] if results.variation_left.notna().any() else []
        legend += results._legend
        if results.bias_bound.any():
            bounds = ", ".join(map(number, results.bias_bound))
            legend.append(
                f"Intervals and p-values allow for a bias from weak factors of up to {bounds}."
            )
        super().__init__(tables, [*legend, *_notes(results)])

    def __call__(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        details: bool = False,
    ) -> Summary:
        return ResultsSummary(self._results, yname, xname, title, alpha, details=details)


def describe_tuning(tuning: dict[str, Any]) -> dict[str, str]:
    """Format tuning values; a pair is (entities, periods), and more are shown as a range."""
    lines = {}
    for name, value in tuning.items():
        values = value if isinstance(value, tuple) else (value,)
        if any(np.ndim(item) > 0 for item in values):
            continue
        texts = [f"{item:.3g}" if isinstance(item, float) else str(item) for item in values]
        if len(set(texts)) == 1:
            texts = texts[:1]
        elif len(texts) > 2:
            texts = [f"{texts[np.argmin(values)]} to {texts[np.argmax(values)]}"]
        lines[name[:1].upper() + name[1:]] = ", ".join(texts)
    return lines


def specification_rows(results: Fitted) -> dict[str, str]:
    """Describe the absorbed effects, the trends and the first stage; empty where there is none."""
    sample = results._sample
    form = results._record.reduced_form
    trends = {0: "", 1: "linear", 2: "quadratic"}.get(sample.trend, f"degree {sample.trend}")
    return {
        "Absorbed": ", ".join(sample.absorbed),
        **{kind.capitalize(): name or "yes" for kind, name in sample.offsets.items()},
        "Traits by period": ", ".join(sample.traits),
        "Entity trends": trends,
        "Instruments": ", ".join(sample.instruments),
        "First-stage F": "" if form is None else ", ".join(f"{f:.1f}" for f in form.effective_f()),
    }


class SecondSummary(summary2.Summary):
    """statsmodels' second style of summary, but with names that stay text in HTML and LaTeX."""

    def __init__(self, first: Summary) -> None:
        super().__init__()
        self.first = first

    def as_html(self) -> str:
        return self.first.as_html()

    def as_latex(self, label: str = "") -> str:
        return self.first.as_latex()

    _repr_html_ = as_html
    _repr_latex_ = as_latex


def second_summary(
    results: Fitted,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> SecondSummary:
    """See `TwoWayResults.summary2`."""
    first = ResultsSummary(results, yname, xname, title, alpha)
    overview = first.tables[0]
    letter = "t" if results.use_t else "z"
    columns = [
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        results.conf_int(alpha),
    ]
    names = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    second = SecondSummary(first)
    second.add_title(overview.title)
    second.add_df(
        pd.DataFrame([[*row[:2], *row[3:]] for row in overview.cells]), False, False, align="l"
    )
    index = results.params.index if xname is None else xname
    second.add_df(pd.DataFrame(np.column_stack(columns), index, names), float_format=float_format)
    for note in _notes(results):
        second.add_text(note)
    return second


def _notes(results: Fitted) -> list[str]:
    return [f"Note: {note}" for note in (*results.notes, *_about_difference(results))]


def _about_difference(results: Fitted) -> list[str]:
    """Point out the coefficient that is furthest from two-way fixed effects, if that is far."""
    if (theirs := results._record.fixed_effects) is None:
        return []
    distances = np.abs(results.params - theirs) / (results.bse + 1e-300)
    if distances.iloc[at := distances.argmax()] < TUNING.notable_difference:
        return []
    name = results.params.index[at]
    share = share_text(results.variation_left.iloc[at])
    return [
        f"Two-way fixed effects give {theirs[at]:.3g} for {name}, against "
        f"{results.params.iloc[at]:.3g} here, which rests on {share} of the variation that they "
        f"use. See {results._explanation.format(name=name)}."
    ]


def _overview(results: Fitted, yname: str | None, title: str, details: bool) -> Table:
    sides = _about_sample(results, yname), _about_fit(results, details)
    left, right = ([(f"{key}:", value) for key, value in side.items()] for side in sides)
    pairs = zip_longest(left, right, fillvalue=("", ""))
    return Table([[*first, "", *second] for first, second in pairs], "lrllr", title)


def _about_sample(results: Fitted, yname: str | None) -> dict[str, str]:
    sample = results._sample
    lines = {
        "Dep. Variable": yname or sample.outcome,
        "No. Observations": str(sample.nobs),
        "Dropped (missing)": str(sample.n_missing),
        "Entities": f"{sample.entity_info['total']:.0f}",
        "Time periods": f"{sample.time_info['total']:.0f}",
        "Calendar": sample.calendar,
        "Obs. per entity": "{min:.0f} to {max:.0f}".format(**sample.entity_info),
        "Weighted": "Yes" if sample.weighted else "No",
    }
    return {name: text for name, text in (lines | specification_rows(results)).items() if text}


def _about_fit(results: Fitted, details: bool) -> dict[str, str]:
    record = results._record
    lines = {
        "Estimator": record.estimator,
        "Cov. Estimator": record.cov_label,
        "Distribution": f"t({record.df_inference:.1f})" if record.use_t else "Normal",
        "R-squared": number(record.rsquared, 4),
    }
    if results._sample.regressors:
        with muted(TwoWayWarning):
            test = results.f_statistic
        lines["F-statistic"] = number(float(test.statistic))
        lines["P-value"] = f"{test.pval:.4f}" if np.isfinite(test.pval) else "too few clusters"
    lines["Residual df"] = f"{record.df_resid:.0f}"
    if details or not record.converged:
        lines["Converged"] = "Yes" if record.converged else "No"
    if not details:
        return lines | _chosen_lines(record)

    unused = () if record.reads_proxies else ("factors", "proxies", "refreshes")
    tuning = {name: value for name, value in record.tuning.items() if name not in unused}
    spent = {"Effective df (N, T)": "{:.1f}, {:.1f}".format(*record.effective_df)}
    return lines | record.details | describe_tuning(tuning) | spent


def _chosen_lines(record: Record) -> dict[str, str]:
    """Return what a paper reports of the model: its tests, and the choices that define it."""
    lines = {name: text for name, text in record.details.items() if text not in _USUAL}
    lines.pop("Df correction", None)
    return lines if "Proxy" in record.details else lines | describe_tuning(record.tuning)


def _coefficients(results: Fitted, xname: Sequence[str] | None, alpha: float) -> Table:
    names = list(results.params.index if xname is None else xname)
    if len(names) != len(results.params):
        raise ValueError(f"xname needs {len(results.params)} names, not {len(names)}.")
    bounds = results.conf_int(alpha)
    level = "" if alpha == 0.05 else f" {100 * (1 - alpha):g}%"
    header = ["", "Parameter", "Std. Err.", "T-stat", "P-value"]
    header += [f"Lower{level} CI", f"Upper{level} CI", "Var. left"]
    formats = [row_format([error]) for error in results.bse]

    def written(values: Iterable[float]) -> list[str]:
        return [write(value) for write, value in zip(formats, values, strict=True)]

    columns = [
        names,
        written(results.params),
        written(results.bse),
        map(number, results.tvalues),
        (f"{value:.4f}" for value in results.pvalues),
        *(written(bounds[side]) for side in (0, 1)),
        ("" if np.isnan(share) else f"{share:.1%}" for share in results.variation_left),
    ]
    if (fixed_effects := results._record.fixed_effects) is not None:
        header = [*header, "Two-way FE"]
        columns = [*columns, written(fixed_effects)]
    return Table(
        [header, *zip(*columns, strict=True)],
        "l" + "r" * (len(header) - 1),
        "Parameter Estimates",
        [1],
    )
