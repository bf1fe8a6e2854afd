"""Saved results: a versioned state of builtins and numpy arrays, inside a pickle.

No object of pandas, patsy or statsmodels is pickled, nor any function of the user's, so a file
outlives their versions. Files name this module's ``restore``: it must stay here.
Classes are named without their module and may move. Any change to a state, even a new field with a
default, raises `FORMAT_VERSION` and adds a step to `migrations.py`.
"""

from __future__ import annotations

import dataclasses
import io
import os
import pickle
import secrets
import shutil
from collections import namedtuple
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from .. import proxies, smoothers
from ..covariance.instruments import ReducedForm
from ..covariance.sandwich import CovarianceRequest
from ..linalg.absorbed import AbsorbedEffects
from ..moment.orthogonal import Method
from ..moment.recursion import Recursion
from ..moment.rows import RowData
from ..panel.calendar import Calendar
from ..panel.formula import Formula
from ..panel.index import PanelIndex
from ..panel.panel import Panel
from ..panel.rows import Rows
from ..panel.table import Sample
from .labels import decode_frame, decode_index, encode_frame, encode_index
from .migrations import MIGRATIONS
from .record import Cells, Labelled, Record

FORMAT_VERSION = 5

# All that a file may name, beside `restore`: arrays, and the values that labels and constants take.
_PLAIN_VALUES = {
    "numpy": {"dtype", "ndarray"},
    "numpy.core.multiarray": {"_reconstruct", "scalar"},
    "numpy.core.numeric": {"_frombuffer"},
    "builtins": {"bytearray", "complex", "frozenset", "range", "set", "slice"},
    "_codecs": {"encode"},
    "datetime": {"date", "datetime", "time", "timedelta", "timezone"},
    "decimal": {"Decimal"},
    "uuid": {"UUID"},
}

Class = TypeVar("Class", bound=type)

_PARTS = [getattr(module, name) for module in (proxies, smoothers) for name in module.__all__]
_DATA = [
    Calendar,
    Cells,
    CovarianceRequest,
    Formula,
    AbsorbedEffects,
    Labelled,
    Method,
    Panel,
    PanelIndex,
    Record,
    Recursion,
    ReducedForm,
    RowData,
    Rows,
    Sample,
]
_CLASSES: dict[str, Any] = {cls.__name__: cls for cls in _PARTS + _DATA}


def saveable(cls: Class) -> Class:
    """Register a dataclass, or a class with ``saved_state`` and ``from_saved_state``."""
    _CLASSES[cls.__name__] = cls
    return cls


def reduce(value: Any) -> tuple[Any, ...]:
    """Return what ``__reduce__`` should."""
    return restore, ({"format_version": FORMAT_VERSION, "state": _encode(value)},)


def restore(saved: dict[str, Any], loads: Callable[[bytes], Any] = pickle.loads) -> Any:
    """Rebuild an object from its saved state; `loads` unpickles any objects of the user's."""
    version = saved["format_version"]
    state = saved["state"]
    if version > FORMAT_VERSION:
        raise ValueError(
            f"These results have format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade statsmodels_twoway."
        )
    for step in range(version, FORMAT_VERSION):
        state = MIGRATIONS[step](state)
    return _decode(state, loads)


def write(value: Any, target: Any) -> None:
    """Pickle to an open file, or to a path that is replaced only once all is written."""
    if hasattr(target, "write"):
        pickle.dump(value, target, protocol=4)
        return
    path = Path(target).resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            pickle.dump(value, file, protocol=4)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    except OSError as error:  # which would name the draft
        raise type(error)(*error.args, str(target)) if error.filename else error from None
    finally:
        draft.unlink(missing_ok=True)


def read(source: Any) -> Any:
    """Unpickle from an open file or a path."""
    with nullcontext(source) if hasattr(source, "read") else open(source, "rb") as file:
        content = file.read()

    try:
        return _load_data(content)
    except (pickle.UnpicklingError, EOFError, LookupError, TypeError, UnicodeError) as error:
        raise ValueError(
            f"{source} is not a file of saved results, or was cut short ({error}). load_results "
            "opens what results.save wrote; read data, or a compressed file, with pandas."
        ) from error


class _DataOnly(pickle.Unpickler):
    """Builds arrays, plain values and this library's own objects, and calls nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, "restore"):
            return partial(restore, loads=_load_data)
        if name not in _PLAIN_VALUES.get(module.replace("numpy._core", "numpy.core"), ()):
            raise pickle.UnpicklingError(f"it names {module}.{name}, which could run code")
        return super().find_class(module, name)


def _load_data(content: bytes) -> Any:
    return _DataOnly(io.BytesIO(content)).load()


@dataclasses.dataclass(frozen=True)
class Unavailable:
    """Stands in for a user's own object that cannot be rebuilt in this process."""

    name: str

    def fit(self, *_: Any) -> NoReturn:
        raise ValueError(
            f"Fitting again needs {self.name}, which is not data, and was not restored with the "
            "results. Build the model anew; or, if you trust the file, open it with pickle.load."
        )

    __call__ = fit


def _encode(value: Any) -> Any:
    """Return builtins and arrays; a tuple is (kind, content)."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str | np.ndarray):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return "named tuple", _encode(dict(zip(value._fields, value, strict=True)))
    if isinstance(value, tuple):
        return "tuple", _encode(list(value))
    if isinstance(value, pd.Index):
        return "index", encode_index(value)
    if isinstance(value, pd.DataFrame):
        return "frame", encode_frame(value)
    # A subclass of a model is saved as that model; a subclass of a proxy is the user's own.
    for cls in type(value).__mro__ if hasattr(value, "from_saved_state") else [type(value)]:
        if _CLASSES.get(cls.__name__) is cls:
            state = value.saved_state() if hasattr(value, "saved_state") else _fields(value)
            return cls.__name__, _encode(state)
    try:
        return "foreign", [type(value).__name__, pickle.dumps(value)]
    except (pickle.PicklingError, AttributeError, TypeError):
        return "foreign", [type(value).__name__, b""]


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _decode(value: Any, loads: Callable[[bytes], Any]) -> Any:
    if isinstance(value, list):
        return [_decode(item, loads) for item in value]
    if isinstance(value, dict):
        return {key: _decode(item, loads) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    kind, content = value
    if kind == "tuple":
        return tuple(_decode(content, loads))
    if kind == "named tuple":
        return namedtuple("Saved", content, rename=True)(*_decode(content, loads).values())
    if kind == "index":
        return decode_index(content)
    if kind == "frame":
        return decode_frame(content)
    if kind == "foreign":
        try:
            return loads(content[1])
        except Exception:  # the user's class may be gone, or changed in any way
            return Unavailable(content[0])
    cls = _CLASSES[kind]
    return getattr(cls, "from_saved_state", cls)(**_decode(content, loads))
