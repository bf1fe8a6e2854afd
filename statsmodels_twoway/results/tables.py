"""Tables as text, HTML, LaTeX and CSV, in which the user's names always stay text."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from statsmodels.iolib.summary import Summary as BaseSummary
from statsmodels.iolib.table import SimpleTable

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


_MOST_DECIMALS = 8


def number(value: float, digits: int | None = None) -> str:
    """Format with `digits` decimals; by default four, or more compactly if that would hide some."""
    if math.isnan(value):
        return ""
    if digits is not None:
        return f"{value:.{digits}f}"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def row_format(values: Iterable[float]) -> Callable[[float], str]:
    """Return one notation for an estimate and its errors, with two digits of the smallest."""
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    digits = max(4, 1 - math.floor(math.log10(min(sizes, default=1.0))))
    if digits <= _MOST_DECIMALS and max(sizes, default=0.0) < 1e6:
        return partial(number, digits=digits)
    return lambda value: "" if math.isnan(value) else f"{value:.3e}"


class Table(SimpleTable):
    """Rows of text.

    Parameters
    ----------
    cells : sequence of sequences of str
        The rows, the header first.
    aligns : str
        "l" or "r" for each column.
    rules : sequence of int
        The rows that have a line above them; 1 makes the first row a header.
    """

    def __init__(
        self,
        cells: Sequence[Sequence[str]],
        aligns: str,
        title: str = "",
        rules: Sequence[int] = (),
    ) -> None:
        cells = [[one_line(str(text)) for text in row] for row in cells]
        super().__init__([list(row) for row in cells], title=title or None)
        self.cells = cells
        self.aligns = aligns
        self.rules = rules

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self.cells, strict=True)]

    @property
    def width(self) -> int:
        return max(sum(self.widths) + 2 * (len(self.aligns) - 1), len(self.title or ""))

    def as_text(self, width: int = 0, **_: Any) -> str:
        widths = self.widths
        spare = max(width, self.width) - sum(widths) - 2 * (len(widths) - 1)
        stretch = [at for at, align in enumerate(self.aligns) if align == "r"] or [len(widths) - 1]
        for turn in range(spare):
            widths[stretch[turn % len(stretch)]] += 1
        text = self._escaped(str, self.title).as_text(
            colwidths=widths, colsep="  ", rule="-", table_dec_below="="
        )
        return "\n".join(line.rstrip() for line in text.splitlines())

    def as_html(self, **_: Any) -> str:
        sides = ["left" if align == "l" else "right" for align in self.aligns]
        formats = [f'<td style="text-align: {side}">%s</td>' for side in sides]
        return self._escaped(for_html, self.title).as_html(data_fmts=formats)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        table = self._escaped(for_latex, "")
        text = table.as_latex_tabular(center, data_fmts=["%s"], replacements={}, rule=r"\midrule")
        if not self.title:
            return text
        title = rf"\multicolumn{{{len(self.aligns)}}}{{c}}{{{for_latex(self.title)}}} \\"
        return text.replace(r"\toprule", title + "\n" + r"\toprule", 1)

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.title], *self.cells] if self.title else self.cells)

    def _escaped(self, escape: Callable[[str], str], title: str | None) -> SimpleTable:
        """Return the table as statsmodels renders it, with every text escaped."""
        cells = [[escape(text) for text in row] for row in self.cells]
        table = SimpleTable(cells, title=escape(title) if title else None, data_aligns=self.aligns)
        for at in self.rules:
            table[at - 1].dec_below = "rule"
        return table


def _csv(rows: Sequence[Sequence[str]]) -> str:
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(map(for_csv, row) for row in rows)
    return file.getvalue()


class Summary(BaseSummary):
    """Tables and notes. Calling it returns a summary too, so both spellings work."""

    def __init__(self, tables: list[Table], notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = tables
        self.extra_txt = "\n".join(map(one_line, notes)) or None

    def __call__(self) -> Summary:
        return self

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        width = max(table.width for table in self.tables)
        parts = [table.as_text(width) for table in self.tables]
        notes = [
            textwrap.fill(note, max(width, 78), subsequent_indent="  ") for note in self._lines
        ]
        return "\n\n".join([*parts, "\n".join(notes)] if notes else parts)

    def as_html(self) -> str:
        notes = [f"<p>{for_html(note)}</p>" for note in self._lines]
        return "\n".join([table.as_html() for table in self.tables] + notes)

    def as_latex(self) -> str:
        notes = [for_latex(note) for note in self._lines]
        return "\n\n".join([table.as_latex_tabular() for table in self.tables] + notes)

    def as_csv(self) -> str:
        return "\n".join(
            [table.as_csv() for table in self.tables] + [_csv([[line] for line in self._lines])]
        )

    @property
    def _lines(self) -> list[str]:
        return (self.extra_txt or "").splitlines()


class Printable:
    """Shows an object as its ``summary``, in a terminal and in a notebook."""

    @property
    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary.as_text()

    def _repr_html_(self) -> str:
        return self.summary.as_html()


class PrintableTest(Printable):
    """Gives a test's ``statistic`` and ``pvalue`` the names that linearmodels has for them too."""

    statistic: float
    pvalue: float

    @property
    def stat(self) -> float:
        return self.statistic

    @property
    def pval(self) -> float:
        return self.pvalue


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
    return f"'{text}" if is_formula else text


def _latex_character(character: str) -> str:
    if character not in _GREEK:
        return _LATEX.get(character, character)
    *_, case, _, name = unicodedata.name(character).lower().split()
    return rf"\ensuremath{{\{name.capitalize() if case == 'capital' else name}}}"
