"""From the saved state of one format version to that of the next."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..linalg.grids import seen_cells
from ..panel.calendar import Calendar
from ..panel.index import raw_levels
from ..panel.lags import since_exit
from .labels import decode_frame, decode_index, encode_index


def _everywhere(change: Callable[[str, Any], str], state: Any) -> Any:
    """Apply a change to each saved object, innermost first. It may also rename the object."""
    if isinstance(state, dict):
        return {key: _everywhere(change, item) for key, item in state.items()}
    if isinstance(state, list):
        return [_everywhere(change, item) for item in state]
    if not isinstance(state, tuple) or state[0] in ("index", "frame", "foreign"):
        return state
    content = _everywhere(change, state[1])
    return change(state[0], content), content


def _from_1(kind: str, content: Any) -> str:
    """Learn the calendar, and let the default keep being the default."""
    if kind == "Rows":
        _add_calendar(content)
    is_corrected = kind == "Method" and content["bias_correction"]
    if is_corrected and content["proxy"][0] == "EigenfunctionProxy":
        content["proxy"][1]["source"] = None
    return kind


def _add_calendar(rows: dict[str, Any]) -> None:
    """Where the calendar now disagrees on the order of the periods, keep the saved order."""
    index = rows["index"][1]
    if index["steps"] is None:
        return
    names = rows["index_columns"] and rows["index_columns"][1]
    codes, labels = raw_levels(decode_frame(rows["frame"][1]), names)[1]
    periods: pd.Index = decode_index(index["periods"][1])
    calendar = Calendar(periods, np.arange(len(periods)), "")
    with suppress(ValueError):
        learnt = Calendar.of(labels[np.unique(codes)])
        if learnt is not None and (np.diff(learnt.place(periods)) > 0).all():
            calendar = learnt
    index["steps"] = calendar.place(periods).astype(np.int64)
    saved = {"labels": ("index", encode_index(calendar.labels)), "steps": calendar.steps}
    index["calendar"] = "Calendar", saved | {"spacing": calendar.spacing, "doubt": calendar.doubt}


def _from_2(kind: str, content: Any) -> str:
    """Rename the absorbed effects, and date each adoption by its first treated row."""
    if kind == "Panel" and "known" in content:
        content["absorbed"] = content.pop("known")
    if kind == "TwoWayTreatmentEffects" and content["panel"] is not None:
        panel = content["panel"][1]
        treated = panel["auxiliary"][0] > 0
        steps = panel["rows"][1]["index"][1]["steps"]
        adoption = np.where(treated.any(axis=1), steps[treated.argmax(axis=1)], np.nan)
        panel["auxiliary"] = np.array([treated, steps - adoption[:, None]])
    return "AbsorbedEffects" if kind == "KnownEffects" else kind


def _from_3(kind: str, content: Any) -> str:
    """Drop the cross products within cells, which follow from the saved rows.

    The fields that format 4 adds have defaults that mean what format 3 did.
    """
    if kind == "Panel":
        content.pop("within_cells", None)
    return kind


def _from_4(kind: str, content: Any) -> str:
    """Make fields of what only the summary said, and date each exit by its first untreated row."""
    if kind == "Record":
        content["separate_steps"] = "First steps" in content["details"]
        content["reads_proxies"] = content["details"].get("Proxy") != "none"
    if kind == "TwoWayTreatmentEffects" and content["panel"] is not None:
        panel = content["panel"][1]
        treatment, event_time = panel["auxiliary"][:2]
        untreated = (treatment == 0) & seen_cells(panel["mask"], treatment.shape)
        steps = panel["rows"][1]["index"][1]["steps"]
        # An adoption outside the rows of the fit shows only in the event time.
        earlier = np.cumsum((event_time >= 0) & untreated, axis=1) == 1
        begun = (treatment > 0) | (earlier & (np.cumsum(treatment, axis=1) == 0))
        exits = since_exit(begun, untreated, steps)
        panel["auxiliary"] = np.insert(panel["auxiliary"], 2, exits, axis=0)
    return kind


MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    version: partial(_everywhere, change)
    for version, change in {1: _from_1, 2: _from_2, 3: _from_3, 4: _from_4}.items()
}
