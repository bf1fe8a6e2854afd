"""The coding of a formula's terms as columns of numbers, learnt on the rows that are kept."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..linalg.grids import Array
from .columns import check_spelling, check_width
from .terms import CALLED, labels_of

_KEEP_NAN = patsy.NAAction(NA_types=[])


class Categories(NamedTuple):
    """What ``C()`` was given. patsy codes it once the rows of the fit are known."""

    values: Any
    coding: Callable[[Any], Any]


class Design:
    """Some terms, coded by patsy.

    Attributes
    ----------
    names : list of str
        The names of the columns.
    terms : list of patsy.Term
        The term of each column.
    """

    def __init__(self, terms: list[Any], values: Mapping[str, Any], n_rows: int) -> None:
        self.n_rows = n_rows
        widths = {label: _fewest_columns(label, values[label]) for label in labels_of(*terms)}
        check_width(sum(math.prod(widths[k] for k in labels_of(t)) for t in terms), n_rows)
        data = {
            label: value.coding(value.values) if isinstance(value, Categories) else value
            for label, value in values.items()
        }
        data |= {label: value.to_numpy() for label, value in data.items() if _is_number(value)}
        with evaluating():
            description = patsy.ModelDesc([], terms)
            self._info = patsy.incr_dbuilder(description, lambda: iter([data]), 0, _KEEP_NAN)
        self.names = self._info.column_names
        self.terms = [t for t, at in self._info.term_slices.items() for _ in self.names[at]]
        check_width(len(self.names), n_rows)

    def coding_of(self, term_name: str) -> pd.DataFrame | None:
        """Return a categorical term's columns at each of its levels; None for any other term."""
        for term, parts in self._info.term_codings.items():
            if term.name() == term_name and len(term.factors) == len(parts) == 1:
                for factor, coding in parts[0].contrast_matrices.items():
                    names = self.names[self._info.term_slices[term]]
                    levels = list(self._info.factor_infos[factor].categories)
                    return pd.DataFrame(coding.matrix, levels, names)
        return None

    def labels_in(self, names: Iterable[str]) -> list[str]:
        """Return the labels of the factors behind some columns."""
        return labels_of(*(self.terms[self.names.index(name)] for name in names))

    def columns(self, values: Mapping[str, Any], wanted: list[int]) -> list[Array]:
        """Return some of the columns, given the factors on any rows."""
        terms = list(dict.fromkeys(self.terms[at] for at in wanted))
        data = {label: _bare(values[label]) for label in labels_of(*terms)}
        if not data:  # patsy cannot tell the number of rows of a lone intercept
            return [np.ones(len(_bare(next(iter(values.values()), ())))) for _ in wanted]
        # A matrix for each term keeps a lone column contiguous, which is several times faster.
        infos = [self._info.subset([term.name()]) for term in terms]
        with evaluating():
            matrices = patsy.build_design_matrices(infos, data, _KEEP_NAN)
        found = {
            name: column
            for matrix in matrices
            for name, column in zip(matrix.design_info.column_names, matrix.T, strict=True)
        }
        return [found[self.names[at]] for at in wanted]


def _bare(value: Any) -> Any:
    """Return a factor as an array. New rows need not have the fit's categories."""
    value = value.values if isinstance(value, Categories) else value
    return np.asarray(value.array) if isinstance(value, pd.Series) else value


@contextmanager
def evaluating(label: str = "") -> Iterator[None]:
    """Leave log(0) to the check for infinite values, and report failures as ValueError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (
        patsy.PatsyError,
        NotImplementedError,
        TypeError,
        AttributeError,
        NameError,
        LookupError,
    ) as error:
        cause = str(getattr(error, "message", None) or repr(error)).replace(CALLED, "")
        raise ValueError(
            f"The {f'term {label}' if label else 'formula'} cannot be evaluated: {cause}. Check "
            "that every column inside a function is numeric, and that new data has no new category."
        ) from error


def _is_number(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in "fi"


def _fewest_columns(label: str, value: Any) -> int:
    """Bound a factor's columns from below, before patsy builds a square matrix of its levels."""
    series = value.values if isinstance(value, Categories) else value
    if _is_number(value) or not isinstance(series, pd.Series):
        return math.prod(np.shape(series)[1:])
    levels = series.unique()
    check_spelling(levels, f"The values of {label}")
    return max(len(levels) - 1, 1)
