"""The text of a formula, before patsy reads it: instruments, and slips that patsy would accept."""

from __future__ import annotations

import itertools
import math
import re
from typing import Any

import numpy as np
import patsy

from .columns import check_width

_STRING = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_TERMS_PER_GROUP = 50
_REPEATS = 4  # allows for terms that a formula generates more than once
FIXEST_BAR = (
    "A formula has no | part. Entity and period effects are always removed; name further ones "
    "with absorb=, write instruments as [d ~ z], and a logical or as I(a | b)."
)


def split_instruments(formula: str) -> tuple[Any, list[Any], list[Any]]:
    """Return patsy's description without ``[d ~ z]``, and the terms on the two sides of that."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    outline = _outline(formula)
    if quoted := re.search(r"`([^`]*)`", _STRING.sub("", formula)):
        raise ValueError(f"A formula has no backticks. Write Q({quoted[1]!r}).")
    _check_powers(formula, outline)
    blocks = list(re.finditer(r"\[([^\[\]~]*)~([^\[\]]*)\]", outline))
    if not blocks:
        return _parse(formula), [], []
    block = blocks[0]
    before = formula[: block.start()].rstrip()
    after = formula[block.end() :].lstrip()
    if len(blocks) > 1 or not before.endswith(("+", "~")) or after[:1] not in ("", "+", "-"):
        raise ValueError(
            "Add instruments to the formula in one block, with any interactions inside it: "
            "'y ~ x + [d + d:x ~ z + z:x]'."
        )
    rest = before[:-1] + after if before.endswith("+") else f"{before} 1 {after}"
    sides = [formula[slice(*block.span(side))].strip() or "1" for side in (1, 2)]
    endogenous, instruments = (
        [t for t in _parse(side).rhs_termlist if t.factors] for side in sides
    )
    if not (endogenous and instruments):
        raise ValueError("The block [d ~ z] needs an endogenous regressor and an instrument.")
    return _parse(rest), endogenous, instruments


def _parse(formula: str) -> Any:

    try:
        grouped = _grouped(formula)
        check_width(_most_terms(_outline(grouped).rpartition("~")[2]) // _REPEATS, 0)
        return patsy.ModelDesc.from_formula(grouped)
    except patsy.PatsyError as error:
        hint = (
            FIXEST_BAR if "|" in formula else "Write interactions as a:b or a*b." * ("#" in formula)
        )
        raise ValueError(f"The formula cannot be read: {error}\n{hint}".strip()) from error


def _outline(formula: str) -> str:
    """Blank out strings and the arguments of calls and subscripts, leaving formula syntax."""
    text = list(_STRING.sub(lambda match: "_" * len(match[0]), formula))
    depth = 0
    previous = " "
    for at, character in enumerate(text):
        if character in "([{" and (depth or previous.isalnum() or previous in "_)]"):
            depth += 1
        if depth:
            depth -= character in ")]}"
            text[at] = "_"
        previous = previous if character.isspace() else character
    return "".join(text)


def _most_terms(outline: str) -> int:
    """Count the terms that a formula's right side expands to, without building any."""
    if (
        re.search(r"\*\*\s*\d+\s*$", outline)
        and len(_split(outline, r"\+|-|(?<!\*)\*(?!\*)|:")) == 1
    ):
        base, _, power = outline.rpartition("**")
        count = _most_terms(base)
        return sum(math.comb(count, order + 1) for order in range(min(int(power), count, 20)))
    if len(parts := _split(outline, r"\+|-")) > 1:
        return sum(map(_most_terms, parts))
    if len(parts := _split(outline, r"(?<!\*)\*(?!\*)")) > 1:
        return math.prod(1 + _most_terms(part) for part in parts) - 1
    if len(parts := _split(outline, ":")) > 1:
        return math.prod(map(_most_terms, parts))
    inner = outline.strip()
    return _most_terms(inner[1:-1]) if inner.startswith("(") and inner.endswith(")") else 1


def _split(outline: str, operator: str) -> list[str]:
    """Split a formula at an operator, wherever that stands outside all parentheses."""
    depth = 0
    cuts = [-1]
    for match in re.finditer(rf"[()]|{operator}", outline):
        depth += (match[0] == "(") - (match[0] == ")")
        if depth == 0 and match[0] not in "()":
            cuts.append(match.start())
    return [outline[a + 1 : b] for a, b in zip(cuts, [*cuts[1:], len(outline)], strict=True)]


def _check_powers(formula: str, outline: str) -> None:
    """In a formula ** and * cross terms, and a term crossed with itself is just that term."""
    power = re.search(r"([\w.]+|\(\s*[\w.]+\s*\))\s*\*\*\s*\d+", outline)
    for product in re.finditer(r"(?<![\w.])([\w.]+)\s*[*:](?=\s*([\w.]+))", outline):
        if formula[slice(*product.span(1))] == formula[slice(*product.span(2))]:
            _refuse_power(
                formula[product.start() : product.end(2)], f"{formula[slice(*product.span(1))]}**2"
            )
    if power:
        _refuse_power(formula[slice(*power.span())], formula[slice(*power.span())])


def _refuse_power(written: str, meant: str) -> None:
    raise ValueError(f"In a formula, {written} is not a power. Write I({meant}).")


def _grouped(formula: str) -> str:
    """Put long sums in parentheses, since patsy recurses once for each term of a sum."""
    if formula.count("+") < 2 * _TERMS_PER_GROUP:
        return formula
    outline = _outline(formula)
    cuts = np.cumsum([-1, *(1 + len(term) for term in _split(outline, r"\+"))])
    groups: list[list[str]] = []
    closed = True
    for start, end in itertools.pairwise(cuts):
        alone = bool(re.search(r"[-~]|^\s*[01]\s*$", outline[start + 1 : end]))
        if closed or alone or len(groups[-1]) == _TERMS_PER_GROUP:
            groups.append([])
        groups[-1].append(formula[start + 1 : end])
        closed = alone
    return "+".join(f"({'+'.join(group)})" if group[1:] else group[0] for group in groups)
