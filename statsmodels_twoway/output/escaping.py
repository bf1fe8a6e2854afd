"""Any text, so that it stays text in LaTeX, HTML and a spreadsheet."""

from __future__ import annotations

import html
import re
import unicodedata

_LATEX = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[]*`"}
    | {
        character: rf"\text{name}{{}}"
        for character, name in {
            "\\": "backslash",
            "~": "asciitilde",
            "^": "asciicircum",
            "<": "less",
            ">": "greater",
            "|": "bar",
        }.items()
    }
    | {
        character: rf"\ensuremath{{{command}}}"
        for character, command in {
            "−": "-",
            "≤": r"\le",
            "≥": r"\ge",
            "≠": r"\ne",
            "≈": r"\approx",
            "√": r"\surd",
            "∞": r"\infty",
            "′": "'",
            "µ": r"\mu",
            "λ": r"\lambda",
            "Λ": r"\Lambda",
            **{chr(0x2080 + digit): f"_{digit}" for digit in range(10)},
        }.items()
    }
    | {'"': r'\texttt{"}', "\u0302": ""}
)
_GREEK = "αβγδεζηθικνξπρστυφχψωμΓΔΘΞΠΣΦΨΩ"
_FIGURE = re.compile(r"[-+]?([\d.]+(e[-+]\d+)?|inf)\**")


def one_line(text: str) -> str:
    """Turn line breaks and other control characters into spaces."""
    return re.sub(r"[\x00-\x1f\x7f\u2028\u2029]", " ", text)


def for_latex(text: str) -> str:
    """Escape for pdfLaTeX with no package. Scripts that it lacks need XeLaTeX or LuaLaTeX."""
    escaped = "".join(map(_latex_character, one_line(text)))
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # two of these would be a ligature


def for_html(text: str) -> str:
    """Escape; notebooks would also read a pair of dollar signs as mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")


def for_csv(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _FIGURE.fullmatch(text)
    return "'" * is_formula + text


def _latex_character(character: str) -> str:
    if character not in _GREEK:
        return _LATEX.get(character, character)
    *_, case, _, name = unicodedata.name(character).lower().split()
    return rf"\ensuremath{{\{name.capitalize() if case == 'capital' else name}}}"
