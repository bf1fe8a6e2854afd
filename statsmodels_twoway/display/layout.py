"""Which coefficients a table or a plot shows, and how."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..messages import check_choice, check_count, some, suggestion

PRECISIONS = {"std_errors": "Standard errors", "tstats": "T-stats", "pvalues": "P-values"}

STATISTICS = {"mean": "Mean of outcome", "entities": "Entities", "clusters": "Clusters"}


@dataclass
class Layout:
    """The keywords of `compare`."""

    precision: str = "std_errors"
    stars: bool | Sequence[float] = False
    keep: Any = None
    drop: Any = None
    labels: Mapping[str, str] = field(default_factory=dict)
    digits: int | None = None
    notes: bool | str | Sequence[str] = True
    extra_rows: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    statistics: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.precision = self.precision.lower().replace("-", "_")
        check_choice("precision", self.precision, PRECISIONS)
        if self.digits is not None:
            check_count("digits", self.digits, 0)
        if not isinstance(self.labels, Mapping):
            raise TypeError("labels must be a dict from each name to the text to show for it.")
        self.statistics = [self.statistics] if isinstance(self.statistics, str) else self.statistics
        for name in self.statistics:
            check_choice("statistic", name, STATISTICS)
        if np.ndim(self.stars) and not all(isinstance(p, float) and 0 < p < 1 for p in self.levels):
            raise ValueError(
                f"stars must be True or levels such as [0.05, 0.01], not {self.stars}."
            )

    @property
    def levels(self) -> list[float]:
        """The p-values below which a coefficient gets one star, two stars, and so on."""
        if np.ndim(self.stars):
            return sorted(np.ravel(self.stars).tolist(), reverse=True)
        return [0.1, 0.05, 0.01] if self.stars else []

    def select(self, terms: Mapping[str, str]) -> list[str]:
        """Return the coefficients to show, given the term of each."""
        kept = list(terms) if self.keep is None else _matching(self.keep, terms, "keep")
        dropped = [] if self.drop is None else _matching(self.drop, terms, "drop")
        return [name for name in kept if name not in dropped]

    def label(self, name: str) -> str:
        """Return the text to show for a name; a key's spacing and order of factors are free."""
        alike = (
            text for key, text in self.labels.items() if canonical(str(key)) == canonical(name)
        )
        return str(self.labels.get(name, next(alike, name)))


def _matching(patterns: Any, terms: Mapping[str, str], argument: str) -> list[str]:
    """Read each pattern as a name, or else as a term, a part of a name or a regular expression."""
    found: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str) else map(str, patterns):
        matches = [name for name in terms if canonical(name) == canonical(pattern)]
        matches = matches or [
            name for name, term in terms.items() if canonical(term) == canonical(pattern)
        ]
        matches = matches or [name for name in terms if pattern in name]
        with suppress(re.error):
            matches = matches or [name for name in terms if re.search(pattern, name)]
        if not matches:
            raise ValueError(
                f"{argument} has {pattern!r}, which matches no coefficient."
                f"{suggestion(pattern, terms)} They are {some(terms, 8)}."
            )
        found += matches
    return list(dict.fromkeys(found))


def canonical(name: str) -> str:
    """Return a name without spaces or kinds of quote, and with an interaction's factors sorted."""
    depth, factors = 0, [""]
    for character in name.replace(" ", "").replace('"', "'"):
        depth += (character in "([{") - (character in ")]}")
        if character == ":" and depth == 0:
            factors.append("")
        else:
            factors[-1] += character
    return ":".join(sorted(factors))
