"""A formula's terms, taken apart by the rows on which each part is computed.

Lags see every row of the data. Any other expression sees every row of the subset, as in
statsmodels, and decides by its value which rows are kept. Only then does patsy learn stateful
transforms and the coding of categories, on those rows.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass, field
from typing import Any

import patsy
import patsy.builtins

CALLED = "_call_"  # before a function's name, so that a column or variable cannot hide it


class Factor(patsy.EvalFactor):
    """Evaluates rewritten code, under the name that the user wrote."""

    def __init__(self, code: str, label: str) -> None:
        self.code, self.origin, self.label = code, None, label  # the code is in normal form

    def name(self) -> str:
        return self.label


@dataclass(frozen=True)
class Part:
    """An expression that is computed before any row is dropped.

    Attributes
    ----------
    code : str
        Reads columns and lags by their stand-in names.
    label : str
        The user's own text for the term that it belongs to.
    """

    code: str
    label: str = field(compare=False)
    names: frozenset[str]


@dataclass
class Terms:
    """A parsed formula.

    Attributes
    ----------
    regressors, instruments : list of patsy.Term
        Their factors, like the factor `outcome`, read `parts` by name.
    endogenous : list of patsy.Term
        Those among the regressors that are instrumented.
    columns : dict
        For each name that reads data, the label of the column or the name of the variable.
    lags, parts : dict
        What the other stand-in names stand for.
    names : dict
        The functions, modules and constants that the code uses.
    as_numbers : set of str
        The columns that stand outside ``C()``, comparisons and method calls.
    shifted : dict
        For each factor's label, the columns inside each of its lags or ``.shift()`` calls.
    references : list of str
        The names that patsy gives to the columns of reference levels which the user chose.
    crossing : dict
        For each factor that runs from one entity into the next, the method that does so.
    """

    outcome: Any = None
    regressors: list[Any] = field(default_factory=list)
    endogenous: list[Any] = field(default_factory=list)
    instruments: list[Any] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)
    columns: dict[str, Any] = field(default_factory=dict)
    lags: dict[str, Part] = field(default_factory=dict)
    parts: dict[str, Part] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)
    as_numbers: set[str] = field(default_factory=set)
    shifted: dict[str, list[set[str]]] = field(default_factory=dict)
    references: list[str] = field(default_factory=list)
    crossing: dict[str, str] = field(default_factory=dict)

    def columns_of(self, names: Any) -> set[str]:
        """Return the columns behind some stand-in names."""
        found: set[str] = set()
        for name in names:
            part = self.parts.get(name) or self.lags.get(name)
            found |= self.columns_of(part.names) if part else {name} & self.columns.keys()
        return found

    def columns_in(self, term: Any) -> set[str]:
        """Return the columns that a term reads, in any period."""
        return self.columns_of(name for factor in term.factors for name in names_in(factor.code))

    def shifted_instruments(self) -> list[str]:
        """Name the instruments that read the outcome or an endogenous term in another period."""
        factors = [self.outcome, *(factor for term in self.endogenous for factor in term.factors)]
        exogenous = [term for term in self.regressors if term not in self.endogenous]
        given = {name for term in exogenous for name in self.current_columns(term)}
        sources = [self.columns_of(names_in(factor.code)) - given for factor in factors]
        return [
            term.name()
            for term in self.instruments
            if any(
                source and source <= columns
                for factor in term.factors
                for columns in self.shifted.get(factor.label, [])
                for source in sources
            )
        ]

    def current_columns(self, term: Any) -> set[str]:
        """Return the columns whose value in the row's own period a term reads."""
        found: set[str] = set()
        for name in (name for factor in term.factors for name in names_in(factor.code)):
            if (part := self.parts.get(name)) is None or ".shift(" in part.code:
                continue
            found |= part.names & self.columns.keys()
            for lag in (self.lags[each] for each in part.names & self.lags.keys()):
                if not lag.names & {f"{CALLED}lag", f"{CALLED}lead"}:  # a difference
                    found |= lag.names & self.columns.keys()
        return found


def names_in(code: str | ast.AST) -> set[str]:
    """Return the names that an expression reads."""
    tree = ast.parse(code) if isinstance(code, str) else code
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
