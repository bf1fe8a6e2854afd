"""Several estimators fitted on one sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from ..exceptions import TwoWayWarning
from ..linalg.projection import Effects
from ..messages import check_choice, warn
from ..models.base import caller_names, read_panel
from ..models.cce import CommonCorrelatedEffects
from ..models.interactive import InteractiveFixedEffects
from ..models.poisson_sample import offsets_of, with_finite_solution
from ..models.presets import PRESETS
from ..models.twoway import TwoWayNonparametricPanel
from ..panel.panel import Panel
from ..panel.table import Extras, FormulaInput, Selection, first_differences
from ..policy.sample import Treatment
from .columns import Column, ColumnMaker, Layout, column_of
from .comparison import Comparison
from .policy_rivals import (
    COUNT_POLICY_ESTIMATORS,
    POLICY_ESTIMATORS,
    shared_sample,
    usual_policy_estimators,
)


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
    "twfe": ("TWFE", partial(_own_model, partial(TwoWayNonparametricPanel, smoother="average"))),
    "fd": ("First differences", lambda panel, _, fit_options: _in_changes(panel, fit_options)),
    **{name: (title, partial(_own_model, model)) for name, (title, model) in _MODELS.items()},
}


def _on_rows(family: str) -> dict[str, tuple[str, ColumnMaker]]:
    """Return the estimators that take counts, or several rows in a cell."""
    model = partial(TwoWayNonparametricPanel, family=family)
    plain = "Two-way Poisson" if family == "poisson" else "TWFE"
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
    carryover: int | str = "all",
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

    One that refuses the model leaves its column empty, with a warning and a note that say why.

    Parameters
    ----------
    formula, data, index, absorb, trend, weights, subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel.from_formula`.
    estimators : list or dict, optional
        Names among "twfe", "fd" (first differences), "ife", "cce", "cce-mg", "nonparametric" and
        the presets.
        By default "twfe", "ife", "cce" and "nonparametric".

        A dict gives each column a title, and may hold ``(name, {keyword: value})`` for a name.
    treatment, anticipation, carryover
        As in `TwoWayTreatmentEffects`. The estimators are then "twfe", the imputations "additive",
        "ife" and "nonparametric", and, if diff-diff is installed, its "sdid" (synthetic DID) and
        "cs" (Callaway and Sant'Anna), which keep their own errors. By default, all of them.
    family, offset, exposure, repeated, ordered
        As in `TwoWayNonparametricPanel`. With "poisson" or repeated rows the estimators are "twfe"
        and "nonparametric"; in a policy study of counts, "additive" too.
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

    known = _ESTIMATORS
    usual = ["twfe", "ife", "cce", "nonparametric"]
    offsets = offsets_of(family, offset, exposure)
    extras: Extras | None = offsets
    shared = {}
    if treatment is not None:
        known = COUNT_POLICY_ESTIMATORS if offsets else POLICY_ESTIMATORS
        usual = list(known) if offsets else usual_policy_estimators()
        extras = Treatment(treatment, offsets)
        shared = {"anticipation": anticipation, "carryover": carryover}
    elif anticipation or carryover not in (0, "all"):
        name = "anticipation" if anticipation else "carryover"
        raise ValueError(f"{name} belongs to a policy study. Pass treatment= too.")
    elif repeated or family != "gaussian":
        known = _on_rows(family)
        usual = ["twfe", "nonparametric"]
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
    panel = read_panel(source, None, "twoway", 2, selection)
    if family == "poisson" and treatment is None:
        panel = with_finite_solution(panel)
    if treatment is not None:
        panel = shared_sample(panel, drop_absorbed, **shared)

    fits = {}
    columns = {}
    errors = []
    said = []
    for title, (name, options) in plan.items():
        try:
            fits[title], columns[title] = known[name][1](panel, shared | options, fit_options)
        except ValueError as error:
            errors.append((error, estimators is None and name in _OTHER_PACKAGES))
            said.append(f"Note: {title} is left empty. {error}")
            nothing = pd.Series(dtype=float)
            columns[title] = Column(nothing, nothing, nothing, 0, {"Estimator": "refused"})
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
