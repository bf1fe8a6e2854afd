"""The regression of the treated cells' effects on doses and traits."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..exceptions import DroppedDataWarning, TwoWayWarning
from ..inference.covariance import RESAMPLED
from ..inference.matrices import Covariance, ratios
from ..linalg.grids import Array, inverse, whitener
from ..linalg.groups import group_sums
from ..messages import muted, number_of, some, warn
from ..output.results import TwoWayResults
from ..output.saving import saveable
from ..output.wrapper import TwoWayResultsWrapper
from ..panel.index import as_frame
from ..panel.layout import cell_constants
from ..panel.panel import Panel
from ..panel.table import FormulaInput, Selection, Table, read_table
from .means import Averager


@saveable
class EffectRegression(TwoWayResults):
    """The results of `TreatmentResults.regress`: coefficients and their tests, without data."""

    _instead_of_linear = "For a regression of effects, see rsquared and t_test()."


def regress_effects(
    results: TwoWayResults, averager: Averager, formula: str, data: Any, scope: Mapping[str, Any]
) -> TwoWayResultsWrapper:
    """See `TreatmentResults.regress`."""
    if not isinstance(formula, str) or formula.strip().find("~") > 0:
        raise ValueError(
            "Give only the right-hand side of a formula, as in regress('dose + west')."
        )
    panel, treated = results._panel, averager.fit.cells.treated
    source = _source(panel, averager, formula.strip().lstrip("~"), data, scope)
    in_study = np.isin(np.arange(len(source.data)), panel.rows.positions)
    is_treated = in_study.copy()
    is_treated[panel.rows.positions] = treated.take(panel.rows.index.cells)
    table = _read(source, panel, is_treated)
    if table.n_missing:
        message = (
            f"Left out {number_of(table.n_missing, 'treated row')} in which a term is missing. "
            "Event time is missing where the date of adoption is unknown."
        )
        table.notes.append(warn(message, DroppedDataWarning))
    # The donors' own values of the terms, where they have any, show how the loadings go with them.
    try:
        with muted(TwoWayWarning):
            features = _on_grid(panel, _read(source, panel, in_study))
    except ValueError:
        features = _on_grid(panel, table)
    averager, design = averager.for_features(features), _on_grid(panel, table)[:, treated]

    shares = np.isfinite(design[0]) * (1.0 if panel.weights is None else panel.weights[treated])
    design = np.nan_to_num(design)  # cells that lack a term have no weight
    params, cov, df = _least_squares(averager, design, shares, table.names[1:])
    effects = averager.effects[treated]
    ssr = float(shares @ (effects - params @ design) ** 2)
    total = float(shares @ (effects - np.average(effects, weights=shares)) ** 2)
    terms = [variable.term for variable in table.variables]
    sample = replace(
        results._sample,
        outcome="effect",
        regressors=table.names[1:],
        terms=terms,
        formula=f"effect ~ {formula}",
        nobs=len(table.rows),
        notes=table.notes,
    )
    label = "Clustered" if results.cov_type in RESAMPLED else results._record.cov_label
    record = results._record.derived(
        params,
        Covariance(cov, df, label, sampling_df=df),
        estimator="Effects on terms",
        cov_type=results._cells.request.without_refits.kind,
        use_t=results.use_t,
        ssr=ssr,
        rsquared=1 - ssr / (total or np.inf),
        df_resid=max(int(np.count_nonzero(shares)) - len(params), 1),
    )
    model = results.model.from_saved_state(None, None, sample)
    return TwoWayResultsWrapper(EffectRegression(model, record))


def _source(
    panel: Panel, averager: Averager, terms: str, data: Any, scope: Mapping[str, Any]
) -> FormulaInput:
    """Return the fit's frame with the event time, any columns of `data`, and a dummy outcome."""
    rows, frame = panel.rows, panel.rows.frame.copy(deep=False)
    added = {"event_time": averager.fit.cells.event_time.take(rows.index.cells)}
    if data is not None:
        data = as_frame(data)
        added |= dict(zip(data.columns, rows.align(data, "data"), strict=True))
    for name, values in added.items():
        if name not in frame.columns:
            frame[name] = (
                pd.Series(values).set_axis(rows.positions).reindex(range(len(frame))).array
            )
    return FormulaInput(f"_effect ~ {terms}", frame.assign(_effect=0.0), rows.index_columns, scope)


def _read(source: FormulaInput, panel: Panel, rows: Array) -> Table:
    selection = Selection(subset=rows, repeated=panel.rows.index.has_duplicates)
    try:
        table = read_table(source, None, selection, keep_intercept=True)
    except ValueError as error:
        text = str(error)
        hint = " Saved results hold only the columns that the fit used; pass data=."
        raise ValueError(text + hint * ("a column" in text or "no column" in text)) from None
    if any(variable.role != "exogenous" for variable in table.variables):
        raise ValueError("regress takes no instruments. Leave them out.")
    return table


def _on_grid(panel: Panel, table: Table) -> Array:
    """Return a table's terms on the panel's grid, with NaN in the cells that it lacks."""
    values = np.full((len(table.variables), len(panel.rows)), np.nan)
    values[:, np.searchsorted(panel.rows.positions, table.rows.positions)] = table.values[1:]
    grids = cell_constants(panel.rows, values, "A term of the regression")
    return grids if panel.mask is None else np.where(panel.mask, grids, np.nan)


def _least_squares(
    averager: Averager, design: Array, shares: Array, names: list[str]
) -> tuple[Array, Array, float]:
    """Return (Σ w zz′)⁻¹ Σ w z τ̂ over the treated cells, its covariance, and that one's df."""
    treated, gram = averager.fit.cells.treated, design * shares @ design.T
    whiten = whitener(gram, 1e-11)
    if len(whiten) < len(design):
        lost = np.diag(inverse(gram, 1e-11) @ gram) < 1 - 1e-6
        raise ValueError(
            f"Among the treated cells, {some(np.array(names)[lost])} are constant or collinear. "
            "Drop one of them."
        )
    weights = whiten @ (design * shares)
    if averager.clusters is not None:
        # Shared shocks scale each sum's error, so the sums are those that clusters keep apart.
        entity = np.nonzero(treated)[0]
        sides = [group_sums(weights.T, at).T for at in (averager.clusters[entity], entity)]
        axes = ratios(sides[0] @ sides[0].T, sides[1] @ sides[1].T + 1e-3 * weights @ weights.T)[1]
        whiten, weights = np.linalg.solve(axes, whiten), np.linalg.solve(axes, weights)
    to_params = inverse(gram) @ np.linalg.inv(whiten)
    params, fitted = to_params @ weights @ averager.effects[treated], np.zeros(treated.shape)
    fitted[treated] = params @ design
    on_cells = (
        sparse.csr_array(weights)
        @ sparse.eye_array(treated.size, format="csr")[np.flatnonzero(treated)]
    )
    sums = averager.sums(sparse.csr_array(on_cells), fitted)
    return params, to_params @ sums.spread.matrix @ to_params.T, float(1 / np.mean(1 / sums.dfs))
