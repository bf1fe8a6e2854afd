"""What the user should know about how the formula was read."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..exceptions import DroppedDataWarning, PanelStructureWarning
from ..linalg.grids import Array
from ..messages import number_of, some, warn
from .formula import Evaluated
from .index import PanelIndex
from .rows import Rows
from .terms import Terms, labels_of


def about_formula(found: Evaluated, rows: Rows) -> list[str]:
    """Refuse terms that cross entities, and warn of those that lose rows in a surprising way."""
    terms = found.terms
    _check_instruments(terms)
    said = []
    expressions = [*terms.factors.values(), *terms.lags.values()]
    crossing = {e.label: e.across_rows for e in expressions if "groupby" not in e.label}
    if crossing := {label: method for label, method in crossing.items() if method}:
        method = next(iter(crossing.values()))
        entity = rows.index.entities.name
        grouped = f"data.groupby({entity!r}).x.transform(lambda x: x.{method}(...))"
        fix = f"Make it a column within each entity, as in {grouped}."
        raise ValueError(
            f"{some(crossing)} reads neighbouring rows, and so crosses from one entity to the "
            "next. " + ("Write lag(x) or diff(x) instead." if method in ("shift", "diff") else fix)
        )

    for label, factor in terms.factors.items():
        if factor.code in found.inputs:
            continue
        if (lost := found.lacks_value(label) & ~found.lacks_input(label)).any():
            said.append(warn(undefined(label, rows, lost), DroppedDataWarning))

        compared = found.lacks_input(label) & ~found.lacks_value(label)
        numeric = [
            name
            for name in factor.names & terms.columns.keys()
            if pd.api.types.infer_dtype(found.inputs[name]) != "boolean"
        ]
        compared &= np.any([found.inputs[name].isna() for name in numeric], axis=0)
        if compared.any() and not factor.handles_missing:
            message = (
                f"{label} reads data that is missing in {number_of(compared.sum(), 'row')}, where "
                "it would count as False. They were dropped. To keep them, say what a missing "
                "value means, with .fillna()."
            )
            said.append(warn(message, DroppedDataWarning))
    return said


def _check_instruments(terms: Terms) -> None:
    """Refuse terms that are taken for exogenous, but contain the outcome or an endogenous term."""
    if not terms.endogenous:
        return
    sources = [("the outcome", terms.outcome, [terms.outcome], terms.instruments)]
    for term in terms.endogenous:
        others = terms.exogenous + terms.instruments
        sources.append(("the endogenous", term.name(), labels_of(term), others))
    faults = {
        other.name(): f"{other.name()} contains {kind} {name}"
        for kind, name, labels, others in sources
        for other in others
        if set() < terms.reads_now(labels) <= terms.reads_now(labels_of(other))
    }
    if faults:
        raise ValueError(
            f"{some(faults.values())}, yet is taken for exogenous, which would bias every "
            "coefficient. Instrument an interaction too, as in [d + d:x ~ z + z:x]. If that part "
            "cancels out of the term, make the term a column."
        )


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
        message = (f"{lost} " if lost_rows else "") + (
            f"With a step of {calendar.spacing}, {calendar.n_missing} periods are absent from the "
            f"whole panel, as between {before} and {after}. Lags and event time count that gap. If "
            "the periods are consecutive, or in another order, number them 1, 2, 3, ..."
        )
        return [*said, warn(message, DroppedDataWarning if lost_rows else PanelStructureWarning)]
    return [*said, lost] if lost_rows else said
