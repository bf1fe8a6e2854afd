"""The one calendar of a fit: it serves lags, trends, event time, HAC errors and prediction."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..linalg.grids import Array
from ..messages import some
from .periods import Reading, read_periods

# Steps of seven units or more, such as months counted in days, may be this far from whole.
_COARSE, _COARSE_SLACK, _SLACK = 7, 0.3, 0.02
_PARTS_OF_A_YEAR = (2, 4, 12, 13, 24, 26, 36, 52)
_CYCLES = {"half-year": 2, "quarter": 4, "month": 12, "week": 52, "day": 7, "working day": 5}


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
        dates, days, own = self.reading.dates, self._days_per_step, self.steps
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
        return f"step {self.spacing}" + f", {self.n_missing} missing" * bool(self.n_missing)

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
