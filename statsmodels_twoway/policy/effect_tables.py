"""Tables, tests and regressions of the treated cells' effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from ..covariance.matrices import Covariance, ratios
from ..covariance.sandwich import RESAMPLED
from ..exceptions import DroppedDataWarning, TwoWayWarning
from ..linalg.dummies import group_sums
from ..linalg.grids import Array, inverse, whitener
from ..messages import check_count, check_flag, muted, number_of, some, warn
from ..panel.index import as_frame
from ..panel.layout import cell_constants
from ..panel.panel import Panel
from ..panel.table import FormulaInput, Selection, Table, read_table
from ..results.base import TwoWayResults
from ..results.hypotheses import Contrast, estimate_table, wald_test, with_band
from ..results.saving import saveable
from ..results.wrapper import TwoWayResultsWrapper
from ..tuning import POLICY
from .averages import Averager
from .timeline import EventStudy, Window

LEADS = POLICY.held_out_leads
NOTHING_HELD_OUT = (
    "The treated entities have too few periods before a known date of adoption to hold any out. "
    "Add earlier periods."
)


def event_table(study: EventStudy, labels: pd.Index, use_t: bool, alpha: float) -> pd.DataFrame:
    """Return the table of an event study, with a band that holds for all its rows at once."""
    dfs = study.dfs if use_t else None
    table = estimate_table(labels, study.values, np.diag(study.cov), dfs, alpha)
    return with_band(table.assign(n_cells=study.counts), study.cov, dfs, alpha)


def mean_test(study: EventStudy, use_t: bool = True) -> Contrast:
    """Test that the mean of a study's effects is zero."""
    mean = study.mean()
    return wald_test(mean.values, mean.cov, mean.df if use_t else None)


def zero_test(study: EventStudy, kind: str, margin: float, use_t: bool) -> Contrast:
    """Test that a study's effects are zero: on average, jointly, or all within a `margin`."""
    df = study.df if use_t else None
    if kind == "joint":
        return wald_test(study.values, study.cov, df, study.df)
    return mean_test(study, use_t) if kind == "mean" else equivalence_test(study, margin, df)


def equivalence_test(study: EventStudy, margin: float, df: float | None) -> Contrast:
    """Test that some effect lies outside ± `margin`, by two one-sided t tests of each."""
    statistic = float(((margin - np.abs(study.values)) / np.sqrt(np.diag(study.cov))).min())
    name = f"equivalence (margin {margin:.3g})"
    return PlainTest(name, statistic, float(special.stdtr(df or 1e15, -statistic)))


class PlainTest(Contrast):
    """A test whose p-value does not come from the tails of t, F or chi-squared."""

    def __init__(self, name: str, statistic: float, pvalue: float) -> None:
        self.distribution = name
        self.statistic = statistic
        self.pvalue = np.float64(pvalue)
        self.df_denom = self.effect = None

    def summary(self, *_: Any, **__: Any) -> str:
        return f"<{self.distribution} test: statistic={self.statistic:.4g}, p={self.pvalue:.4g}>"

    __str__ = __repr__ = summary


def read_window(leads: int, window: Any, bin: Any, balance: Any) -> Window:
    """Check the arguments of `TreatmentResults.event_study`."""
    check_count("leads", leads, 0)
    check_flag("bin", bin)
    is_pair = np.shape(window) == (2,) and np.asarray(window).dtype.kind in "iu"
    if window is not None and not (is_pair and window[0] <= window[1]):
        raise ValueError(
            "window must be two whole numbers, the first and the last event time, as in "
            f"window=(-5, 10); not {window!r}."
        )
    if window is None and (bin or balance is True):
        raise ValueError("bin=True and balance=True need the ends, as in window=(-5, 10).")
    first, last = (-leads, np.inf) if window is None else window
    if balance is None or isinstance(balance, bool):
        return Window(first, last, bool(bin), (first, last) if balance else None)
    check_count("balance", balance, 0)
    return Window(first, balance if window is None else last, bool(bin), (0, balance))


def magnitudes(m: Any) -> Array:
    """Check the argument of `TreatmentResults.honest_bounds`."""
    values = np.ravel(m)
    if not (
        values.size and values.dtype.kind in "iuf" and (np.isfinite(values) & (values >= 0)).all()
    ):
        raise ValueError(f"m must be numbers of at least 0, as in m=[0, 0.5, 1, 2]; not {m!r}.")
    return values.astype(float)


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
    panel = results._panel
    treated = averager.fit.cells.treated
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
            features = _on_grid(panel, _read(source, panel, in_study, drop_infinite=True))
    except ValueError:
        features = _on_grid(panel, table)
    averager = averager.for_features(features)
    design = _on_grid(panel, table)[:, treated]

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
    rows = panel.rows
    frame = panel.rows.frame.copy(deep=False)
    added = {}
    if "event_time" not in frame.columns:
        added["event_time"] = averager.fit.cells.event_time.take(rows.index.cells)
    if data is not None:
        data = as_frame(data)
        added |= dict(zip(data.columns, rows.align(data, "data"), strict=True))
    for name in added.keys() - {*(rows.index_columns or ()), *frame.index.names}:
        values = pd.Series(added[name]).set_axis(rows.positions)
        frame[name] = values.reindex(range(len(frame))).array
    return FormulaInput(f"_effect ~ {terms}", frame.assign(_effect=0.0), rows.index_columns, scope)


def _read(source: FormulaInput, panel: Panel, rows: Array, **options: Any) -> Table:
    selection = Selection(subset=rows, **options, repeated=panel.rows.index.has_duplicates)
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
    treated = averager.fit.cells.treated
    gram = design * shares @ design.T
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
        whiten = np.linalg.solve(axes, whiten)
        weights = np.linalg.solve(axes, weights)
    to_params = inverse(gram) @ np.linalg.inv(whiten)
    params = to_params @ weights @ averager.effects[treated]
    fitted = np.zeros(treated.shape)
    fitted[treated] = params @ design
    on_cells = (
        sparse.csr_array(weights)
        @ sparse.eye_array(treated.size, format="csr")[np.flatnonzero(treated)]
    )
    sums = averager.sums(sparse.csr_array(on_cells), fitted)
    return params, to_params @ sums.spread.matrix @ to_params.T, float(1 / np.mean(1 / sums.dfs))
