"""Errors that suggest a fix, warnings that point at the caller, and progress bars."""

from __future__ import annotations

import difflib
import inspect
import numbers
import re
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

Item = TypeVar("Item")

_PACKAGE = __name__.partition(".")[0]
_PATIENCE = 3.0  # seconds, after which a fit shows its progress unasked
_progress: ContextVar[bool | None] = ContextVar("progress", default=False)
_speaker: ContextVar[str] = ContextVar("speaker", default="")
_muted: ContextVar[tuple[tuple[type[Warning], list[type[Warning]]], ...]] = ContextVar(
    "muted", default=()
)


def _each(texts: dict[str, str]) -> dict[str, str]:
    return {name: text for names, text in texts.items() for name in names.split()}


KEYWORDS = _each(
    {
        "hasconst": "The effects absorb the intercept. Leave it out.",
        "entity_effects time_effects": "Both are always included. For one of them alone, use "
        "interactive_fe with effects= and n_factors=0.",
        "other_effects": "Use absorb=.",
        "singletons": "Entities with one observation are always dropped, with a warning.",
        "check_rank": "The rank is always checked; drop_absorbed=True drops what is collinear.",
        "drop_cols": "Leave those terms out of the formula.",
        "dependent": "The outcome is the first argument, endog.",
        "method use_lsdv use_lsmr low_memory": "The library chooses the algorithm. Leave it out.",
        "auto_df count_effects": "df_correction= says how the effects are counted: 'trace' counts "
        "them all, and 'none' none.",
        "group_debias": "The default errors already allow for few clusters. For the factor "
        "G/(G − 1) of Stata and fixest, pass df_correction='fixest'.",
        "scale": "The error variance cannot be fixed; cov_type='unadjusted' estimates it.",
        "weights_func": "Name the weights with kernel=.",
    }
)

COVARIANCES = _each(
    {
        "hac hac-panel nw-panel autocorrelated": "For serial correlation use cluster_entity=True, "
        "or the kernel estimators 'cs-hac' and 'driscoll-kraay'.",
        "hc2 hc3": "The default's 'robust' errors allow for the degrees of freedom spent; to "
        "leave out entities in turn, use 'jackknife'.",
        "cluster-jk cluster-crv3": "Use 'jackknife' with clusters=.",
    }
) | {"fixed scale": "The error variance cannot be fixed; 'unadjusted' estimates it."}


def suggestion(value: object, known: Iterable[object], cutoff: float = 0.6) -> str:
    """Return " Did you mean ...?" for the nearest known name, or nothing."""
    names = {str(name).strip().casefold(): str(name) for name in known}
    nearest = difflib.get_close_matches(str(value).casefold(), names, n=1, cutoff=cutoff)
    return f" Did you mean {names[nearest[0]]!r}?" if nearest else ""


def _respelling(value: object, known: Iterable[object]) -> str:
    """Suggest an option only if it can be no more than another spelling of the same word."""
    digits = re.findall(r"\d", str(value))
    alike = [name for name in known if re.findall(r"\d", str(name)) == digits]
    return suggestion(value, alike, cutoff=0.7)


def some(items: Iterable[object], count: int = 3) -> str:
    """List the first few items."""
    shown = [str(item) for item, _ in zip(items, range(count + 1), strict=False)]
    return ", ".join(shown[:count]) + (", ..." if len(shown) > count else "")


def some_flagged(names: Iterable[object], flags: Iterable[object]) -> str:
    """List the first few names whose flag is set."""
    return some(name for name, flag in zip(names, flags, strict=True) if flag)


def number_of(count: float, noun: str) -> str:
    """Return, say, "1 row" or "2 rows"."""
    return f"{count:.0f} {noun}{'s' * (round(count) != 1)}"


def counted(entities: Collection[object] = (), periods: Collection[object] = ()) -> str:
    """Return, say, "2 entities (a, b) and 1 period (1990)"; empty if there are none of either."""
    sides = (entities, "entity", "entities"), (periods, "period", "periods")
    return " and ".join(
        f"{len(labels)} {singular if len(labels) == 1 else plural} ({some(labels)})"
        for labels, singular, plural in sides
        if len(labels)
    )


def share_text(share: float) -> str:
    """Write a share as a percentage, with two digits however small it is."""
    return f"{100 * max(share, 0):.2g}%" if share < 0.1 else f"{share:.0%}"


def check_choice(argument: str, value: object, choices: Collection[Any]) -> None:
    """Refuse an option value that is not one of the choices."""
    if not isinstance(value, str | None) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(
            f"Unknown {argument} {value!r}.{_respelling(value, choices)} Choose from {listed}."
        )


def check_flag(argument: str, value: object) -> None:
    """Refuse anything but True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{argument} must be True or False, not {value!r}.")


def check_count(argument: str, value: object, minimum: int) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{argument} must be a whole number of at least {minimum}, not {value!r}.")


def seed_of(random_state: Any) -> int:
    """Return a seed; one is drawn from a generator, or afresh for None."""
    if random_state is None or isinstance(
        random_state, np.random.Generator | np.random.RandomState
    ):
        source = random_state or np.random.default_rng()
        return int.from_bytes(source.bytes(4), "little")
    check_count("random_state", random_state, 0)
    return int(random_state)


def check_positive(argument: str, value: object) -> None:
    """Refuse anything but a finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise ValueError(f"{argument} must be a positive number, not {value!r}.")


def check_keywords(given: Iterable[str], known: Collection[str]) -> None:
    """Refuse a keyword argument that is not known."""
    for name in given:
        if name not in known and name in KEYWORDS:
            raise TypeError(f"There is no keyword {name!r} here. {KEYWORDS[name]}")
        if name not in known:
            raise TypeError(
                f"Unknown keyword {name!r}.{_respelling(name, known)} "
                f"The keywords are {', '.join(known)}."
            )


def check_alpha(alpha: object) -> None:
    """Refuse a significance level that is not a probability."""
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, as in alpha=0.05, not {alpha!r}.")


def package_depth() -> int:
    """Count the frames from the calling function up to the first one outside this package."""
    frame = inspect.currentframe()
    depth = -1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame = frame.f_back
        depth = depth + 1
    return depth


def warn(message: str, category: type[Warning]) -> str:
    """Warn at the first line outside this package, and return the message as a summary note."""
    message = _speaker.get() + message
    for silenced, caught in reversed(_muted.get()):
        if issubclass(category, silenced):
            caught.append(category)
            break
    else:
        warnings.warn(message, category, stacklevel=package_depth() + 1)
    return message


@contextmanager
def holding(variable: ContextVar[Item], value: Item) -> Iterator[None]:
    """Give a context variable a value inside the block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def muted(category: type[Warning]) -> Iterator[list[type[Warning]]]:
    """Silence `warn` inside the block, and list the classes of what it would have raised.

    Unlike a warning filter, this leaves other threads alone.
    """
    caught: list[type[Warning]] = []
    with holding(_muted, (*_muted.get(), (category, caught))):
        yield caught


def speaking_for(estimator: str) -> AbstractContextManager[None]:
    """Begin each warning inside the block with the name of the estimator that it concerns."""
    return holding(_speaker, f"{estimator}: ")


def showing_progress(show: bool | None) -> AbstractContextManager[None]:
    """Turn the bars of `track` on or off inside the block; with None, on after a few seconds."""
    return holding(_progress, show)


def track(items: Iterable[Item], label: str) -> Iterable[Item]:
    """Iterate, with a progress bar if `showing_progress` wants one."""
    show = _progress.get()
    if show is None:  # tqdm then draws only in a terminal
        return tqdm(items, label, leave=False, delay=_PATIENCE, disable=None)
    return tqdm(items, label, leave=False) if show else items
