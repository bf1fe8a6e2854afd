"""The text of a formula, before patsy reads it: instruments, and slips that patsy would accept."""

from __future__ import annotations

import re
from typing import Any

import patsy

_STRING = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_PLAIN_SUM = re.compile(r"{0}~{0}(\+{0})*".format(r" *[A-Za-z_]\w* *"), re.ASCII)
_TERMS_PER_GROUP = 50
FIXEST_BAR = (
    "A formula has no | part. Entity and period effects are always removed; name further ones "
    "with absorb=, write instruments as [d ~ z], and a logical or as I(a | b)."
)


def describe(formula: str) -> tuple[Any, list[Any], list[Any]]:
    """Return patsy's description without ``[d ~ z]``, and the terms on the two sides of that."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    outline = _outline(formula)
    _check_powers(formula, outline)
    blocks = list(re.finditer(r"\[([^\[\]~]*)~([^\[\]]*)\]", outline))
    if not blocks:
        return _parse(formula), [], []
    block = blocks[0]
    before, after = formula[: block.start()].rstrip(), formula[block.end() :].lstrip()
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
    if _PLAIN_SUM.fullmatch(formula):  # patsy's parser would take a tenth of a small fit's time
        outcome, *terms = (patsy.Term([patsy.EvalFactor(n)]) for n in re.findall(r"\w+", formula))
        return patsy.ModelDesc([outcome], [patsy.INTERCEPT, *dict.fromkeys(terms)])
    try:
        return patsy.ModelDesc.from_formula(_grouped(formula))
    except patsy.PatsyError as error:
        hint = (
            FIXEST_BAR if "|" in formula else "Write interactions as a:b or a*b." * ("#" in formula)
        )
        raise ValueError(f"The formula cannot be read: {error}\n{hint}".strip()) from error


def _outline(formula: str) -> str:
    """Blank out strings and the arguments of calls and subscripts, leaving formula syntax."""
    text = list(_STRING.sub(lambda match: "_" * len(match[0]), formula))
    depth, previous = 0, " "
    for at, character in enumerate(text):
        if character in "([{" and (depth or previous.isalnum() or previous in "_)]"):
            depth += 1
        if depth:
            depth -= character in ")]}"
            text[at] = "_"
        previous = previous if character.isspace() else character
    return "".join(text)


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
    outline, depth, cuts = _outline(formula), 0, [-1]
    for at, character in enumerate(outline):
        depth += (character == "(") - (character == ")")
        cuts += [at] * (character == "+" and depth == 0)
    groups: list[list[str]] = []
    closed = True
    for start, end in zip(cuts, [*cuts[1:], len(formula)], strict=True):
        alone = bool(re.search(r"[-~]|^\s*[01]\s*$", outline[start + 1 : end]))
        if closed or alone or len(groups[-1]) == _TERMS_PER_GROUP:
            groups.append([])
        groups[-1].append(formula[start + 1 : end])
        closed = alone
    return "+".join(f"({'+'.join(group)})" if group[1:] else group[0] for group in groups)
