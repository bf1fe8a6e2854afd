"""The estimators of a policy's effect that `compare_estimators` sets side by side."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..display.columns import Column, ColumnMaker, column_of
from ..exceptions import IdentificationWarning
from ..messages import muted
from ..panel.panel import Panel
from ..panel.table import Variable
from ..regression.model import TwoWayNonparametricPanel
from . import rivals
from .assignment import Assignment
from .model import TwoWayTreatmentEffects, policy_settings
from .sample import with_imputable_cells, with_usable_covariates


def _dummy_regression(
    panel: Panel, options: dict[str, Any], fit_options: dict[str, Any]
) -> tuple[Any, Column]:
    """Regress on the treatment with two-way fixed effects, clustered by entity by default."""
    if panel.sample.traits:
        raise ValueError(f"Its entity effects absorb {', '.join(panel.sample.traits)}.")
    table = panel.to_table()
    treatment, table.auxiliary = table.beside[table.auxiliary[0]], []
    cells = Assignment.of(panel.problem, policy_settings(0, **options))
    table.values = np.insert(table.values, 1, treatment, axis=0)
    table.variables = [Variable("ATT", "ATT"), *table.variables]
    table.keep_rows((cells.treated | cells.untreated).take(panel.rows.index.cells))
    model = TwoWayNonparametricPanel(Panel.of(table, "twoway", False, 2), None, smoother="average")
    chosen = dict(fit_options)
    if chosen.get("cov_type") == "placebo":
        del chosen["cov_type"]
    with muted(IdentificationWarning):  # which would point to the other columns of this table
        fit = model.fit(**(chosen or {"cluster_entity": True}))
    return fit, column_of("TWFE", fit)


def _imputation(
    heterogeneity: str, panel: Panel, options: dict[str, Any], fit_options: dict[str, Any]
) -> tuple[Any, Column]:
    model = TwoWayTreatmentEffects(panel, None, heterogeneity=heterogeneity, **options)
    fit = model.fit(**fit_options)
    return fit, column_of(heterogeneity, fit)


def _rival(
    function: Callable[[Panel, int], tuple[Any, Column]],
    panel: Panel,
    options: dict[str, Any],
    fit_options: dict[str, Any],
) -> tuple[Any, Column]:
    if find_spec("diff_diff") is None:
        raise ValueError("It needs the package diff-diff: pip install diff-diff.")
    return function(panel, options.get("anticipation", 0))


POLICY_ESTIMATORS: dict[str, tuple[str, ColumnMaker]] = {
    "twfe": ("TWFE", _dummy_regression),
    "additive": ("Additive", partial(_imputation, "additive")),
    "ife": ("Factor model", partial(_imputation, "interactive")),
    "nonparametric": ("Nonparametric", partial(_imputation, "nonparametric")),
    "sdid": ("Synthetic DID", partial(_rival, rivals.synthetic_did)),
    "cs": ("Callaway-Sant'Anna", partial(_rival, rivals.callaway_santanna)),
}
RIVALS = ("sdid", "cs")


def usual_policy_estimators() -> list[str]:
    """Return this library's four, and those of diff-diff if it is installed."""
    installed = find_spec("diff_diff") is not None
    return [name for name in POLICY_ESTIMATORS if installed or name not in RIVALS]


def shared_sample(panel: Panel, drop_absorbed: bool, **set_aside: Any) -> Panel:
    """Return the rows that additive effects can impute, which every estimator gets."""
    settings = policy_settings(0, **set_aside)
    return with_usable_covariates(with_imputable_cells(panel, settings), settings, drop_absorbed)
