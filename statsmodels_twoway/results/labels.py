"""pandas indexes and frames as builtins and numpy arrays, which any pandas can read back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [encode_index(level) for level in index.levels]
        return {"kind": "multi", "levels": levels, "codes": [np.array(c) for c in index.codes]}
    state: dict[str, Any]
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
        state["tz"] = str(getattr(index.tz, "zone", None) or getattr(index.tz, "key", index.tz))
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
        zone = state["tz"].replace("tzutc()", "UTC")
        if zone.startswith("tzfile("):  # a zone from dateutil prints as the path of its file
            zone = zone.removesuffix("')").rpartition("zoneinfo/")[2]
        values = pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
    return pd.Index(values, dtype=state.get("dtype"), name=state["name"], tupleize_cols=False)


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
