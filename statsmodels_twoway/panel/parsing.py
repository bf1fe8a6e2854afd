"""From the text of a formula to its `Terms`, with every name resolved."""

from __future__ import annotations

import ast
import builtins
import copy
import itertools
import math
import unicodedata
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from .index import absent
from .limits import check_width
from .syntax import describe
from .terms import CALLED, Factor, Part, Terms, names_in

EFFECT_TERMS = ("EntityEffects", "TimeEffects")
LAG_FUNCTIONS = ("lag", "lead", "diff")
# Methods of a Series, and functions of numpy, that read neighbouring rows.
_ACROSS_ROWS = {
    *(
        "shift",
        "diff",
        "pct_change",
        "rolling",
        "expanding",
        "ewm",
        "ffill",
        "bfill",
        "interpolate",
    ),
    *("cumsum", "cumprod", "cummax", "cummin", "roll", "gradient", "convolve", "ediff1d"),
}
_SPELLINGS = {
    **{name: f"np.{name}()" for name in ("log", "exp", "sqrt", "log10", "log1p")},
    **dict.fromkeys(["factor", "i", "as_factor"], "C(g)"),
    **dict.fromkeys(["L", "l", "L1", "L2"], "lag(x)"),
    **{"ln": "np.log()", "D": "diff(x)", "d": "diff(x)", "F": "lead(x)", "f": "lead(x)", "c": "x"},
    "offset": "it beside the formula, as offset= or exposure=",
}


def parse(
    formula: str, frame: pd.DataFrame, scope: Mapping[str, Any], force_intercept: bool
) -> Terms:
    """Parse a formula whose names are columns of the frame, or else are defined in `scope`."""
    parsed, endogenous, instruments = describe(formula)
    if len(parsed.lhs_termlist) != 1 or len(parsed.lhs_termlist[0].factors) != 1:
        raise ValueError(f"The formula needs one outcome, as in 'y ~ x', but is {formula!r}.")
    for twice in set(parsed.rhs_termlist + instruments) & set(endogenous):
        raise ValueError(
            f"{twice.name()} is endogenous, so it must stand only before the ~ of [d ~ z]."
        )

    rewriter = _Rewriter(frame, scope)
    terms = rewriter.terms
    terms.outcome, *others = rewriter.factors(parsed.lhs_termlist[0].factors[0].code)
    if others:
        raise ValueError("The outcome must be one column, so it takes one lag.")
    terms.shifted.clear()
    terms.effects = [term.name() for term in parsed.rhs_termlist if term.name() in EFFECT_TERMS]
    exogenous = [t for t in parsed.rhs_termlist if t.factors and t.name() not in EFFECT_TERMS]
    excluded = [term for term in instruments if term not in exogenous]
    exogenous, terms.endogenous, terms.instruments = map(
        rewriter.expand, (exogenous, endogenous, excluded)
    )
    intercept = [patsy.INTERCEPT] * (force_intercept or patsy.INTERCEPT in parsed.rhs_termlist)
    terms.regressors = [*intercept, *exogenous, *terms.endogenous]
    return terms


class _Rewriter(ast.NodeTransformer):
    """Resolves every name of a factor, then lifts out its lags and its stateless parts."""

    def __init__(self, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self.frame, self.scope, self.terms = frame, scope, Terms()
        labels = [*filter(None, frame.index.names), *frame.columns]
        # Python reads the micro sign in a name as the Greek letter, and so on.
        self.labels = {unicodedata.normalize("NFKC", s): s for s in labels if isinstance(s, str)}
        self.labels |= {label: label for label in labels}
        self.label, self.local = "", set[str]()
        self.in_lag = self.in_label = False

    def expand(self, terms: list[Any]) -> list[Any]:
        """Rewrite terms; one with a list of lags becomes several."""
        choices, count = [], 0
        for term in terms:
            choices.append([self.factors(factor.code) for factor in term.factors])
            check_width(count := count + math.prod(map(len, choices[-1])), 0)
        return list(
            dict.fromkeys(patsy.Term(f) for each in choices for f in itertools.product(*each))
        )

    def factors(self, code: str) -> list[Any]:
        if code.isidentifier() and code in self.labels:  # by far the commonest term
            name = self._column(self.labels[code]).id
            part = _stand_in(self.terms.parts, "part", Part(name, code, frozenset([name])))
            return [Factor(part.id, code)]
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError as error:
            raise ValueError(
                f"The term {code!r} is not valid Python. Write an odd column name as Q('odd name')."
            ) from error
        if (variants := self._one_lag_each(tree)) is not None:
            return [factor for variant in variants for factor in self.factors(ast.unparse(variant))]
        self.label, self.local = code, _bound(tree)
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.BitOr):
            tree = _call("_bar", self.visit(tree.left), self.visit(tree.right))
        else:
            tree = self.visit(tree)
        return [Factor(ast.unparse(self._lift(tree, is_data=True)), code)]

    def _one_lag_each(self, tree: ast.expr) -> list[ast.expr] | None:
        for call in ast.walk(tree):
            if not (isinstance(call, ast.Call) and self._is_lag(call)):
                continue
            given = [*call.args[1:2], *(k.value for k in call.keywords if k.arg == "periods")]
            if (
                given
                and not isinstance(given[0], ast.Constant)
                and np.ndim(lags := self._constant(given[0]))
            ):
                variants = []
                check_width(len(lags), 0)
                for lag in np.asarray(lags).tolist():
                    call.args[1:], call.keywords = [ast.Constant(lag)], []
                    variants.append(copy.deepcopy(tree))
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

    def _column(self, label: Any) -> ast.Name:
        name = _stand_in(self.terms.columns, "column", label)
        if not self.in_label and label in self.frame.columns:
            self.terms.as_numbers.add(name.id)
        return name

    def _function(self, name: str, value: Any) -> ast.Name:
        self.terms.names[CALLED + name] = value
        return ast.Name(CALLED + name, ast.Load())

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        return self._inside("in_label", node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return _call("_caret", node.left, node.right) if isinstance(node.op, ast.BitXor) else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        base = node.value.id if isinstance(node.value, ast.Name) else ""
        if (dotted := ast.unparse(node)) in self.labels and not hasattr(pd.Series, node.attr):
            return self._column(self.labels[dotted])
        if dotted in self.labels and base not in self.labels and base not in self.scope:
            return self._column(self.labels[dotted])
        if isinstance(module := self.scope.get(base), ModuleType) and hasattr(module, node.attr):
            if node.attr in _ACROSS_ROWS:
                self.terms.crossing[self.label] = node.attr
            return ast.Attribute(self._function(base, module), node.attr, ast.Load())
        self._inside("in_label", node)
        if node.attr in _ACROSS_ROWS:
            self._note_shift(node)
            if "groupby" not in self.label:
                self.terms.crossing[self.label] = node.attr
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name) or node.func.id in self.local:
            return self.generic_visit(node)
        name, is_lag = node.func.id, self._is_lag(node)
        function = None if is_lag else self._look_up(name, as_function=True)
        if function is patsy.builtins.Q and node.args:
            label = self._constant(node.args[0])
            return (
                self._column(label)
                if label in self.labels
                else self.visit_Name(ast.Name(str(label), ast.Load()))
            )
        if function is patsy.builtins.C:
            self._note_reference(node)
        if (
            self.in_lag
            and _is_coded_by_patsy(function)
            and name not in ("center", "standardize", "scale")
        ):
            raise ValueError(f"In {self.label}, put the lag inside, as in {name}(lag(x)).")
        outermost, node.func = is_lag and not self.in_lag, ast.Constant(None)
        if is_lag:
            node.args[1:] = [
                ast.Constant(np.asarray(self._constant(a)).item()) for a in node.args[1:]
            ]
            self._inside("in_lag", node)
        elif function is patsy.builtins.C:
            self._inside("in_label", node)
        else:
            self.generic_visit(node)
        node.func = self._function(name, function)
        if not outermost:
            return node
        self._note_shift(node)
        return _stand_in(self.terms.lags, "lag", self._part(node))

    def _note_shift(self, node: ast.AST) -> None:
        self.terms.shifted.setdefault(self.label, []).append(self.terms.columns_of(names_in(node)))

    def _note_reference(self, call: ast.Call) -> None:
        for node in ast.walk(call):
            if isinstance(node, ast.Call) and ast.unparse(node.func) == "Treatment":
                for argument in [*node.args, *(keyword.value for keyword in node.keywords)]:
                    if not names_in(argument) & self.labels.keys():
                        level = self._constant(argument)
                        self.terms.references += [
                            f"{self.label}[{level}{end}]" for end in ("", ".0")
                        ]

    def _inside(self, flag: str, node: ast.AST) -> ast.AST:
        before = getattr(self, flag)
        setattr(self, flag, True)
        rewritten = self.generic_visit(node)
        setattr(self, flag, before)
        return rewritten

    def _lift(self, node: Any, is_data: bool = False) -> Any:
        """Replace each largest expression that patsy need not code by a stand-in name."""
        if not any(map(self._is_coded, ast.walk(node))):
            reads_data = is_data or self.terms.columns_of(names_in(node))
            if (
                isinstance(node, ast.expr)
                and reads_data
                and not names_in(node) & self.local - _bound(node)
            ):
                return _stand_in(self.terms.parts, "part", self._part(node))
        for name, value in ast.iter_fields(node):
            if isinstance(value, list):
                first = name == "args" and self._is_coded(node)
                lifted = [
                    self._lift(v, first and at == 0) if isinstance(v, ast.AST) else v
                    for at, v in enumerate(value)
                ]
                setattr(node, name, lifted)
            elif isinstance(value, ast.AST):
                setattr(node, name, self._lift(value))
        return node

    def _is_coded(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Call) and _is_coded_by_patsy(
            self.terms.names.get(ast.unparse(node.func))
        )

    def _part(self, node: ast.AST) -> Part:
        return Part(ast.unparse(node), self.label, frozenset(names_in(node)))


def _is_coded_by_patsy(function: Any) -> bool:
    return function is patsy.builtins.C or hasattr(function, "__patsy_stateful_transform__")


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
