"""Linear weights W over one side of a panel, stored in whichever form is cheapest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..linalg.grids import Array, orthonormal, with_constant
from ..linalg.groups import group_sums
from .data import PanelArrays
from .geometry import Proxies


class Operator(Protocol):
    """Weights W over n entities or periods, with rows that sum to one.

    An operator may also have a dict ``tuning``, shown in the summary, and ``symmetric = True``
    if W is symmetric with eigenvalues in [0, 1], which makes unbalanced panels faster.
    """

    @property
    def trace(self) -> float:
        """The trace of W: the effective degrees of freedom."""

    def apply(self, values: Array) -> Array:
        """Return ``W @ values`` for an array of shape (n, m)."""


class Smoother(Protocol):
    """Anything with this method can be passed as ``smoother=``."""

    def fit(self, proxies: Proxies, data: PanelArrays) -> tuple[Operator | Array, Operator | Array]:
        """Return the weights over entities and over periods, as operators or as matrices.

        `data` is there for tuning. Its outcome is Y − Xβ if the proxies come with a β.
        """


class Weights:
    """An operator with everything that the routine asks of one.

    Attributes
    ----------
    nominal_trace : float
        A larger trace, if the paper's "wide" correction is to count one.
    """

    tuning: dict[str, Any]
    symmetric = False
    nominal_trace = 0.0

    @property
    def trace(self) -> float:
        raise NotImplementedError

    def apply(self, values: Array) -> Array:
        raise NotImplementedError

    def trace_when_thinned(self, density: float) -> float:
        """Return the trace when only this share of the points is observed."""
        return self.trace

    def square_root(self) -> Array | None:
        """Return B with W = B B′ and orthogonal columns, if it is at hand."""
        return None

    def squared(self) -> Weights | None:
        """Return V with I − V = (I − W)′ (I − W), if W need not be symmetric and W′ is at hand."""
        return None


class Foreign(Weights):
    """A user's own operator."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.tuning = getattr(operator, "tuning", {})
        self.symmetric = getattr(operator, "symmetric", False)

    @property
    def trace(self) -> float:
        return self.operator.trace

    def apply(self, values: Array) -> Array:
        return self.operator.apply(values)


@dataclass
class Dense(Weights):
    """W as a matrix."""

    matrix: Array
    tuning: dict[str, Any] = field(default_factory=dict)
    nominal_trace: float = 0.0

    @property
    def trace(self) -> float:
        return float(np.trace(self.matrix))

    def apply(self, values: Array) -> Array:
        return _product(self.matrix, values)

    def squared(self) -> Dense:
        return Dense(self.matrix + self.matrix.T - self.matrix.T @ self.matrix)


@dataclass
class Symmetric(Weights):
    """W = B B′, where B has orthogonal columns no longer than 1."""

    root: Array
    tuning: dict[str, Any] = field(default_factory=dict)
    symmetric = True

    @property
    def trace(self) -> float:
        return float(np.vdot(self.root, self.root))

    def trace_when_thinned(self, density: float) -> float:
        """A direction that is partly shrunk is shrunk more when less data supports it."""
        weights = np.einsum("ir,ir->r", self.root, self.root)
        return float((density * weights / (1 - weights + density * weights)).sum())

    def apply(self, values: Array) -> Array:
        return _product(self.root, self.root.T @ values, like=values)

    def square_root(self) -> Array:
        return self.root


@dataclass
class GroupMeans(Weights):
    """W averages within groups, numbered from zero."""

    groups: Array
    symmetric = True

    @property
    def trace(self) -> float:
        return float(self.groups.max() + 1)

    def __post_init__(self) -> None:
        self.tuning = {"groups": int(self.trace)}

    def apply(self, values: Array) -> Array:
        shares = 1 / np.bincount(self.groups)[self.groups]
        return group_sums(values, self.groups, shares)[self.groups]


@dataclass
class Backfit(Weights):
    """I − W = (I − Aₘ Cₘ Bₘ′) ⋯ (I − A₁ C₁ B₁′), for thin A and B, sparse or not, and a small C."""

    steps: Sequence[tuple[Any, Array, Any]]
    tuning: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def trace(self) -> float:
        # With the steps side by side, W = A (I + L)⁻¹ C B′, where L is the part of C B′A that
        # feeds each step from the earlier ones.
        blocks = [
            [core @ _as_array(right.T @ left) for left, _, _ in self.steps]
            for _, core, right in self.steps
        ]
        cross = np.block(blocks)
        order = np.repeat(np.arange(len(self.steps)), [len(step[1]) for step in self.steps])
        feed = np.eye(len(order)) + cross * (order[:, None] > order)
        return float(np.trace(np.linalg.solve(feed, cross)))

    def apply(self, values: Array) -> Array:
        rest = np.array(values, order="C")
        for left, core, right in self.steps:
            rest -= left @ (core @ (right.T @ rest))
        return values - rest

    def squared(self) -> Backfit:
        back = [(right, core.T, left) for left, core, right in reversed(self.steps)]
        return Backfit([*self.steps, *back])


def projection(columns: Array) -> Symmetric:
    """Return the projection on a constant and the columns."""
    return Symmetric(orthonormal(with_constant(columns)))


def as_weights(weights: Operator | Array, size: int) -> Weights:
    """Accept an operator, or wrap a matrix; check that it reproduces constants."""
    if isinstance(weights, np.ndarray):
        if weights.shape != (size, size):
            raise ValueError(
                f"The smoother returned weights of shape {weights.shape}, not {(size, size)}. "
                "Return the entity weights first, then the period weights."
            )
        weights = Dense(weights)
    if not np.abs(weights.apply(np.ones((size, 1))) - 1).max() < 1e-5:
        raise ValueError(
            "The smoother's weights must be finite and sum to one in each row, or additive "
            "effects would stay in the data. Divide each row by its sum."
        )
    return weights if isinstance(weights, Weights) else Foreign(weights)


def _as_array(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _product(left: Array, right: Array, like: Array | None = None) -> Array:
    """Multiply, keeping the memory order of the input, so that a later subtraction is fast."""
    transposed = (right if like is None else like).flags.f_contiguous
    return (right.T @ left.T).T if transposed else left @ right
