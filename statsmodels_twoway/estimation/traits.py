"""What a proxy or a smoother declares about itself, in its attribute ``_traits``."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar


@dataclass(frozen=True)
class Traits:
    """What every part declares.

    Attributes
    ----------
    name : str
        For the summary.
    is_default : bool
        Whether it does just what the default does, so that `default.fit` can stand in for it.
    """

    name: str
    is_default: bool = False

    @classmethod
    def of(cls: type[_Kind], part: Any) -> _Kind:
        """Return a part's traits. A user's own class has the usual ones, or those of its parent."""
        own, declared = _behaves_as(part), getattr(part, "_traits", None)
        if not isinstance(declared, cls):
            return cls(own.__name__)
        if "_traits" in vars(own):
            return declared
        return replace(declared, name=own.__name__, is_default=False)


_Kind = TypeVar("_Kind", bound=Traits)


@dataclass(frozen=True)
class ProxyTraits(Traits):
    """What a proxy can do.

    Attributes
    ----------
    has_rank : bool
        Whether it has ``n_factors`` and ``source``.
    is_weighted : bool
        Whether it gives the default's weighted proxies.
    reads_means, needs_balance : bool
        Whether it needs the variables' means, which absorbed effects remove; or every cell.
    """

    has_rank: bool = False
    is_weighted: bool = False
    reads_means: bool = False
    needs_balance: bool = False


@dataclass(frozen=True)
class SmootherTraits(Traits):
    """What a smoother can do.

    Attributes
    ----------
    is_ridge : bool
        Whether it is the default's kernel ridge regression.
    is_plain : bool
        Whether it gives two-way fixed effects.
    is_random : bool
        Whether it has a ``random_state``.
    is_separate, needs_proxies : bool
        Whether each variable has a first step of its own; and whether it reads the proxies.
    predicts_outside : bool
        Whether its weights can predict one half of a side from the other.
    """

    is_ridge: bool = False
    is_plain: bool = False
    is_random: bool = False
    is_separate: bool = False
    needs_proxies: bool = True
    predicts_outside: bool = True


def _behaves_as(part: Any) -> type:
    """Return the class of a part, passing over subclasses that replace no method."""
    for cls in type(part).__mro__:
        inherited = {name for base in cls.__mro__[1:] for name in vars(base) if name[:2] != "__"}
        methods = {name for name, value in vars(cls).items() if hasattr(value, "__get__")}
        replaces = methods & (inherited | {"fit", "first_steps"})
        if replaces or "_traits" in vars(cls) or cls.__base__ in (object, None):
            return cls
    return object
