"""The one calendar of a fit: it serves lags, trends, event time, HAC errors and prediction."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import some

# Steps of seven units or more, such as months counted in days, may be this far from whole.
_COARSE = 7
_COARSE_SLACK = 0.3
_SLACK = 0.02
_PARTS_OF_A_YEAR = (2, 4, 12, 13, 24, 26, 36, 52)
_CYCLES = {"half-year": 2, "quarter": 4, "month": 12, "week": 52, "day": 7, "working day": 5}
_TIME_NAMES = {"t", "time", "date", "period", "year", "yr", "quarter", "month", "week", "day"}
_PARTS = {"h": "half-year", "s": "half-year", "q": "quarter", "m": "month", "w": "week"}
_PER_YEAR = {"half-year": 2, "quarter": 4, "month": 12, "week": 52}
_YEAR = r"(?P<year>\d{4}|\d{2})"
_UNIT = r"(?P<unit>[hsqmw])"
_PART = r"(?P<part>\d{1,2})"
_YEAR_AND_PART = [
    re.compile(rf"(?:FY ?)?{_YEAR}[-/:._ ]?{_UNIT}{_PART}", re.I),
    re.compile(rf"{_UNIT}{_PART}[-/:._ ]?(?P<year>\d{{4}})", re.I),
    re.compile(rf"{_UNIT}{_PART}[-/:._ ']{_YEAR}", re.I),
    re.compile(rf"{_PART}(?P<unit>[hq])[-/:._ ]?{_YEAR}", re.I),
]
_SPAN_OF_YEARS = re.compile(r"(?:FY ?)?(\d{4})[-/–](\d{4}|\d{2})", re.I)
_NUMBERED = re.compile(r"(\D*?)([-+−]?)(\d+)")
_DAY_OR_MONTH_FIRST = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d{2})( \d{1,2}:\d\d(:\d\d)?)?")
_DATE_FORMATS = [
    "ISO8601", "%Y/%m/%d", "%Y/%m", "%m/%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y %b",
    "%Y-%b", "%b-%y", "%b %y", "%d%b%Y", "%d %b %Y", "%d-%b-%Y", "%d-%b-%y", "%d %B %Y",
    "%b %d, %Y", "%B %d, %Y",
]  # fmt: skip
_CENTURY_GAP = 25  # years without data between two-digit years, which suggest that they wrap
_AS_DATES = "Give them as dates or as a PeriodIndex, or number them 1, 2, 3, ..."


@dataclass(frozen=True)
class Calendar:
    """The periods of the data that a model was built on, in the order of time.

    Attributes
    ----------
    steps : ndarray of int
        Each period's place in time. Evenly spaced periods keep their gaps, so that a lag does
        not reach across a missing one. Irregular periods are numbered consecutively.
    spacing : str
        The length of a step, in words; empty if the periods are irregular.
    doubt : str
        Why the order or the distances cannot be trusted, and what to do; empty if they can.
    """

    labels: pd.Index
    steps: Array
    spacing: str
    doubt: str = ""

    @classmethod
    def of(cls, labels: pd.Index) -> Calendar | None:
        """Learn it from distinct labels; None if they do not tell their order in time."""
        if (reading := read_periods(labels)) is None:
            return None
        ordered, rank = np.unique(reading.values, return_inverse=True)
        if len(ordered) < len(labels):
            twins = labels[np.bincount(rank)[rank] > 1]
            raise ValueError(
                f"The time labels {some(map(repr, twins))} mean one period. Unify their spelling, "
                "and strip any stray spaces."
            )
        gaps = np.diff(ordered.astype(float))
        unit = float(np.median(gaps[gaps <= 1.5 * gaps.min()])) if len(gaps) else 1.0
        whole, regular = _in_steps(gaps, unit)
        steps = np.append(0, np.cumsum(whole)) if regular.all() else np.arange(len(ordered))
        spacing = f"{unit:g} {reading.unit}{'s' * (unit != 1 and bool(reading.unit))}".strip()
        return cls(labels[np.argsort(rank)], steps, spacing * bool(regular.all()), reading.doubt)

    @property
    def n_missing(self) -> int:
        """The number of periods that lie in gaps."""
        return int(self.steps[-1]) + 1 - len(self.steps)

    @property
    def cycle(self) -> int:
        """The steps in a year, or for daily data in a week; 0 if the labels do not tell."""
        length, _, unit = self.spacing.removesuffix("s").partition(" ")
        length = length.removesuffix(".5") if unit == "day" else length
        if self.doubt or not length.isdigit():
            return 0
        if frequency := re.fullmatch(r"\d*([MQWDB])(-\w+)? period", unit):
            unit = {"M": "month", "Q": "quarter", "W": "week", "D": "day", "B": "working day"}[
                frequency[1]
            ]
        if unit == "day" and int(length) >= _COARSE:  # half months, or months of 4 or 5 weeks
            days = self._days_per_step
            cycles = [cycle for cycle in _PARTS_OF_A_YEAR if abs(cycle * days / 365 - 1) < 0.02]
            return cycles[0] if cycles else 0
        steps, rest = divmod(_CYCLES.get(unit, 0), int(length))
        return steps if steps > 1 and not rest else 0

    @cached_property
    def reading(self) -> Reading:
        """How the labels were read."""
        return read_periods(self.labels) or Reading(self.steps)

    @property
    def _days_per_step(self) -> float:
        dates = self.reading.dates
        if dates is None or len(dates) < 2:
            return np.nan
        return (dates[-1] - dates[0]) / pd.Timedelta(days=1) / self.steps[-1]

    def seasons(self, steps: Array, cycle: int) -> Array:
        """Return the season of some steps. Dates tell it, where counting steps would slip."""
        dates = self.reading.dates
        days = self._days_per_step
        own = self.steps
        if dates is not None and self.spacing:
            if days % 7 == 0 and cycle * days == 364:  # a 53rd week joins the 52nd
                own = (dates.isocalendar()["week"].to_numpy(int).clip(max=52) - 1) * cycle // 52
            elif days == 1 and cycle == 365:
                own = np.asarray(dates.dayofyear - (dates.is_leap_year & (dates.month > 2)))
            elif self.reading.unit == "second":  # by the local clock, through daylight saving
                seconds = (dates - dates[0]).total_seconds().to_numpy()
                own = np.round(seconds / np.median(np.diff(seconds) / np.diff(own))).astype(int)
        return own[np.searchsorted(self.steps, steps)] % cycle

    def describe(self) -> str:
        """Return the line of the summary."""
        if self.doubt or not self.spacing:
            return "ambiguous" if self.doubt else "irregular"
        if self.n_missing:
            return f"step {self.spacing}, {self.n_missing} missing"
        return f"step {self.spacing}"

    def place(self, labels: pd.Index) -> Array:
        """Return the step of each of some distinct labels; NaN if it is not in this calendar."""
        found = self.labels.get_indexer(labels)
        steps = np.where(found >= 0, self.steps[found], np.nan)
        if (found < 0).any() and self.spacing and len(self.steps) > 1:
            steps[found < 0] = self._extend(labels[found < 0])
        return steps

    def _extend(self, labels: pd.Index) -> Array | float:
        """Read new labels along with the known ones, and count steps from the nearest of those."""
        both = pd.Index([*self.labels, *labels], name=self.labels.name, tupleize_cols=False)
        try:
            reading = read_periods(both)
        except (ValueError, TypeError):
            return np.nan
        if reading is None:
            return np.nan
        known, new = np.split(reading.values.astype(float), [len(self.labels)])
        unit = float(np.median(np.diff(known) / np.diff(self.steps)))
        if unit <= 0 or not np.array_equal(_in_steps(np.diff(known), unit)[0], np.diff(self.steps)):
            return np.nan
        nearest = np.clip(np.searchsorted(known, new), 0, len(known) - 1)
        whole, regular = _in_steps(new - known[nearest], unit)
        return np.where(
            regular & ((whole != 0) | (new == known[nearest])), self.steps[nearest] + whole, np.nan
        )


def _in_steps(distances: Array, unit: float) -> tuple[Array, Array]:
    """Return distances as whole numbers of steps, and whether each is near enough to that."""
    whole = np.round(distances / unit).astype(np.int64)
    return whole, np.abs(distances / unit - whole) < (_COARSE_SLACK if unit >= _COARSE else _SLACK)


class Reading(NamedTuple):
    """A number for each label, its unit, and why it cannot be trusted, if it cannot.

    `dates` are given if the labels are dates, on the local clock. A `remark` says where the reading
    overrules something that the user gave.
    """

    values: Array
    unit: str = ""
    doubt: str = ""
    dates: pd.DatetimeIndex | None = None
    remark: str = ""


def looks_like_time(labels: pd.Index, name: Hashable) -> bool:
    """Guess from the name and the labels whether an index level is time."""
    if str(name).lower() in _TIME_NAMES or isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        return True
    if labels.dtype.kind in "iuf":
        return bool(labels.min() >= 1800 and labels.max() <= 2100)
    return all(re.fullmatch(r"(19|20)\d\d([-qQmM].*)?", str(label)) for label in labels[:20])


def unlike_the_rest(labels: pd.Index) -> list[Hashable]:
    """Return the labels whose pattern of letters, digits and marks differs from that of most."""
    patterns = pd.Series(
        [re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "0", str(label))) for label in labels]
    )
    odd = (patterns != patterns.mode()[0]).to_numpy()
    return list(labels[odd]) if odd.mean() < 0.5 else []


def read_periods(labels: pd.Index) -> Reading | None:
    """Read distinct labels; None if they do not tell their order in time."""
    if isinstance(labels, pd.CategoricalIndex):
        plain = labels.categories[labels.codes].rename(labels.name)
        return _ordered_categories(plain, labels.codes) if labels.ordered else read_periods(plain)
    if not isinstance(labels.dtype, np.dtype) or labels.dtype == object:
        # This infers numbers, dates and periods inside other types.
        labels = pd.Index(labels.tolist(), name=labels.name)
    if isinstance(labels, pd.PeriodIndex):
        ordinals = np.array([period.ordinal for period in labels])
        dates = labels.end_time.normalize() if labels.freqstr[0] in "WD" else None
        return Reading(ordinals, f"{labels.freqstr} period", dates=dates)
    if labels.dtype.kind == "M" or labels.inferred_type in ("date", "datetime"):
        return _dates(pd.DatetimeIndex(pd.to_datetime(labels, utc=labels.dtype == object)))
    if labels.dtype.kind == "m":
        return Reading(labels.total_seconds().to_numpy(), "second")
    if labels.dtype.kind in "iufb":
        return _numbers(labels.to_numpy().astype(float), str(labels.name))
    return _text([" ".join(str(label).split()) for label in labels], str(labels.name))


def _ordered_categories(labels: pd.Index, codes: Array) -> Reading:
    """Take the gaps from the labels, if those agree with the order that the user gave.

    An order that is merely alphabetical, as Stata's ``encode`` makes it, yields to the labels.
    """
    with suppress(ValueError):
        found = read_periods(labels)
        order = np.argsort(codes)
        if found and not found.doubt and (np.diff(found.values[order]) > 0).all():
            return found
        if found and not found.doubt and labels.astype(str)[order].is_monotonic_increasing:
            remark = (
                "The categories of time are in alphabetical order, which is not that of their "
                "labels. They were put in the order of their labels."
            )
            return found._replace(remark=remark)
    return Reading(codes.astype(np.int64), "category")


def _numbers(values: Array, name: str) -> Reading:
    """Recognise dates and parts of years that are coded as numbers, and two-digit years."""
    plain = Reading(values)
    gaps = np.diff(np.sort(values))
    whole = (values == np.round(values)).all()
    if len(values) > 2 and not whole and 1700 <= values.min() <= values.max() <= 2200:
        for unit, count in (("half-year", 2), ("quarter", 4), ("month", 12)):
            parts = (values - values.min()) * count  # years with fractions, as in R's ts
            if np.allclose(parts, parts.round(), rtol=0, atol=0.02) and gaps.min() * count > 0.9:
                return Reading(parts.round(), unit)
    if len(values) < 3 or np.allclose(gaps, gaps.min()):
        return plain
    if (
        whole
        and values.min() >= 1e7
        and (dates := _parse([f"{v:.0f}" for v in values], "%Y%m%d")) is not None
    ):
        return _dates(dates)
    for scale, base in ((1, 10), (1, 100)) if whole else ((10, 10), (100, 100)):
        codes = np.round(values * scale)
        years, parts = np.divmod(codes.astype(np.int64), base)
        exact = np.allclose(codes, values * scale, rtol=0, atol=0.02)
        if exact and 1700 <= years.min() < years.max() <= 2200 and parts.min() >= 1:
            if base == 10 and parts.max() <= 4:
                return _year_and_part(years, parts, "half-year" if parts.max() == 2 else "quarter")
            if base == 100 and parts.max() <= (53 if whole else 12):
                found = _year_and_part(years, parts, "month" if parts.max() <= 12 else "week")
                if parts.max() <= 4:
                    return found._replace(doubt=f"they could be months or quarters. {_AS_DATES}")
                return found
    parts, years = np.divmod(values, 10_000)
    if (
        whole
        and 1700 <= years.min() < years.max() <= 2200
        and 0 < parts.min() < parts.max() <= 3112
    ):
        return plain._replace(doubt=f"the year comes last, so they are not in order. {_AS_DATES}")
    if whole and values.min() >= 0 and values.max() <= 99 and gaps.max() > _CENTURY_GAP:
        unwrapped = _unwrapped(values)
        if np.diff(np.sort(unwrapped)).max() <= 5 * gaps.min():
            if re.search("year|yr|^a?f?y$|'", name.strip(), re.I):
                return Reading(unwrapped, "year")
            return plain._replace(doubt="they could be years that pass 99. Use four digits.")
    return plain


def _unwrapped(years: Array) -> Array:
    """Cut the circle of two-digit years at its widest gap."""
    ordered = np.unique(years)
    last = ordered[np.diff(np.append(ordered, ordered[0] + 100)).argmax()]
    return np.where(years > last, years + 1900, years + 2000)


def _year_and_part(years: Array, parts: Array, unit: str, iso: bool = False) -> Reading:
    years = _unwrapped(years) if years.max() < 100 else years
    if unit == "week" and (iso or parts.max() > 52):
        with suppress(ValueError):
            weeks = zip(years.tolist(), parts.tolist(), strict=True)
            mondays = [dt.date.fromisocalendar(*week, 1) for week in weeks]
            numbers = np.array([day.toordinal() // 7 for day in mondays])
            return Reading(numbers, unit, dates=pd.DatetimeIndex(mondays))
    if np.ptp(parts) >= _PER_YEAR[unit]:
        doubt = f"a year does not have all these {unit}s. {_AS_DATES}"
        return Reading(years * (parts.max() + 1) + parts, unit, doubt)
    return Reading(years * _PER_YEAR[unit] + parts, unit)


def _dates(dates: pd.DatetimeIndex) -> Reading:
    return _count_dates(dates)._replace(dates=dates.tz_localize(None))


def _count_dates(dates: pd.DatetimeIndex) -> Reading:
    """Count months, days, working days or seconds: the first in which the dates are regular."""
    local = dates.tz_localize(None).to_numpy()
    months = local.astype("datetime64[M]")
    days = local.astype("datetime64[D]")
    if len(np.unique(days)) < len(dates):
        return Reading((dates - dates.min()).total_seconds().to_numpy(), "second")
    gaps = np.diff(np.sort(days)).astype(np.int64)
    if len(np.unique(months)) == len(dates):
        anchored = np.ptp(dates.day) == 0 or dates.is_month_end.all()
        # The first Fridays of the months are four or five weeks apart, but never all the same.
        if anchored or (gaps % gaps.min()).any():
            return Reading(months.astype(np.int64), "month")
    if gaps.min() < 7 and np.is_busday(days).all():
        return Reading(np.busday_count(days.min(), days), "working day")
    return Reading(days.astype(np.int64), "day")


def _text(labels: list[str], name: str) -> Reading | None:
    numbers = pd.to_numeric(np.array(labels, dtype=object), errors="coerce")
    if np.isfinite(numbers).all():
        return _numbers(numbers.astype(float), name)
    for pattern in _YEAR_AND_PART:
        if (found := _match_all(pattern, labels)) and len({m["unit"].lower() for m in found}) == 1:
            years, parts = (np.array([int(m[key]) for m in found]) for key in ("year", "part"))
            unit = found[0]["unit"]
            return _year_and_part(years, parts, _PARTS[unit.lower()], iso=unit == "W")
    found = _match_all(_SPAN_OF_YEARS, labels)
    if len({(int(m[2]) - int(m[1])) % 100 for m in found}) == 1 < len({m[2] for m in found}):
        return Reading(np.array([int(m[1]) for m in found]), "year")
    if found := _match_all(_DAY_OR_MONTH_FIRST, labels):
        return _day_or_month_first(labels, found[0])
    for form in _DATE_FORMATS:
        if (dates := _parse(labels, form)) is not None:
            return _dates(dates)
    if (found := _match_all(_NUMBERED, labels)) and len({m[1] for m in found}) == 1:
        return _numbered(found, name)
    return None


def _numbered(found: list[re.Match[str]], name: str) -> Reading:
    """Read "wave 3" or "t-2". A hyphen in every label may be a minus sign, or may not."""
    prefix = found[0][1]
    values = np.array([float(m[3]) for m in found])
    negative = np.array([m[2] in ("-", "−") for m in found])
    if not negative.all():
        is_year = re.fullmatch(r"[acf]?y|year|yr|'", prefix.strip(), re.I)
        return _numbers(np.where(negative, -values, values), "year" if is_year else name)
    if prefix.strip(" _").lower() in ("t", "tau", "lag", "event"):
        return Reading(-values, doubt="their numbers could be negative. Give them as numbers.")
    return _numbers(values, prefix)


def _day_or_month_first(labels: list[str], first: re.Match[str]) -> Reading | None:
    year = "%Y" if len(first[2]) == 4 else "%y"
    clock = "" if not first[3] else " %H:%M:%S" if first[4] else " %H:%M"
    forms = [first[1].join([*order, year]) + clock for order in (("%d", "%m"), ("%m", "%d"))]
    readings = [dates for form in forms if (dates := _parse(labels, form)) is not None]
    if len(readings) == 2 and not readings[0].equals(readings[1]):
        raise ValueError(
            f"The time labels ({some(labels)}) are ambiguous: they could be day first or month "
            f"first. Convert them with pd.to_datetime(..., format={forms[0]!r}) or {forms[1]!r}."
        )
    return _dates(readings[0]) if readings else None


def _match_all(pattern: re.Pattern[str], labels: list[str]) -> list[re.Match[str]]:
    matches = [match for label in labels if (match := pattern.fullmatch(label))]
    return matches if len(matches) == len(labels) else []


def _parse(labels: list[str], form: str) -> pd.DatetimeIndex | None:
    dates = pd.to_datetime(labels, format=form, errors="coerce", utc=True)
    if dates.hasnans:
        return None
    if (
        "%y" in form
        and np.diff(np.unique(dates.year), prepend=dates.year.min()).max() > _CENTURY_GAP
    ):
        # pandas puts 68 in 2068 and 69 in 1969.
        return dates.where(dates.year < 2050, dates - pd.DateOffset(years=100))
    return dates
