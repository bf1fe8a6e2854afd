"""Time labels of any kind, put in the order of time."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._arrays import Array
from .._messages import some

_TIME_NAMES = {"t", "time", "date", "period", "year", "yr", "quarter", "month", "week", "day"}
_PER_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12, "w": 52}
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-/:. ]?(?P<unit>[hsqmw])(?P<part>\d{1,2})", re.I)
_YEAR_LAST = re.compile(r"(?P<unit>[hsqmw])(?P<part>\d{1,2})[-/:. ]?(?P<year>\d{4})", re.I)
_NUMBERED = re.compile(r"([^\d]*?)(\d+)")
_DAY_OR_MONTH_FIRST = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d{2})")
_DATE_FORMATS = [
    "ISO8601", "%Y/%m/%d", "%Y/%m", "%m/%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y %b",
    "%Y-%b", "%b-%y", "%d%b%Y", "%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y",
]  # fmt: skip


def clock(labels: pd.Index) -> Array | None:
    """Return each distinct label's place in time, in whole steps; None if it cannot be told.

    Evenly spaced labels keep their gaps, so that a lag does not reach across a missing period.
    Irregular labels are numbered consecutively.
    """
    readings = _readings(labels)
    if readings is None:
        return None
    ordered, rank = np.unique(readings, return_inverse=True)
    if len(ordered) < len(labels):
        twins = labels[np.bincount(rank)[rank] > 1]
        raise ValueError(f"The time labels {some(map(repr, twins))} mean one period. Unify them.")
    if len(ordered) == 1:
        return rank
    steps = (ordered - ordered[0]) / np.diff(ordered).min()
    whole = np.round(steps)
    regular = np.abs(np.diff(steps) - np.diff(whole)).max() < 0.02
    return whole.astype(np.int64)[rank] if regular else rank


def looks_like_time(labels: pd.Index, name: Hashable) -> bool:
    """Guess from the name and the labels whether an index level is time."""
    if str(name).lower() in _TIME_NAMES or isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    if labels.dtype.kind in "iuf":
        return bool(labels.min() >= 1800 and labels.max() <= 2100)
    return all(re.fullmatch(r"(19|20)\d\d([-qQmM].*)?", str(label)) for label in labels[:20])


def _readings(labels: pd.Index) -> Array | None:
    """Return numbers that rise with time."""
    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered:
            return labels.codes.astype(np.int64)
        labels = labels.categories[labels.codes]
    if not isinstance(labels.dtype, np.dtype) or labels.dtype == object:
        labels = pd.Index(labels.tolist())  # infers numbers, dates and periods inside other types
    if isinstance(labels, pd.PeriodIndex):
        return np.array([period.ordinal for period in labels])
    if labels.dtype.kind == "M" or labels.inferred_type in ("date", "datetime"):
        return _date_readings(pd.DatetimeIndex(labels))
    if labels.dtype.kind in "iufbm":
        return labels.to_numpy().astype(float)
    return _text_readings([str(label).strip() for label in labels])


def _date_readings(dates: pd.DatetimeIndex) -> Array:
    """Count months if no two dates share one; else working days or days; else seconds."""
    local = dates.tz_localize(None).to_numpy()
    months, days = local.astype("datetime64[M]"), local.astype("datetime64[D]")
    if len(np.unique(months)) == len(dates):
        return months.astype(np.int64)
    if len(np.unique(days)) < len(dates):
        return (dates - dates.min()).total_seconds().to_numpy()
    return np.busday_count(days.min(), days) if np.is_busday(days).all() else days.astype(np.int64)


def _text_readings(labels: list[str]) -> Array | None:
    numbers = pd.to_numeric(np.array(labels, dtype=object), errors="coerce")
    if np.isfinite(numbers).all():
        return numbers.astype(float)
    for pattern in (_YEAR_FIRST, _YEAR_LAST):
        if parts := _match_all(pattern, labels):
            per_year = max(_PER_YEAR[parts[0]["unit"].lower()], *(int(p["part"]) for p in parts))
            return np.array([int(p["year"]) * per_year + int(p["part"]) for p in parts])
    if parts := _match_all(_DAY_OR_MONTH_FIRST, labels):
        return _day_or_month_first(labels, parts[0][1], "%Y" if len(parts[0][2]) == 4 else "%y")
    for form in _DATE_FORMATS:
        if (dates := _parse(labels, form)) is not None:
            return _date_readings(dates)
    if (parts := _match_all(_NUMBERED, labels)) and len({part[1] for part in parts}) == 1:
        return np.array([int(part[2]) for part in parts])
    return None


def _day_or_month_first(labels: list[str], separator: str, year: str) -> Array | None:
    forms = [separator.join([*order, year]) for order in (("%d", "%m"), ("%m", "%d"))]
    readings = [dates for form in forms if (dates := _parse(labels, form)) is not None]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        raise ValueError(
            f"The time labels ({some(labels)}) are ambiguous: they could be day first or month "
            f"first. Convert them with pd.to_datetime(..., format={forms[0]!r}) or {forms[1]!r}."
        )
    return _date_readings(readings[0]) if readings else None


def _match_all(pattern: re.Pattern[str], labels: list[str]) -> list[re.Match[str]]:
    matches = [match for label in labels if (match := pattern.fullmatch(label))]
    return matches if len(matches) == len(labels) else []


def _parse(labels: list[str], form: str) -> pd.DatetimeIndex | None:
    dates = pd.to_datetime(labels, format=form, errors="coerce", utc=True)
    return None if dates.hasnans else dates
