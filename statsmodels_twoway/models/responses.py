"""How the outcome responds over time to a change in one regressor."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from ..exceptions import TwoWayWarning
from ..linalg.decompositions import leading_svd
from ..linalg.grids import Array
from ..linalg.projection import demean
from ..linalg.rank import generous_rank, noise_edge
from ..messages import check_count, check_flag, muted, some
from ..moment.recursion import find_recursion
from ..panel.checks import check_density
from ..panel.layout import to_grid
from ..panel.notes import about_calendar
from ..panel.panel import Panel
from ..panel.rows import Rows
from ..panel.table import (
    FormulaInput,
    Selection,
    Table,
    Variable,
    earlier_values,
    pair_levels,
    read_table,
)
from ..panel.terms import labels_of
from ..proxies.eigenfunction import EigenfunctionProxy
from ..proxies.noise import find_noise
from ..results.base import TwoWayResults
from ..results.hypotheses import respelt
from ..results.saving import saveable
from ..tuning import TUNING, ramp
from .base import read_panel
from .fitter import Fitter
from .presets import Settings, is_plain
from .response_results import ResponseResults
from .twoway import TwoWayNonparametricPanel
from .twoway_fitter import NonparametricFitter

_REFUSED = {"family": "gaussian", "repeated": False, "ordered": True}
OWN_LAGS = 4  # of X, in the autoregression that gives its usual path


@saveable
@dataclass(frozen=True)
class ResponseSettings(Settings):
    """The regression's settings, and the panel of X on its own lags, or why there is none."""

    own_path: Panel | str = ""
    outcome_mean: float = np.nan  # of its level


class ResponseFitter(NonparametricFitter):
    about_timing = "Try leads=, or a longer horizon."


@saveable
class ImpulseResponse(TwoWayNonparametricPanel):
    """Yₜ = Σₕ βₕ Xₜ₋ₕ + controls + g(α, γ) + ε, with βₕ constant beyond the horizon H.

    This is an extension of the paper, supported by simulation only. Build it with
    ``twf.impulse_response``.

    Parameters
    ----------
    impulse : str
        The term of the formula that is X. The other terms are controls, which act at once.
    horizon : int
        H. The first H + 1 periods of each entity serve only as lags.
    leads : int, default 0
        How many later values of X to add, for `ResponseResults.pretrend_test`.
    settles : bool, default False
        Assume that βₕ is zero beyond the horizon. That is more precise if it is true, and badly
        biased if it is not.
    **options
        Those of `TwoWayNonparametricPanel`. ``trend`` applies to the changes of the outcome.

    Notes
    -----
    In changes the model is ΔYₜ = Σₕ βₕ ΔXₜ₋ₕ + β_{H+1} Xₜ₋H₋₁ + Δg + Δε, summed over h ≤ H.
    Since Δg is just another unknown function, one fit gives every βₕ and their covariance.

    References
    ----------
    Jordà (2005), Estimation and inference of impulse responses by local projections, American
    Economic Review, for the response to a shock.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("main", 60, 40).data  # the effect of 2 is immediate
    >>> twf.impulse_response("y ~ x", data, impulse="x", horizon=2).exog_names
    ['x[0]', 'x[1]', 'x[2]', 'x[3+]']
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        impulse: str,
        horizon: int,
        leads: int = 0,
        settles: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(endog, FormulaInput):
            raise TypeError("A response needs a formula. Use twf.impulse_response.")
        check_count("horizon", horizon, 0)
        check_count("leads", leads, 0)
        check_flag("settles", settles)
        for name, usual in _REFUSED.items():
            if options.get(name, usual) != usual:
                raise ValueError(
                    f"impulse_response does not support {name}={options[name]!r}, since it "
                    "regresses each entity's changes on their lags. Leave that out."
                )
        read = ("weights", "subset", "missing", "drop_absorbed", "absorb", "trend")
        selection = Selection(
            may_be_sparse=is_plain(options.get("smoother")),
            **{name: options.pop(name) for name in read if name in options},
        )
        levels = Levels.of(endog, str(impulse), selection, horizon, leads)
        panel = levels.of_response(horizon, leads, settles, selection)
        super().__init__(panel, None, **options)
        method = self._settings.method
        if options.get("bias_correction") is None and method.proxy == EigenfunctionProxy():
            weight = _evidence_of_factors(panel, len(levels.controls))
            method = replace(method, proxy=EigenfunctionProxy(regressor_weight=weight))
        own_path: Panel | str
        try:
            with muted(TwoWayWarning):
                own_path = levels.of_own_path(selection, panel)
        except ValueError as error:
            own_path = str(error)
        own = {field.name: getattr(self._settings, field.name) for field in fields(Settings)}
        own["method"] = method
        level = levels.outcome[1][panel.rows.positions]
        mean = float(np.average(level, weights=panel.row_weights()))
        self._settings = ResponseSettings(**own, own_path=own_path, outcome_mean=mean)

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        return ResponseFitter, ResponseResults


def _evidence_of_factors(panel: Panel, n_controls: int) -> float:
    """Return, from 0 to 1, how clearly ΔX or a control has a factor.

    If none has, proxies from X guard against nothing. They would only remove the sums of X's lags,
    which are persistent, and on which the later horizons rest.
    """
    data = panel.problem.net_of_absorbed
    most = generous_rank(panel.shape)
    if min(panel.shape) < most + TUNING.edge_points:
        return 1.0
    heights = []
    for grid in demean(data.x[[0, *range(len(data.x) - n_controls, len(data.x))]]):
        even = find_noise(grid, data.mask, most).scales.even(grid)
        spectrum = leading_svd(even, most + TUNING.edge_points)
        heights.append(spectrum.squares[0] / (noise_edge(spectrum, most) or 1.0))
    return ramp(max(heights), *TUNING.response_factor)


@dataclass(frozen=True)
class Levels:
    """A formula's variables in the rows of the fit and in those that its lags reach; else NaN."""

    source: FormulaInput
    rows: Rows
    chosen: Array  # the rows of the subset
    outcome: tuple[str, Array]
    impulse: tuple[str, Array]
    controls: dict[str, Array]
    notes: list[str]

    @classmethod
    def of(
        cls, source: FormulaInput, impulse: str, selection: Selection, horizon: int, leads: int
    ) -> Levels:
        """Read the formula as every model does, and then on the rows before and after those too."""
        table = read_table(source, None, selection, keep_intercept=False)
        name = _impulse_column(table, impulse)
        _check_horizon(horizon, leads, table.rows.index.shape[0], table.everything.index.shape[1])
        formula = table.formula
        rows = table.everything
        assert formula is not None and formula.seen_rows is not None

        chosen = np.isin(rows.positions, formula.seen_rows)
        chosen &= np.isin(rows.index.entity, rows.index.entity[table.rows.positions])

        def on_reached(lags: Iterable[int], evaluate: Callable[[Rows], Array]) -> Array:
            flags = chosen.copy()
            for lag in lags:
                sources = rows.index.earlier(lag)[chosen]
                flags[sources[sources >= 0]] = True
            found = evaluate(rows.keep(flags))
            values = np.full((*found.shape[:-1], len(rows)), np.nan)
            values[..., flags] = found
            return values

        regressors = partial(formula.regressors, rows.frame, lambda: rows.index)
        others = [each for each in table.names[1:] if each != name]
        y = on_reached([1], partial(formula.outcome, rows))
        (x,) = on_reached(
            range(-leads, max(horizon + 1, OWN_LAGS) + 1), partial(regressors, [name])
        )
        controls = dict(zip(others, on_reached([1], partial(regressors, others)), strict=True))
        notes = table.notes if formula.shifts else table.notes + about_calendar(rows.index)
        label = table.variables[table.names.index(name) - 1].term
        return cls(source, rows, chosen, (table.outcome, y), (label, x), controls, notes)

    def lagged(self, values: Array, lag: int) -> Array:
        return earlier_values(values, self.rows.index.earlier(lag))

    def change(self, values: Array, lag: int = 0) -> Array:
        return self.lagged(values, lag) - self.lagged(values, lag + 1)

    def of_response(self, horizon: int, leads: int, settles: bool, selection: Selection) -> Panel:
        """Return ΔYₜ, with ΔXₜ₋ₕ for each horizon and lead, Xₜ₋H₋₁, and the controls' changes."""
        (outcome, y) = self.outcome
        (name, x) = self.impulse
        columns = {outcome: self.change(y)}
        for lag in [*range(horizon + 1), *range(-1, -leads - 1, -1)]:
            columns[f"{name}[{lag}]"] = self.change(x, lag)
        if not settles:
            columns[f"{name}[{horizon + 1}+]"] = self.lagged(x, horizon + 1)
        columns |= {control: self.change(values) for control, values in self.controls.items()}
        span = np.isfinite(list(columns.values())).all(axis=0) & self.chosen
        sides = (self.rows.index.entity[span], self.rows.index.period[span])
        n_entities, n_periods = (len(np.unique(side)) for side in sides)
        _check_horizon(horizon, leads, n_entities, n_periods + horizon + leads + 1)
        return self._panel(columns, selection, self.chosen, in_changes=True)

    def of_own_path(self, selection: Selection, fitted: Panel) -> Panel:
        """Return X, with its own lags, for the entities of the fit."""
        name, x = self.impulse
        lags = range(1, min(OWN_LAGS, self.rows.index.shape[1] // 4) + 1)
        columns = {name: x} | {f"lag({name}, {lag})": self.lagged(x, lag) for lag in lags}
        entity = self.rows.index.entity
        rows = self.chosen & np.isin(entity, entity[fitted.rows.positions])
        return self._panel(columns, selection, rows, in_changes=False)

    def _panel(
        self, columns: dict[str, Array], selection: Selection, rows: Array, in_changes: bool
    ) -> Panel:
        """Read these columns beside the user's own, which the options may name."""
        keys = [f"_response_{number}" for number in range(len(columns))]
        frame = self.rows.frame.copy(deep=False)
        frame[keys] = np.transpose(list(columns.values()))
        source = replace(self.source, formula=f"{keys[0]} ~ {' + '.join(keys[1:])}", data=frame)
        extras = _Named(list(columns), self.notes if in_changes else [], in_changes)
        selection = replace(selection, subset=rows, missing="drop", extras=extras)
        return read_panel(source, None, "twoway", 2, selection)


@dataclass(frozen=True)
class _Named:
    """Gives a table's variables their names, and a table of changes the levels that it needs."""

    names: list[str]
    notes: list[str]
    in_changes: bool

    def read(self, rows: Rows) -> dict[str, Array]:
        return {}

    def complete(self, table: Table, everything: Rows, rows: Rows, selection: Selection) -> None:
        table.outcome = self.names[0]
        table.formula = None
        table.notes = list(dict.fromkeys(self.notes + table.notes))
        table.variables = [Variable(name, name) for name in self.names[1:]]
        terms = (
            selection.absorb if isinstance(selection.absorb, list | tuple) else [selection.absorb]
        )
        if self.in_changes and table.absorbed:
            sources = everything.index.earlier(1)[table.rows.positions]
            pair_levels(table, [everything.levels(term, "absorb")[1][sources] for term in terms])


def _impulse_column(table: Table, impulse: str) -> str:
    """Return the impulse's column, and refuse the terms that a response cannot take."""
    index = table.rows.index
    index.check_ordered("A response")
    check_density(index, table.may_be_sparse)
    seen = to_grid(table.rows, np.ones(len(table.rows), dtype=bool))
    is_lagged = find_recursion(to_grid(table.rows, table.values), seen, index.own_steps)
    if is_lagged or any(each.role != "exogenous" or each.uses_outcome for each in table.variables):
        raise ValueError(
            "impulse_response takes no instruments and no lagged outcome: the horizons already "
            "give the response its dynamics. Leave those out."
        )
    terms = [variable.term for variable in table.variables]
    if terms.count(impulse := respelt(impulse, terms)) != 1:
        raise ValueError(
            f"impulse must name a term of the formula that has one column, not {impulse!r}. "
            f"The terms are {some(dict.fromkeys(terms), 8)}."
        )
    assert table.formula is not None
    parsed = table.formula.terms
    reads = {term.name(): parsed.reads(labels_of(term)) for term in parsed.regressors}
    if again := [term for term in terms if term != impulse and reads[impulse] <= reads[term]]:
        raise ValueError(
            f"{some(again)} holds the impulse again, so the response to {impulse} would leave out "
            "its part. Drop it; for a response that differs by group, fit each with subset=."
        )
    return table.names[1 + terms.index(impulse)]


def _check_horizon(horizon: int, leads: int, n_entities: int, n_periods: int) -> None:
    """Refuse a horizon that leaves too few changes for its coefficients."""
    left = n_periods - horizon - leads - 1
    if left < 4 or (n_entities - 1) * (left - 1) <= horizon + leads + 3:
        raise ValueError(
            f"A horizon of {horizon} with {leads} leads needs {horizon + leads + 2} periods in a "
            "row for each observation, which leaves too few observations. Shorten the horizon, or "
            "use fewer leads."
        )
