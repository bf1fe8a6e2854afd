"""From the text of a formula to its terms, with every name resolved and every lag lifted out.

Lags see every row of the data. Any other expression sees every row of the subset, as in
statsmodels. So each lag becomes a column of its own, which the expression around it reads.
"""

from __future__ import annotations

import ast
import builtins
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .columns import check_width
from .index import absent
from .syntax import split_instruments

CALLED = "_call_"  # before a function's name, so that a column or variable cannot hide it
EFFECT_TERMS = ("EntityEffects", "TimeEffects")
LAG_FUNCTIONS = ("lag", "lead", "diff")

# Methods of a Series, and functions of numpy, that read neighbouring rows.
_ACROSS_ROWS = re.compile(
    r"\.(shift|diff|pct_change|rolling|expanding|ewm|[bf]fill|interpolate|cum(?:sum|prod|max|min)"
    r"|roll|gradient|convolve|ediff1d)\("
)
_MISSING_HANDLERS = re.compile(
    r"(fill(na|_null|_nan)?|(is|not)_?(na|nan|null)|nan_to_num|combine_first|interpolate)\w*\("
)
_SPELLINGS = {
    **{name: f"np.{name}()" for name in ("log", "exp", "sqrt", "log10", "log1p")},
    **dict.fromkeys(["factor", "i", "as_factor"], "C(g)"),
    **dict.fromkeys(["L", "l", "L1", "L2"], "lag(x)"),
    **{"ln": "np.log()", "D": "diff(x)", "d": "diff(x)", "F": "lead(x)", "f": "lead(x)", "c": "x"},
    "offset": "it beside the formula, as offset= or exposure=",
}


@dataclass(frozen=True)
class Expression:
    """A factor or a lag: the user's own text, and code that reads data by stand-in `names`."""

    label: str = field(compare=False)
    code: str
    names: frozenset[str]

    @property
    def handles_missing(self) -> bool:
        """Whether it calls a function that deals with missing values."""
        return bool(_MISSING_HANDLERS.search(self.code))

    @property
    def across_rows(self) -> str | None:
        """The method by which it reads neighbouring rows, if it does."""
        found = _ACROSS_ROWS.search(self.code)
        return found[1] if found else None

    def codes(self, name: str) -> bool:
        """Say whether it is ``C()`` of just that column."""
        return bool(re.match(rf"{CALLED}C\({name}[,)]", self.code))


@dataclass
class Terms:
    """A parsed formula.

    Attributes
    ----------
    outcome : str
        The label of its factor.
    regressors, instruments : list of patsy.Term
        Their factors look their values up by label.
    endogenous : list of patsy.Term
        Those among the regressors that are instrumented.
    effects : list of str
        Which of ``EntityEffects`` and ``TimeEffects`` it names.
    factors : dict
        The `Expression` of each label.
    columns, lags : dict
        What each stand-in name stands for: the label of a column, or an `Expression`.
    names : dict
        The functions, modules and constants that the code uses.
    references : list of str
        The names that patsy gives to the columns of reference levels which the user chose.
    """

    outcome: str = ""
    regressors: list[Any] = field(default_factory=list)
    endogenous: list[Any] = field(default_factory=list)
    instruments: list[Any] = field(default_factory=list)
    effects: list[str] = field(default_factory=list)
    factors: dict[str, Expression] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    lags: dict[str, Expression] = field(default_factory=dict)
    names: dict[str, Any] = field(default_factory=dict)
    references: list[str] = field(default_factory=list)

    @property
    def exogenous(self) -> list[Any]:
        return [term for term in self.regressors if term not in self.endogenous]

    def reads(self, labels: Iterable[str]) -> set[str]:
        """Return the columns that some factors read, in any period."""
        names = {name for label in labels for name in self.factors[label].names}
        lagged = (self.lags[name].names for name in names & self.lags.keys())
        return names.union(*lagged) & self.columns.keys()

    def reads_now(self, labels: Iterable[str]) -> set[str]:
        """Return those whose value in the row's own period they read."""
        factors = [self.factors[label] for label in labels]
        names = {name for f in factors if f.across_rows != "shift" for name in f.names}
        lags = [self.lags[name].names for name in names & self.lags.keys()]
        differences = [lag for lag in lags if not lag & {f"{CALLED}lag", f"{CALLED}lead"}]
        return names.union(*differences) & self.columns.keys()

    def shifts(self, labels: Iterable[str], columns: set[str]) -> bool:
        """Say whether some factor reads all of these columns in another period."""
        factors = [self.factors[label] for label in labels]
        shifted = [self.lags[name] for f in factors for name in f.names & self.lags.keys()]
        shifted += [factor for factor in factors if factor.across_rows]
        return bool(columns) and any(columns <= each.names for each in shifted)


def labels_of(*terms: Any) -> list[str]:
    """Return the labels of the factors of some terms."""
    return list(dict.fromkeys(factor.name() for term in terms for factor in term.factors))


def parse(
    formula: str, frame: pd.DataFrame, scope: Mapping[str, Any], force_intercept: bool
) -> Terms:
    """Parse a formula whose names are columns of the frame, or else are defined in `scope`."""
    parsed, endogenous, instruments = split_instruments(formula)
    if len(parsed.lhs_termlist) != 1 or len(parsed.lhs_termlist[0].factors) != 1:
        raise ValueError(f"The formula needs one outcome, as in 'y ~ x', but is {formula!r}.")
    for twice in set(parsed.rhs_termlist + instruments) & set(endogenous):
        raise ValueError(
            f"{twice.name()} is endogenous, so it must stand only before the ~ of [d ~ z]."
        )
    resolver = _Resolver(frame, scope)
    terms = resolver.terms
    terms.outcome, *others = resolver.factors(parsed.lhs_termlist[0].factors[0].code)
    if others:
        raise ValueError("The outcome must be one column, so it takes one lag.")
    terms.effects = [term.name() for term in parsed.rhs_termlist if term.name() in EFFECT_TERMS]
    exogenous = [t for t in parsed.rhs_termlist if t.factors and t.name() not in EFFECT_TERMS]
    terms.regressors = resolver.expand(exogenous)
    terms.endogenous = resolver.expand(endogenous)
    terms.instruments = resolver.expand([term for term in instruments if term not in exogenous])
    terms.regressors += terms.endogenous
    if force_intercept or patsy.INTERCEPT in parsed.rhs_termlist:
        terms.regressors.insert(0, patsy.INTERCEPT)
    return terms


class _Resolver(ast.NodeTransformer):
    """Replaces each column and each outermost lag of a factor by a stand-in name."""

    def __init__(self, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self.frame = frame
        self.scope = scope
        self.terms = Terms()
        labels = [*filter(None, frame.index.names), *frame.columns]
        # Python reads the micro sign in a name as the Greek letter, and so on.
        self.labels = {unicodedata.normalize("NFKC", s): s for s in labels if isinstance(s, str)}
        self.labels |= {label: label for label in labels}
        self.label = ""
        self.local: set[str] = set()  # the names that lambdas and comprehensions bind
        self.in_lag = False

    def expand(self, terms: list[Any]) -> list[Any]:
        """Resolve terms; one with a list of lags becomes several."""
        found: list[Any] = []
        for term in terms:
            choices = [self.factors(factor.code) for factor in term.factors]
            check_width(len(found) + math.prod(map(len, choices)), 0)
            found += [patsy.Term(map(patsy.LookupFactor, each)) for each in product(*choices)]
        return list(dict.fromkeys(found))

    def factors(self, code: str) -> list[str]:
        """Resolve a factor, and return its label; or one for each of a list of lags."""
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError as error:
            raise ValueError(
                f"The term {code!r} is not valid Python. Write an odd column name as Q('odd name')."
            ) from error
        if (variants := self._one_lag_each(tree)) is not None:
            return [label for variant in variants for label in self.factors(variant)]
        self.label = code
        self.local = _bound(tree)
        tree = self.visit(tree)
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
            tree = _call("_bar", tree.left, tree.right)
        self.terms.factors[code] = self._expression(tree)
        return [code]

    def _one_lag_each(self, tree: ast.expr) -> list[str] | None:
        for call in ast.walk(tree):
            if not (isinstance(call, ast.Call) and self._is_lag(call)):
                continue
            given = [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "periods")]
            if given and np.ndim(lags := self._constant(given[0])):
                check_width(len(lags), 0)
                call.keywords = []
                variants = []
                for lag in np.asarray(lags).tolist():
                    call.args[1:] = [ast.Constant(lag)]
                    variants.append(ast.unparse(tree))
                return variants
        return None

    def _constant(self, node: ast.expr) -> Any:
        """Evaluate an argument that reads no data."""
        known = {name: self.scope[name] for name in names_in(node) if name in self.scope}
        self.terms.names |= known
        try:
            return patsy.EvalEnvironment([known]).eval(ast.unparse(node))
        except NameError as error:
            raise ValueError(
                f"In the formula, {ast.unparse(node)} must be a constant: {error}."
            ) from error

    def _is_lag(self, call: ast.Call) -> bool:
        name = call.func.id if isinstance(call.func, ast.Name) else ""
        return name in LAG_FUNCTIONS and not callable(self.scope.get(name))

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = node.id
        if name in self.local:
            return node
        if name in self.labels:
            return self._column(self.labels[name])
        value = self.terms.names[name] = self._look_up(name)
        return self._column(name) if _is_variable(value, len(self.frame)) else node

    def _look_up(self, name: str, as_function: bool = False) -> Any:
        is_term = not as_function and name == self.label  # then id or max means a column
        modules = [patsy.builtins] if is_term else [patsy.builtins, builtins]
        found = [self.scope[name]] if name in self.scope else []
        for value in found + [getattr(each, name) for each in modules if hasattr(each, name)]:
            if callable(value) or not as_function:
                return value
        hint = f" Write {_SPELLINGS[name]}." if name in _SPELLINGS and name != self.label else ""
        raise ValueError(
            f"The formula uses {name!r}, which is neither a column of the data nor a name defined "
            f"where the formula was given.{hint or absent(name, self.frame)}"
        )

    def _function(self, name: str, value: Any) -> ast.Name:
        self.terms.names[CALLED + name] = value
        return ast.Name(CALLED + name, ast.Load())

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_caret", node.left, node.right) if isinstance(node.op, ast.BitXor) else node

    def _column(self, label: Any) -> ast.Name:
        return _stand_in(self.terms.columns, "column", label)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        base = node.value.id if isinstance(node.value, ast.Name) else ""
        is_method = hasattr(pd.Series, node.attr) and (base in self.labels or base in self.scope)
        if ast.unparse(node) in self.labels and not is_method:  # a name with a dot, as in R
            return self._column(self.labels[ast.unparse(node)])
        if isinstance(module := self.scope.get(base), ModuleType) and hasattr(module, node.attr):
            return ast.Attribute(self._function(base, module), node.attr, ast.Load())
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self.local:
            return self.generic_visit(node)
        name = node.func.id
        is_lag = self._is_lag(node)
        function = None if is_lag else self._look_up(name, as_function=True)
        if function is patsy.builtins.Q and node.args:
            return self.visit_Name(ast.Name(self._constant(node.args[0]), ast.Load()))
        if function is patsy.builtins.Treatment:
            self._note_reference(node)
        is_coded = function is patsy.builtins.C or is_stateful(function)
        if self.in_lag and is_coded and name not in ("center", "standardize", "scale"):
            raise ValueError(f"In {self.label}, put the lag inside, as in {name}(lag(x)).")
        if is_lag:
            node.args[1:] = [
                ast.Constant(np.asarray(self._constant(a)).item()) for a in node.args[1:]
            ]

        is_outermost = is_lag and not self.in_lag
        self.in_lag |= is_lag
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        node.func = self._function(name, function)
        if not is_outermost:
            return node
        self.in_lag = False
        return _stand_in(self.terms.lags, "lag", self._expression(node))

    def _note_reference(self, call: ast.Call) -> None:
        for argument in [*call.args, *(keyword.value for keyword in call.keywords)]:
            if not names_in(argument) & self.labels.keys():
                level = self._constant(argument)
                self.terms.references += [f"{self.label}[{level}]", f"{self.label}[{level}.0]"]

    def _expression(self, node: ast.AST) -> Expression:
        return Expression(self.label, ast.unparse(node), frozenset(names_in(node)))


def is_stateful(function: Any) -> bool:
    """Say whether a function is one of patsy's transforms that learn from the data."""
    return hasattr(function, "__patsy_stateful_transform__")


def names_in(tree: ast.AST) -> set[str]:
    """Return the names that an expression reads."""
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _is_variable(value: Any, n_rows: int) -> bool:
    """Say whether a value from the caller's scope has an entry for each row."""
    if isinstance(value, pd.Series):
        return len(value) == n_rows or value.index.nlevels == 2
    return isinstance(value, np.ndarray) and value.shape == (n_rows,)


def _bound(node: ast.AST) -> set[str]:
    """Return the names that lambdas and comprehensions bind inside an expression."""
    nodes = list(ast.walk(node))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {n.arg for n in nodes if isinstance(n, ast.arg)}


def _call(name: str, *arguments: Any) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _stand_in(known: dict[str, Any], kind: str, meaning: Any) -> ast.Name:
    name = next((key for key, value in known.items() if value == meaning), f"_{kind}_{len(known)}_")
    known.setdefault(name, meaning)
    return ast.Name(name, ast.Load())
