"""The smoothers by name, and what the models need to know about each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .additive import AdditiveSmoother
from .average import AverageSmoother
from .base import behaves_as
from .conditional_means import ConditionalMeans
from .kernel import KernelSmoother
from .kmeans import KMeansSmoother
from .multi_index import MultiIndexSmoother
from .pairs import PairsSmoother
from .ridge import RidgeSmoother
from .series import SeriesSmoother

SMOOTHERS: dict[str, type] = {
    "ridge": RidgeSmoother,
    "additive": AdditiveSmoother,
    "kernel": KernelSmoother,
    "multi-index": MultiIndexSmoother,
    "series": SeriesSmoother,
    "kmeans": KMeansSmoother,
    "pairs": PairsSmoother,
    "average": AverageSmoother,
}


@dataclass(frozen=True)
class SmootherTraits:
    """What kind of smoother it is.

    Attributes
    ----------
    is_ridge : bool
        Whether it is the default's, perhaps through a subclass.
    is_default : bool
        Whether it is exactly that, so that `default.fit` can stand in for it.
    is_plain : bool
        Whether it gives two-way fixed effects.
    is_random : bool
        Whether it has a ``random_state``.
    predicts_outside : bool
        Whether its weights can predict one half of a side from the other.
    is_separate, needs_proxies : bool
        Whether each variable has a first step of its own; and whether that reads the proxies.
    """

    name: str
    is_ridge: bool
    is_default: bool
    is_plain: bool
    is_random: bool
    predicts_outside: bool
    is_separate: bool
    needs_proxies: bool


def smoother_traits(smoother: Any) -> SmootherTraits:
    """Describe a smoother, which may be the user's own."""
    acts_as, is_own = behaves_as(smoother), isinstance(smoother, ConditionalMeans)
    names = {cls: name for name, cls in SMOOTHERS.items()}
    return SmootherTraits(
        name=names.get(acts_as, acts_as.__name__),
        is_separate=is_own or (isinstance(smoother, MultiIndexSmoother) and not smoother.shared),
        needs_proxies=not (is_own or isinstance(smoother, AverageSmoother)),
        is_ridge=isinstance(smoother, RidgeSmoother),
        is_default=acts_as is RidgeSmoother,
        is_plain=isinstance(smoother, AverageSmoother),
        is_random=isinstance(smoother, KMeansSmoother),
        predicts_outside=not isinstance(smoother, PairsSmoother),
    )
