"""pandas indexes and frames as builtins and numpy arrays, which any pandas can read back."""

from __future__ import annotations

import datetime as dt
from typing import Any

import numpy as np
import pandas as pd


def encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [encode_index(level) for level in index.levels]
        return {"kind": "multi", "levels": levels, "codes": [np.array(c) for c in index.codes]}
    state: dict[str, Any]
    index = _in_native_type(index)
    if isinstance(index, pd.RangeIndex):
        state = {"kind": "range", "values": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.CategoricalIndex):
        state = {"kind": "categorical", "values": np.array(index.codes)}
        state |= {"categories": encode_index(index.categories), "ordered": bool(index.ordered)}
    elif isinstance(index, pd.PeriodIndex):
        state = {"kind": "period", "values": index.astype("int64").to_numpy()}
        state["freq"] = index.freqstr
    elif isinstance(index, pd.IntervalIndex):
        sides = [encode_index(side) for side in (index.left, index.right)]
        state = {"kind": "interval", "values": sides, "closed": index.closed}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        state = {"kind": "zoned", "values": index.tz_convert(None).to_numpy()}
        state["tz"] = _zone_name(index)
    elif isinstance(index.dtype, np.dtype) and index.dtype != object:
        state = {"kind": "array", "values": index.to_numpy()}
    else:
        items = [None if missing else x for x, missing in zip(index, index.isna(), strict=True)]
        masked = index.dtype.kind in "iufb" and not isinstance(index.dtype, pd.ArrowDtype)
        state = {"kind": "items", "values": items, "dtype": str(index.dtype) if masked else None}
    return state | {"name": index.name}


def decode_index(state: dict[str, Any]) -> pd.Index:
    kind = state["kind"]
    if kind == "multi":
        levels = [decode_index(level) for level in state["levels"]]
        return pd.MultiIndex(levels, state["codes"], names=[level.name for level in levels])
    values = state["values"]
    if kind == "range":
        values = pd.RangeIndex(*values)
    elif kind == "categorical":
        categories = decode_index(state["categories"])
        values = pd.Categorical.from_codes(values, categories, state["ordered"])
    elif kind == "period":
        values = pd.PeriodIndex.from_ordinals(values, freq=state["freq"])
    elif kind == "interval":
        values = pd.IntervalIndex.from_arrays(*map(decode_index, values), state["closed"])
    elif kind == "zoned":
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(_zone(state["tz"]))
    return pd.Index(values, dtype=state.get("dtype"), name=state["name"], tupleize_cols=False)


def _in_native_type(index: pd.Index) -> pd.Index:
    """Turn Arrow's times, and pandas' own in an index of objects, into a type of their own."""
    timed = isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "Mm"
    if timed or (
        index.dtype == object and len(index) and type(index[0]).__module__.startswith("pandas")
    ):
        return pd.Index([None if pd.isna(x) else x for x in index], name=index.name)
    return index


def _zone_name(index: pd.DatetimeIndex) -> str:
    """Return a name that gives these local times again, or else the zone's first offset."""
    name = str(getattr(index.tz, "zone", None) or getattr(index.tz, "key", index.tz))
    if index.tz_convert(_zone(name)).tz_localize(None).equals(index.tz_localize(None)):
        return name
    return f"tzoffset(None, {index.dropna()[0].utcoffset().total_seconds():.0f})"


def _zone(name: str) -> dt.tzinfo:
    """Read what a time zone prints as. One that is unknown here keeps its instants, in UTC."""
    if name.startswith("tzfile("):  # a zone from dateutil prints as the path of its file
        name = name.removesuffix("')").rpartition("zoneinfo/")[2]
    if name.startswith("tzoffset("):
        return dt.timezone(dt.timedelta(seconds=float(name.rpartition(",")[2].rstrip(")"))))
    try:
        return pd.Timestamp(0, tz=name).tz
    except (KeyError, ValueError, OSError):
        return dt.timezone.utc


def encode_frame(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [
        encode_index(pd.Index(series.array, tupleize_cols=False)) for _, series in frame.items()
    ]
    return {
        "index": encode_index(frame.index),
        "names": encode_index(frame.columns),
        "data": columns,
    }


def decode_frame(state: dict[str, Any]) -> pd.DataFrame:
    columns = {at: decode_index(column).array for at, column in enumerate(state["data"])}
    frame = pd.DataFrame(columns, index=decode_index(state["index"]))
    return frame.set_axis(decode_index(state["names"]), axis=1)
