"""What the user should know about how the formula was read."""

from __future__ import annotations

import numpy as np
import patsy

from ..exceptions import DroppedDataWarning, IdentificationWarning, PanelStructureWarning
from ..linalg.grids import Array
from ..messages import number_of, some, warn
from .formula import Evaluated, Formula
from .index import PanelIndex
from .rows import Rows
from .terms import Terms


def about_formula(
    formula: Formula, found: Evaluated, everything: Rows, rows: Rows, usable: Array
) -> list[str]:
    """Warn about terms that lose rows, or keep them, in a way that may surprise."""
    said = _about_instruments(formula.terms)
    if crossing := formula.terms.crossing:
        method, entity = next(iter(crossing.values())), everything.index.entities.name
        grouped = f"data.groupby({entity!r}).x.transform(lambda x: x.{method}(...))"
        fix = f"Make it a column within each entity, as in {grouped}."
        message = (
            f"{some(crossing)} reads neighbouring rows, and so crosses from one entity to the "
            "next. " + ("Write lag(x) or diff(x) instead." if method in ("shift", "diff") else fix)
        )
        said.append(warn(message, PanelStructureWarning))
    for name, part in formula.terms.parts.items():
        if part.code in found.inputs:
            continue
        if (lost := found.missing(name) & ~found.lacks_input(name)).any():
            said.append(warn(undefined(part.label, rows, lost), DroppedDataWarning))
        if (kept := found.overlooks_missing(name) & usable).any():
            message = (
                f"{part.label} has a value in {number_of(kept.sum(), 'row')} where its data is "
                "missing, since a comparison with NaN is False. As in statsmodels, they were "
                "kept. Say so with .fillna(), or drop them with subset=."
            )
            said.append(warn(message, PanelStructureWarning))
    return said


def _about_instruments(terms: Terms) -> list[str]:
    """Warn of terms that are taken for exogenous, but contain the outcome or an endogenous term."""
    if not terms.endogenous:
        return []
    exogenous = [term for term in terms.regressors if term not in terms.endogenous]
    sources = [("the outcome", patsy.Term([terms.outcome]), terms.instruments)]
    sources += [("the endogenous", d, exogenous + terms.instruments) for d in terms.endogenous]
    faults = {
        other.name(): f"{other.name()} contains {kind} {term.name()}"
        for kind, term, others in sources
        for other in others
        if set() < terms.current_columns(term) <= terms.current_columns(other)
    }
    if not faults:
        return []
    message = (
        f"{some(faults.values())}, yet is taken for exogenous, which biases every coefficient. "
        "Keep it out of the instruments, and instrument an interaction too, as in [d + d:x ~ z + "
        "z:x]."
    )
    return [warn(message, IdentificationWarning)]


def undefined(name: str, rows: Rows, flags: Array) -> str:
    """Report rows in which a term has no value although its data has."""
    return (
        f"{name} is NaN in {number_of(flags.sum(), 'row')} whose data is complete, as the log of "
        f"a negative number would be: {rows.index.describe(np.flatnonzero(flags))}. They were "
        "dropped."
    )


def about_calendar(index: PanelIndex, lost_rows: int = 0) -> list[str]:
    """Warn, where lags or event time depend on it, if the periods do not simply follow each other.

    Every misreading of the labels ends in one of these signs, so nothing more is guessed.
    """
    if (calendar := index.calendar) is None or calendar.doubt:
        return []
    said = [warn(remark, PanelStructureWarning) for remark in [calendar.reading.remark] if remark]
    lost = f"Dropped {number_of(lost_rows, 'row')} because a lag or lead falls in a gap."
    if not calendar.spacing:
        message = (
            "The periods are not evenly spaced, so lags and event time count each as one step, "
            "however long it is. Number the periods yourself if that is not what you mean."
        )
        said.append(warn(message, PanelStructureWarning))
    elif calendar.n_missing:
        before, after = calendar.labels[np.diff(calendar.steps).argmax() + np.arange(2)]
        message = f"{lost} " * bool(lost_rows) + (
            f"With a step of {calendar.spacing}, {calendar.n_missing} periods are absent from the "
            f"whole panel, as between {before} and {after}. Lags and event time count that gap. If "
            "the periods are consecutive, or in another order, number them 1, 2, 3, ..."
        )
        return [*said, warn(message, DroppedDataWarning if lost_rows else PanelStructureWarning)]
    return said + [lost] * bool(lost_rows)
