"""Several estimators fitted on one sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..comparators.common_effects_model import CommonCorrelatedEffects
from ..comparators.interactive_model import InteractiveFixedEffects
from ..display.columns import Column, ColumnMaker, column_of
from ..display.comparison import Comparison
from ..display.layout import Layout
from ..exceptions import TwoWayWarning
from ..inference.covariance import CovarianceRequest
from ..linalg.projection import Effects
from ..messages import check_choice, warn
from ..model import caller_names, read_panel
from ..panel.changes import first_differences
from ..panel.panel import Panel
from ..panel.table import FormulaInput, Selection
from ..policy.comparison import POLICY_ESTIMATORS, shared_sample, usual_policy_estimators
from ..policy.reading import Treatment
from ..regression.families import FAMILIES
from ..regression.model import TwoWayNonparametricPanel
from ..regression.presets import PRESETS


def _own_model(
    model: Any, panel: Panel, options: dict[str, Any], fit_options: dict[str, Any]
) -> tuple[Any, Column]:
    fit = model(panel, None, **options).fit(**fit_options)
    return fit, column_of("", fit)


_OTHER_PACKAGES = ("sdid", "cs")
_MODELS: dict[str, tuple[str, Any]] = {
    "ife": ("IFE", InteractiveFixedEffects),
    "cce": ("CCE", CommonCorrelatedEffects),
    "cce-mg": ("CCE-MG", partial(CommonCorrelatedEffects, estimator="mean-group")),
    "nonparametric": ("Nonparametric", TwoWayNonparametricPanel),
} | {name: (name, partial(TwoWayNonparametricPanel, preset=name)) for name in PRESETS if name}
_ESTIMATORS: dict[str, tuple[str, ColumnMaker]] = {
    "twfe": ("TWFE", lambda panel, _, fit_options: _two_way_fixed_effects(panel, fit_options)),
    "fd": ("First differences", lambda panel, _, fit_options: _in_changes(panel, fit_options)),
    **{name: (title, partial(_own_model, model)) for name, (title, model) in _MODELS.items()},
}


def _on_rows(family: str) -> dict[str, tuple[str, ColumnMaker]]:
    """Return the estimators that take counts, or several rows in a cell."""
    model = partial(TwoWayNonparametricPanel, family=family)
    plain = FAMILIES[family].plain_name
    return {
        "twfe": (plain, partial(_own_model, partial(model, smoother="average"))),
        "nonparametric": ("Nonparametric", partial(_own_model, model)),
    }


def compare_estimators(
    formula: str,
    data: Any,
    estimators: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    treatment: Any = None,
    anticipation: int = 0,
    carryover: int | str = 0,
    family: str = "gaussian",
    offset: Any = None,
    exposure: Any = None,
    repeated: bool = False,
    ordered: bool = True,
    n_factors: int | str | None = None,
    index: Any = None,
    absorb: Any = None,
    trend: int = 0,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    drop_absorbed: bool = False,
    precision: str = "std_errors",
    stars: bool | Sequence[float] = False,
    keep: str | Sequence[str] | None = None,
    drop: str | Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    notes: bool | str | Sequence[str] = True,
    **fit_options: Any,
) -> Comparison:
    """Fit several estimators on the same rows, and return their table.

    One that cannot be fitted is left out, with a warning and a note that say why.

    Parameters
    ----------
    formula, data, index, absorb, trend, weights, subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel.from_formula`.
    estimators : list or dict, optional
        Names among "twfe", "fd" (first differences), "ife", "cce", "cce-mg", "nonparametric" and
        the presets.
        By default "twfe", "ife", "cce" and "nonparametric".
        The first has the errors of ``smoother="average"``; its entry in ``results`` is the fit of
        PanelOLS, whose small-sample factors differ slightly.
        A dict gives each column a title, and may hold ``(name, {keyword: value})`` for a name.
    treatment, anticipation, carryover
        As in `TwoWayTreatmentEffects`. The estimators are then "twfe", the imputations "additive",
        "ife" and "nonparametric", and, if diff-diff is installed, its "sdid" (synthetic DID) and
        "cs" (Callaway and Sant'Anna), which keep their own errors. By default, all of them.
    family, offset, exposure, repeated, ordered
        As in `TwoWayNonparametricPanel`. With "poisson" or repeated rows the estimators are "twfe"
        and "nonparametric".
    n_factors : int or str, optional
        For "ife".
    precision, stars, keep, drop, labels, digits, notes
        As in `compare`.
    **fit_options
        Passed to every ``fit``, such as ``cov_type``. By default each estimator uses its own
        covariance: Pesaran's for CCE, and for the other three clustering by entity and period,
        or by entity alone if the periods are few.

    Examples
    --------
    >>> from statsmodels_twoway import compare_estimators
    >>> from statsmodels_twoway.simulation import simulate
    >>> compare_estimators("y ~ x", simulate("factor", 60, 40).data).params.round(2)
       TWFE   IFE   CCE  Nonparametric
    x  2.64  2.01  2.64           2.01
    """
    check_choice("family", family, ["gaussian"] if treatment is not None else FAMILIES)
    known, usual = _ESTIMATORS, ["twfe", "ife", "cce", "nonparametric"]
    extras, shared = FAMILIES[family].extras(offset, exposure), {}
    if treatment is not None:
        known, usual, extras = POLICY_ESTIMATORS, usual_policy_estimators(), Treatment(treatment)
        shared = {"anticipation": anticipation, "carryover": carryover}
    elif anticipation or carryover:
        name = "anticipation" if anticipation else "carryover"
        raise ValueError(f"{name} belongs to a policy study. Pass treatment= too.")
    elif repeated or family != "gaussian":
        known, usual = _on_rows(family), ["twfe", "nonparametric"]
    plan = _plan(usual if estimators is None else estimators, known, n_factors)
    layout = Layout(
        precision=precision,
        stars=stars,
        keep=keep,
        drop=drop,
        labels=labels or {},
        digits=digits,
        notes=notes,
    )
    selection = Selection(
        weights=weights,
        subset=subset,
        missing=missing,
        drop_absorbed=drop_absorbed,
        absorb=absorb,
        trend=trend,
        repeated=repeated,
        ordered=ordered,
        extras=extras,
    )
    source = FormulaInput(formula, data, index, caller_names(0))
    panel = FAMILIES[family].usable_rows(read_panel(source, None, "twoway", 2, selection))
    if treatment is not None:
        panel = shared_sample(panel, drop_absorbed, **shared)

    fits, columns, errors, said = {}, {}, [], []
    for title, (name, options) in plan.items():
        try:
            fits[title], columns[title] = known[name][1](panel, shared | options, fit_options)
        except ValueError as error:
            errors.append((error, estimators is None and name in _OTHER_PACKAGES))
            said.append(f"Note: {title} is left out. {error}")
    if not fits:
        raise errors[0][0]
    for note, (_, is_expected) in zip(said, errors, strict=True):
        if not is_expected:
            warn(note, TwoWayWarning)
    return Comparison(fits, columns, layout, said)


def _plan(
    estimators: Any, known: dict[str, tuple[str, ColumnMaker]], n_factors: int | str | None
) -> dict[str, tuple[str, dict[str, Any]]]:
    """Return each column's estimator and keywords, by title."""
    if not isinstance(estimators, Mapping):
        estimators = [estimators] if isinstance(estimators, str) else estimators
    entries = (
        estimators.items() if isinstance(estimators, Mapping) else ((None, e) for e in estimators)
    )
    plan = {}
    for title, entry in entries:
        name, options = entry if isinstance(entry, tuple) else (entry, {})
        name = name.lower() if isinstance(name, str) else name
        check_choice("estimator", name, known)
        shared = {"absorb", "trend", "weights", "subset", "missing", "drop_absorbed"} & set(options)
        if shared or (options and name in ("twfe", "fd", *_OTHER_PACKAGES)):
            raise ValueError(
                f"{name!r} cannot have {sorted(shared or options)} of its own here, where all "
                "estimators share one sample. Fit it apart, and use compare()."
            )
        if name == "ife" and n_factors is not None:
            options = {"n_factors": n_factors} | options
        plan[str(title or known[name][0])] = name, options
    if not plan:
        raise ValueError("estimators is empty. Name at least one, such as 'twfe'.")
    return plan


def _two_way_fixed_effects(panel: Panel, fit_options: dict[str, Any]) -> tuple[Any, Column]:
    """Fit by plain averaging. Its results are those of PanelOLS, wherever that can fit it too."""
    own = TwoWayNonparametricPanel(panel, None, smoother="average").fit(**fit_options)
    column, request = column_of("TWFE", own), own._cells.request
    spread, has_gaps = np.sqrt(panel.within), np.ptp(panel.problem.steps) >= panel.shape[1]
    kinds = ["unadjusted", "robust", "clustered", *["driscoll-kraay"] * (not has_gaps)]
    is_plain = panel.absorbed is None and not panel.sample.instruments and request.kind in kinds
    if is_plain and request.df_correction != "fixest" and spread.max() <= 1e6 * spread.min():
        fit = _panel_ols(panel, request)
        units = np.outer(own.bse, own.bse)
        if np.linalg.eigvalsh(fit.cov / np.where(units > 0, units, 1.0))[0] > 0:
            return fit, replace(column, source=own)
    return own, column


def _in_changes(panel: Panel, fit_options: dict[str, Any]) -> tuple[Any, Column]:
    """Regress changes on changes, with period effects; a trend in levels leaves entity effects."""
    if panel.sample.instruments:
        raise ValueError("It takes no instruments here. Write the differences with diff().")
    table = first_differences(panel.to_table())
    effects: Effects = "twoway" if table.trend else "time"
    table.trend = max(table.trend - 1, 0)
    changes = Panel.of(table, effects, False, 1 + (effects == "twoway"))
    fit = InteractiveFixedEffects(changes, None, n_factors=0, effects=effects).fit(**fit_options)
    column = column_of("", fit)
    return fit, replace(column, head=column.head | {"Estimator": "First differences"})


def _panel_ols(panel: Panel, request: CovarianceRequest) -> Any:
    from linearmodels import PanelOLS

    index = panel.rows.index
    periods = index.periods
    if not (isinstance(periods.dtype, np.dtype) and periods.dtype.kind in "iufM"):
        periods = pd.RangeIndex(len(periods), name=periods.name)  # it takes no other time labels
    pairs = replace(index, entities=pd.Index(np.asarray(index.entities)), periods=periods).pairs()
    pairs = pairs.set_names(panel.sample.index_names)
    outcome, regressors = (part.set_axis(pairs) for part in panel.to_frames())
    weights = None if panel.weights is None else pd.Series(panel.weights.take(index.cells), pairs)

    options: dict[str, Any] = {"cov_type": request.kind, "debiased": request.debiased}
    if request.kind == "driscoll-kraay":
        options |= {"cov_type": "kernel", "kernel": request.kernel, "bandwidth": request.bandwidth}
    elif request.kind == "clustered":
        sides = {"entity": index.entity, "time": index.period}
        groups = [sides[c] if isinstance(c, str) else c.take(index.cells) for c in request.clusters]
        options["clusters"] = pd.DataFrame(np.column_stack(groups), pairs)
    model = PanelOLS(
        outcome,
        regressors,
        weights=weights,
        entity_effects=True,
        time_effects=True,
        check_rank=False,
    )
    model.formula = (
        f"{panel.sample.outcome} ~ {' + '.join(panel.sample.regressors)}"  # for maketables
    )
    # Left to choose, PanelOLS warns when it picks its low-memory form.
    return model.fit(low_memory=len(pairs) * min(panel.shape) > 2**27, **options)
