"""The parts of a formula: which columns it reads, and where it reaches back in time."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import patsy

EFFECT_TERMS = ("EntityEffects", "TimeEffects")
_SHIFTING_METHODS = {"shift", "diff", "pct_change"}


class _Factor(patsy.EvalFactor):
    """Evaluates rewritten code, under the name that the user wrote."""

    def __init__(self, code: str, label: str) -> None:
        super().__init__(code)
        self.label = label

    def name(self) -> str:
        return self.label


@dataclass
class Terms:
    """A parsed formula, with each ``Q("...")`` and each outermost lag replaced by a plain name.

    Attributes
    ----------
    quoted, lags : dict
        What those names stand for: a column, or code to run on all rows before any is dropped.
    direct, lagged : set of str
        The names read outside lags, and inside them.
    as_numbers : set of str
        The names that stand outside ``C()``, comparisons and method calls.
    shifted : list of sets of str
        The names inside each lag or ``.shift()`` on the right-hand side.
    effects : list of str
        The linearmodels effect terms that the formula lists.
    """

    description: Any = None
    quoted: dict[str, str] = field(default_factory=dict)
    lags: dict[str, str] = field(default_factory=dict)
    direct: set[str] = field(default_factory=set)
    lagged: set[str] = field(default_factory=set)
    as_numbers: set[str] = field(default_factory=set)
    shifted: list[set[str]] = field(default_factory=list)
    outcome_names: set[str] = field(default_factory=set)
    effects: list[str] = field(default_factory=list)
    crosses_entities: bool = False


def parse(formula: str, force_intercept: bool, is_own: Callable[[str], bool]) -> Terms:
    """Parse a formula; `is_own` says whether the user has defined a function of that name."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ x', not {type(formula).__name__}.")
    try:
        parsed = patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise ValueError(f"The formula cannot be read: {error}") from error
    if len(parsed.lhs_termlist) != 1 or len(parsed.lhs_termlist[0].factors) != 1:
        raise ValueError(f"The formula needs one outcome, as in 'y ~ x', but is {formula!r}.")

    terms = Terms()
    rewriter = _Rewriter(terms, [name for name in ("lag", "diff") if not is_own(name)])
    label = parsed.lhs_termlist[0].name()
    # The product makes a True/False outcome a number, where patsy would make it two dummies.
    outcome = _Factor(f"1.0 * ({rewriter.rewrite(label)})", label)
    terms.outcome_names, terms.shifted = terms.direct | terms.lagged, []

    has_intercept = force_intercept or patsy.INTERCEPT in parsed.rhs_termlist
    regressors = [patsy.INTERCEPT] if has_intercept else []
    for term in parsed.rhs_termlist:
        if term.name() in EFFECT_TERMS:
            terms.effects.append(term.name())
        elif term.factors:
            factors = [_Factor(rewriter.rewrite(part.code), part.code) for part in term.factors]
            regressors.append(patsy.Term(factors))
    terms.description = patsy.ModelDesc([patsy.Term([outcome])], regressors)
    return terms


class _Rewriter(ast.NodeTransformer):
    def __init__(self, terms: Terms, lag_functions: Collection[str]) -> None:
        self.terms, self.lag_functions = terms, lag_functions
        self.in_lag = self.in_label = False

    def rewrite(self, code: str) -> str:
        try:
            tree = ast.parse(code, mode="eval")
        except SyntaxError as error:
            raise ValueError(
                f"The term {code!r} is not valid Python. Write an odd column name as Q('odd name')."
            ) from error
        return ast.unparse(self.visit(tree))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        (self.terms.lagged if self.in_lag else self.terms.direct).add(node.id)
        if not self.in_label:
            self.terms.as_numbers.add(node.id)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        return self._inside("in_label", node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        rewritten = self._inside("in_label", node)
        if node.attr in _SHIFTING_METHODS:
            self.terms.shifted.append(names_in(rewritten))
            self.terms.crosses_entities |= "groupby" not in ast.unparse(rewritten)
        return rewritten

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func.id if isinstance(node.func, ast.Name) else None
        if function == "Q" and node.args and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(_stand_in(self.terms.quoted, "quoted", str(node.args[0].value)))
        if function == "C":
            return self._inside("in_label", node)
        if function in self.lag_functions and not self.in_lag:
            call = self._inside("in_lag", node)
            self.terms.shifted.append(names_in(call))
            name = _stand_in(self.terms.lags, "lag", ast.unparse(call))
            self.terms.direct.add(name.id)
            return name
        return self.generic_visit(node)

    def _inside(self, flag: str, node: ast.AST) -> ast.AST:
        before = getattr(self, flag)
        setattr(self, flag, True)
        rewritten = self.generic_visit(node)
        setattr(self, flag, before)
        return rewritten


def names_in(code: str | ast.AST) -> set[str]:
    """Return the names that an expression reads."""
    tree = ast.parse(code) if isinstance(code, str) else code
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _stand_in(known: dict[str, str], kind: str, meaning: str) -> ast.Name:
    name = next((key for key, value in known.items() if value == meaning), f"_{kind}_{len(known)}_")
    known[name] = meaning
    return ast.Name(name, ast.Load())
