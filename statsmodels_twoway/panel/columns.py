"""Columns of any storage type, in the few types that patsy handles, and how many there may be."""

from __future__ import annotations

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import PanelStructureWarning
from ..linalg.grids import Array
from ..messages import some, warn

_NUMERIC: dict[str, type] = {"integer": np.int64, "boolean": bool} | dict.fromkeys(
    ["floating", "mixed-integer-float", "decimal", "empty"], float
)
_PLACEHOLDERS = {"", ".", "..", "-", "--", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none"}
MOST_REGRESSORS = 1000
MOST_VALUES = 500_000_000  # regressors times rows: 4 GB, of which a fit holds several copies


def plain(series: pd.Series) -> pd.Series:
    """Return the column as float64, int64, bool, categorical or object; missing as NaN."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series.cat.remove_unused_categories()
    if dtype in (np.float64, np.int64, bool) or dtype.kind in "Mm":
        return series
    if dtype.kind == "c":
        raise ValueError(f"{series.name!r} holds complex numbers. Use real ones.")
    target: type | None = {"i": np.int64, "u": np.int64, "b": bool, "f": float}.get(dtype.kind)
    missing = series.isna().to_numpy()
    if target is None:
        target = _NUMERIC.get(pd.api.types.infer_dtype(series[~missing].to_numpy(object)), object)
    if missing.any():
        values = np.full(len(series), np.nan, dtype=object if target is object else float)
        values[~missing] = series[~missing].to_numpy(values.dtype)
    else:
        values = series.to_numpy(target)
    return pd.Series(values, index=series.index, name=series.name, dtype=values.dtype, copy=False)


def check_not_mistaken_for_labels(series: pd.Series) -> None:
    """Refuse dates, and text that is mostly numbers; each value would become a dummy."""
    if series.dtype.kind == "M":
        raise ValueError(
            f"The column {series.name!r} holds dates. Turn them into numbers, such as days since "
            f"a start, or write C({series.name}) for a dummy per date."
        )
    if series.dtype.kind == "m":
        raise ValueError(
            f"The column {series.name!r} holds durations. Turn them into numbers, as in "
            f"{series.name}.dt.days."
        )
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = series.cat.categories
        if 0 < len(named := [level for level in levels if isinstance(level, str)]) < len(levels):
            raise ValueError(
                f"The column {series.name!r} holds numbers of which some have a value label, such "
                f"as {some(map(repr, named))}. Read the file with convert_categoricals=False, or "
                f"write C({series.name}.astype(str)) if the values are categories."
            )
    if series.dtype != object:
        return
    distinct = pd.Series(series.dropna().unique()[:2000], dtype=object).astype(str).str.strip()
    filled = distinct[~distinct.str.lower().isin(_PLACEHOLDERS)]
    units = filled.str.extract(r"\d\s+([^\W\d]{1,3})$")[0]  # "kg", if all have the same one
    unit = units.iloc[0] if units.nunique() == 1 and units.notna().all() else ""
    amounts = filled.str.extract(r"^([^\W\d]{1,3}\.?\$?)\s?-?\d[\d.,\s']*[.,]\d+$")[0]  # "kr 2,95"
    currency = amounts.mode()[0] if amounts.nunique() == 1 and amounts.notna().mean() > 0.5 else ""
    digits = (
        filled.str.removeprefix(currency)
        .str.removesuffix(unit)
        .str.replace("[,$€£¥%'()\\s]|^[−–]", "", regex=True)
    )
    if len(filled) == 0 or pd.to_numeric(digits, errors="coerce").notna().mean() <= 0.5:
        return
    odd = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
    raise ValueError(
        f"The column {series.name!r} holds numbers stored as text, such as "
        f"{some(map(repr, odd if len(odd) else distinct))}. Convert it with pd.to_numeric "
        f"(errors='coerce'; or read the file with decimal=, thousands= or na_values=), or write "
        f"C({series.name}) if the values are categories."
    )


def check_spelling(labels: Any, subject: str) -> None:
    """Refuse distinct labels that are the same text apart from spaces, or from their type.

    Warn of those that are the same apart from case.
    """
    if labels.dtype.kind != "O":
        return
    first: dict[str, Any] = {}
    alike: dict[str, Any] = {}
    for label in np.asarray(labels, dtype=object):
        if (other := first.setdefault(" ".join(str(label).split()), label)) is not label:
            raise ValueError(
                f"{subject} include both {other!r} and {label!r}, which differ only by spaces or "
                "by type. Unify them, as with .astype(str).str.strip()."
            )
    for text, label in first.items():
        folded = unicodedata.normalize("NFKC", text).casefold()
        # Single letters are codes, which may well differ only by case.
        if (other := alike.setdefault(folded, label)) is not label and len(folded) > 1:
            message = (
                f"{subject} include both {other!r} and {label!r}, which differ only by case or by "
                "Unicode spelling, and count as two. If they are one, unify them, as with "
                ".str.normalize('NFKC').str.upper()."
            )
            warn(message, PanelStructureWarning)
            return


def numbers(series: pd.Series, role: str, name: str | None = None) -> Array:
    """Return the column as floats, with NaN where it is missing."""
    if series.dtype == np.float64:
        return series.to_numpy()
    series = plain(series if name is None else series.rename(name))
    check_not_mistaken_for_labels(series)
    if series.dtype.kind not in "fib":
        raise ValueError(
            f"The {role} {series.name!r} must be numeric, but holds {some(series.unique())}. "
            "Convert it to numbers, or read a Stata file with convert_categoricals=False. A "
            "formula turns a regressor's categories into dummies."
        )
    return series.to_numpy(float)


def check_width(n_regressors: int, n_rows: int) -> None:
    """Refuse a design matrix past the limits, before it is built; 0 rows if not yet known."""
    if n_regressors - 1 > MOST_REGRESSORS or n_regressors * n_rows > MOST_VALUES:  # an intercept
        rows = f" on {n_rows:,} rows" if n_rows else ""
        raise ValueError(
            f"The model has {n_regressors:,} or more regressors{rows}. The limits are "
            f"{MOST_REGRESSORS:,} regressors and {MOST_VALUES:,} values, which take 4 GB for each "
            "of the fit's several copies. Entity and period effects are removed already; move "
            "other categories to absorb=, and entity trends to trend=."
        )
