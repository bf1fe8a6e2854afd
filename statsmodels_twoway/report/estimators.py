"""Several estimators fitted on one sample."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._messages import check_choice, warn
from ..estimation.covariance import CovarianceRequest
from ..exceptions import CovarianceWarning
from ..models.common_effects import CommonCorrelatedEffects
from ..models.interactive import InteractiveFixedEffects
from ..models.nonparametric import TwoWayNonparametricPanel
from ..models.presets import PRESETS
from ..panel.panel import Panel
from .columns import Column, column_of
from .comparison import Comparison

_ESTIMATORS: dict[str, tuple[str, Any]] = {
    "twfe": ("TWFE", None),
    "ife": ("IFE", InteractiveFixedEffects),
    "cce": ("CCE", CommonCorrelatedEffects),
    "cce-mg": ("CCE-MG", partial(CommonCorrelatedEffects, estimator="mean-group")),
    "nonparametric": ("Nonparametric", TwoWayNonparametricPanel),
} | {name: (name, partial(TwoWayNonparametricPanel, preset=name)) for name in PRESETS if name}


def compare_estimators(
    formula: str,
    data: Any,
    estimators: Sequence[str] | Mapping[str, Any] = ("twfe", "ife", "cce", "nonparametric"),
    *,
    n_factors: int | str | None = None,
    index: Any = None,
    weights: Any = None,
    subset: Any = None,
    missing: str = "drop",
    drop_absorbed: bool = False,
    precision: str = "std_errors",
    stars: bool = False,
    **fit_options: Any,
) -> Comparison:
    """Fit several estimators on the same rows, and return their table.

    Parameters
    ----------
    formula, data, index, weights, subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel.from_formula`.
    estimators : list or dict
        Names among "twfe" (by PanelOLS), "ife", "cce", "cce-mg", "nonparametric" and the presets.
        A dict gives each column a title, and may hold ``(name, {keyword: value})`` for a name.
    n_factors : int or str, optional
        For "ife".
    precision, stars
        As in `compare`.
    **fit_options
        Passed to every ``fit``, such as ``cov_type``. By default each estimator uses its own
        covariance: Pesaran's for CCE, two-way clustering for the other three.
    """
    plan = _plan(estimators, n_factors)
    additive = InteractiveFixedEffects.from_formula(
        formula,
        data,
        subset,
        index=index,
        n_factors=0,
        weights=weights,
        missing=missing,
        drop_absorbed=drop_absorbed,
    )
    fits, columns = {}, {}
    for title, (name, options) in plan.items():
        if name == "twfe":
            fits[title], columns[title] = _two_way_fixed_effects(additive, fit_options)
        else:
            model = _ESTIMATORS[name][1](additive._panel, None, **options)
            fits[title] = model.fit(**fit_options)
            columns[title] = column_of(title, fits[title])
    return Comparison(fits, columns, precision, stars)


def _plan(estimators: Any, n_factors: int | str | None) -> dict[str, tuple[str, dict[str, Any]]]:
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
        check_choice("estimator", name, _ESTIMATORS)
        shared = {"weights", "subset", "missing", "drop_absorbed"} & set(options)
        if shared or (options and name == "twfe"):
            raise ValueError(
                f"{name!r} cannot have {sorted(shared or options)} of its own here, where all "
                "estimators share one sample. Fit it apart, and use compare()."
            )
        if name == "ife" and n_factors is not None:
            options = {"n_factors": n_factors} | options
        plan[str(title or _ESTIMATORS[name][0])] = name, options
    if not plan:
        raise ValueError("estimators is empty. Name at least one, such as 'twfe'.")
    return plan


def _two_way_fixed_effects(model: Any, fit_options: dict[str, Any]) -> tuple[Any, Column]:
    """Fit by PanelOLS; where that cannot give valid errors, by our own zero-factor model."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CovarianceWarning)
        own = model.fit(**fit_options)
    panel: Panel = model._panel
    column = column_of("TWFE", own)
    column = replace(column, head=column.head | {"Estimator": "Two-way FE"})
    spread = np.sqrt(panel.within)
    if own._cells.request.kind == "cs-hac" or spread.max() > 1e6 * spread.min():
        return own, column

    fit = _panel_ols(panel, own._cells.request)
    variances = np.diag(fit.cov)
    if not (variances > 0).all():
        message = (
            "PanelOLS gives a negative two-way clustered variance, so two-way fixed effects are "
            "shown with this library's repaired covariance."
        )
        return own, replace(column, notes=[*model._sample.notes, warn(message, CovarianceWarning)])
    shown = replace(column, params=fit.params, std_errors=fit.std_errors, pvalues=fit.pvalues)
    head = column.head | {"Estimator": "PanelOLS"}
    return fit, replace(shown, head=head, notes=list(model._sample.notes))


def _panel_ols(panel: Panel, request: CovarianceRequest) -> Any:
    from linearmodels import PanelOLS
    from linearmodels.shared.exceptions import MemoryWarning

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
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MemoryWarning)
        return model.fit(**options)
