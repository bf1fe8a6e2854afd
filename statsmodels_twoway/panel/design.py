"""The coding of a formula's terms as columns of numbers, learnt on the rows that are kept."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..linalg.grids import Array
from .limits import check_width
from .terms import CALLED, names_in

_KEEP_NAN = patsy.NAAction(NA_types=[])


class Design:
    """Some terms, coded by patsy; or directly, where they are plain products of numbers.

    Attributes
    ----------
    names : list of str
        The names of the columns.
    terms : list of patsy.Term
        The term of each column.
    """

    def __init__(
        self, terms: list[Any], parts: Mapping[str, Any], scope: Mapping[str, Any], n_rows: int
    ) -> None:
        self._info: Any = None
        if all(_is_number(parts.get(factor.code)) for term in terms for factor in term.factors):
            self.terms = terms
            self.names = [term.name() for term in terms]
        else:
            check_width(sum(_fewest_columns(term, parts) for term in terms), n_rows)
            with evaluating():
                environment = patsy.EvalEnvironment([scope])
                (self._info,) = patsy.design_matrix_builders(
                    [terms], lambda: iter([parts]), environment, _KEEP_NAN
                )
            self.names, slices = self._info.column_names, self._info.term_slices.items()
            self.terms = [term for term, at in slices for _ in self.names[at]]
        check_width(len(self.names), n_rows)

    def coding_of(self, term_name: str) -> pd.DataFrame | None:
        """Return a categorical term's columns at each of its levels; None for any other term."""
        for term, parts in self._info.term_codings.items() if self._info else ():
            if term.name() == term_name and len(term.factors) == len(parts) == 1:
                for factor, coding in parts[0].contrast_matrices.items():
                    names = self.names[self._info.term_slices[term]]
                    levels = list(self._info.factor_infos[factor].categories)
                    return pd.DataFrame(coding.matrix, levels, names)
        return None

    def write(self, parts: Mapping[str, Any], target: Array, wanted: list[int]) -> None:
        """Write some of the columns into the rows of `target`."""
        if self._info is None:
            for row, position in zip(target, wanted, strict=True):
                factors = [_as_floats(parts[f.code]) for f in self.terms[position].factors]
                row[:] = factors[0] if len(factors) == 1 else math.prod(factors)
            return
        with evaluating():
            matrix = patsy.build_design_matrices([self._info], parts, _KEEP_NAN)[0]
        for row, position in zip(target, wanted, strict=True):
            row[:] = matrix[:, position]


def _as_floats(part: Any) -> Array:
    """numpy asks a Series for attributes, which pandas slowly seeks among the index's labels."""
    return np.asarray(part.array if isinstance(part, pd.Series) else part, float)


@contextmanager
def evaluating(label: str = "") -> Iterator[None]:
    """Leave log(0) to the check for infinite values, and report failures as ValueError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (patsy.PatsyError, TypeError, AttributeError, NameError, LookupError) as error:
        cause = str(getattr(error, "message", None) or repr(error)).replace(CALLED, "")
        raise ValueError(
            f"The {f'term {label}' if label else 'formula'} cannot be evaluated: {cause}. Check "
            "that every column inside a function is numeric, and that new data has no new category."
        ) from error


def _is_number(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in "fi"


def _fewest_columns(term: Any, parts: Mapping[str, Any]) -> int:
    """Bound a term's columns from below, before patsy builds a square matrix of its levels."""
    count = 1
    for factor in term.factors:
        if spline := re.search(rf"{CALLED}(?:bs|cr|cc)\(.*\bdf ?= ?(\d+)", factor.code):
            count *= int(spline[1])
        for value in (parts.get(name) for name in names_in(factor.code)):
            coded = factor.code.startswith(f"{CALLED}C(") or not _is_number(value)
            if isinstance(value, pd.Series) and coded:
                count *= max(value.nunique() - 1, 1)
    return count
