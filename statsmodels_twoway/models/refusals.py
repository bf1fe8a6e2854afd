"""The designs in which the nonparametric regression is known to be wrong, and is refused.

An estimator that the user asks for by name, such as fixed effects or a preset, stays that
estimator. It gets the same message as a warning.
"""

from __future__ import annotations

import ast

import numpy as np

from ..messages import some
from ..moment.lags import has_lagged_instruments
from ..panel.index import PanelIndex
from ..panel.panel import Panel
from ..tuning import TUNING

_DYNAMIC = "Use twf.dynamic_panel, which takes the same formula."
_LONGEST_HORIZON = 24


def design_faults(panel: Panel, corrects_lags: bool, is_plain: bool) -> list[str]:
    """Return what is wrong with the model, before any fit; each message has a way forward."""
    faults = [
        _lagged_outcome(panel, corrects_lags, is_plain),
        lagged_instruments(panel, is_plain),
        "" if is_plain else _local_projection(panel),
    ]
    return [fault for fault in faults if fault]


def _lagged_outcome(panel: Panel, corrects_lags: bool, is_plain: bool) -> str:
    sample = panel.sample
    lagged = [sample.regressors[position] for position in panel.problem.data.outcome_lags]
    periods = sample.entity_info["mean"]
    if others := [name for name in sample.using_outcome if name not in lagged + sample.instruments]:
        return (
            f"{some(others)} reads a lagged outcome, but is not a linear function of it, so its "
            f"bias cannot be corrected and the estimate is not usable. {_DYNAMIC}"
        )
    if not lagged:
        return ""
    subject = f"A lagged outcome is among the regressors ({some(lagged)})"
    if is_plain:
        return (
            f"{subject}. Fixed effects bias its coefficient by about −(1 + ρ)/T, so on few periods "
            f"the estimate is not usable. {_DYNAMIC}"
        )
    if periods < TUNING.least_dynamic_periods:
        return (
            f"{subject}. Correcting its bias takes {TUNING.least_dynamic_periods} periods per "
            f"entity, and with {periods:.0f} the estimate is not usable. {_DYNAMIC}"
        )
    if not corrects_lags:
        return (
            f"{subject}, and smoothing over time biases it so that the estimate is not usable. The "
            "default proxy and smoother, without a split, correct for that; so does "
            "twf.dynamic_panel."
        )
    return ""


def lagged_instruments(panel: Panel, is_plain: bool) -> str:
    """Describe instruments that are lags or leads of the outcome or of an endogenous regressor."""
    data = panel.problem.data
    sample = panel.sample
    if not (data.endogenous and data.ordered):
        return ""
    named = [name for name in sample.instruments if name in sample.using_outcome]
    if not (named or has_lagged_instruments(data, panel.problem.steps)):
        return ""
    subject = some(named) if named else f"One of {some(sample.instruments)}"
    harm = (
        "Entity effects then bias the estimate by a multiple of 1/T."
        if is_plain
        else "Removing g mixes it with the present error, so the estimate is not usable however "
        "strong the first stage is."
    )
    return (
        f"{subject} is the outcome or an endogenous regressor of another period, so it is not "
        f"strictly exogenous. {harm} {_DYNAMIC}"
    )


def _local_projection(panel: Panel) -> str:
    """Describe an outcome that lies some periods after the regressor whose effect is sought."""
    sample = panel.sample
    shifts = _shifts(sample.outcome)
    spans = {steps for _, steps in shifts if steps > 1}
    given = [shift for term in sample.terms if spans for shift in _shifts(term)]
    # A long change of Y on the same change of X is an ordinary regression.
    is_matched = any(("diff", span) in given for span in spans) or any(
        ("lag", span) in _shifts(term) and not term.startswith("lag(")
        for term in sample.terms
        for span in spans
    )
    looks_back = spans and not is_matched
    if not (looks_back or any(steps < 0 for _, steps in shifts) or _leads_a_column(panel)):
        return ""
    return (
        f"{sample.outcome} is the outcome of a local projection. It holds the effects of X in "
        "neighbouring periods, which the smoother takes for heterogeneity, so much of the response "
        "would be lost. Use twf.impulse_response, with the outcome itself on the left."
    )


def _shifts(expression: str) -> list[tuple[str, int]]:
    """Return each lag, lead or change in an expression, with the periods that it reaches back."""
    try:
        calls = [node for node in ast.walk(ast.parse(expression)) if isinstance(node, ast.Call)]
    except SyntaxError:
        return []
    found = []
    for call in calls:
        name = getattr(call.func, "attr", None) or getattr(call.func, "id", "")
        given = [*call.args[isinstance(call.func, ast.Name) :], *(k.value for k in call.keywords)]
        text = ast.unparse(given[0]) if given else "1"
        steps = int(text) if text.lstrip("-").isdigit() else 1
        if name in ("lag", "lead", "diff", "shift"):
            found.append((name, -steps if name == "lead" else steps))
    return found


def _leads_a_column(panel: Panel) -> bool:
    """Say whether the outcome is a later value of a column, or its change up to then.

    The fit must then end h periods before the frame does, which tells a lead from a column that
    is merely the outcome's lag.
    """
    rows = panel.rows
    formula = panel.formula
    if (
        formula is None
        or formula.seen_rows is None
        or len(rows) == len(rows.frame)
        or rows.index.steps is None
    ):
        return False
    is_selected = np.isin(np.arange(len(rows.frame)), formula.seen_rows)
    whole = PanelIndex.of(rows.frame, rows.index_columns, rows.index.calendar)
    if whole.has_duplicates or whole.steps is None:
        return False
    steps = whole.steps[whole.period]
    horizon = int(steps[is_selected].max() - steps[rows.positions].max())
    if not 0 < horizon <= _LONGEST_HORIZON:
        return False
    sources = np.array([whole.earlier(lag)[rows.positions] for lag in (-horizon, 0, 1)])
    used = np.flatnonzero((sources >= 0).all(axis=0))[:200]
    outcome = panel.row_values()[0, used]
    columns = rows.frame.select_dtypes("number").iloc[sources[:, used].ravel()]
    values = columns.to_numpy(float, na_value=np.nan).T.reshape(-1, 3, len(used))
    later, now, before = np.concatenate(
        [values, np.log(np.where(values > 0, values, np.nan))]
    ).swapaxes(0, 1)
    for lead in (later, later - now, later - before):
        centred = np.nan_to_num(lead - lead.mean(axis=1, keepdims=True))
        sizes = np.linalg.norm(centred, axis=1) * np.linalg.norm(outcome - outcome.mean())
        if len(used) > 5 and (centred @ outcome > (1 - 1e-9) * sizes + 1e-300).any():
            return True
    return False
