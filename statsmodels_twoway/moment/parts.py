"""What a proxy hands to a smoother, and the weights that a smoother hands back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..linalg.dummies import group_sums
from ..linalg.grids import Array, orthonormal, with_constant
from .data import PanelArrays

DENSE_LIMIT = 5000  # the most entities or periods for which an n × n matrix is built


@dataclass(frozen=True)
class Coordinates:
    """A point for each entity, or for each period.

    Parameters
    ----------
    values : array_like of shape (n,) or (n, d)
        The points.
    names : sequence of str, optional
        A name for each column.
    weighted : bool, default False
        Whether the spreads of the columns say how much each matters. If not, every column is
        scaled to unit variance.
    noise : float, optional
        The mean squared length of the error in a point. k-means stops splitting there.
    factors : ndarray of shape (n, R), optional
        The first-step factors on this side, for a smoother that starts by projecting them out.
    """

    values: Array
    names: Sequence[str] | None = None
    weighted: bool = False
    noise: float | None = None
    factors: Array | None = None

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        if values.ndim != 2 or not np.isfinite(values).all():
            raise ValueError("Proxies must be a finite array with one row per entity or period.")
        object.__setattr__(self, "values", values)

    def __len__(self) -> int:
        return len(self.values)

    def standardized(self) -> Array:
        """Return the points centred and unit-free, without their constant columns."""
        means = np.ones(len(self)) @ self.values / len(self)
        centred = self.values - means
        spread = np.sqrt(np.einsum("id,id->d", centred, centred) / len(self))
        varies = spread > 1e-13 * np.abs(means)
        return centred[:, varies] / (spread.max(initial=0.0) if self.weighted else spread[varies])

    def distances(self) -> Array:
        """Return the Euclidean distances between the standardised points."""
        points = self.standardized()
        return cdist(points, points)

    def take(self, positions: Array) -> Coordinates:
        """Keep some of the points."""
        factors = None if self.factors is None else self.factors[positions]
        return replace(self, values=self.values[positions], factors=factors)


@dataclass(frozen=True)
class Distances:
    """A distance between each two entities, or each two periods.

    Parameters
    ----------
    values : array_like of shape (n, n)
        Symmetric, with a zero diagonal, in the units that a bandwidth is to have.
    """

    values: Array

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        square = values.ndim == 2 and values.shape[0] == values.shape[1]
        if not (square and np.isfinite(values).all() and np.allclose(values, values.T)):
            raise ValueError("Distances must be a finite, square and symmetric array.")
        object.__setattr__(self, "values", values)

    def __len__(self) -> int:
        return len(self.values)

    def distances(self) -> Array:
        """Return the distances."""
        return self.values

    def take(self, positions: Array) -> Distances:
        """Keep some of the points."""
        return Distances(self.values[np.ix_(positions, positions)])


Geometry = Coordinates | Distances


@dataclass(frozen=True)
class Proxies:
    """The proxies of both sides of a panel.

    Parameters
    ----------
    entity, time : Coordinates, Distances or array_like
        A plain array is read as coordinates.
    params : ndarray, optional
        The β behind the proxies, if they come from Y − Xβ.
    tuning : dict, optional
        What the proxy chose; shown in the summary.
    converged : bool, default True
        False if the proxy's own iteration did not settle.

    """

    entity: Geometry
    time: Geometry
    params: Array | None = None
    tuning: dict[str, Any] = field(default_factory=dict)
    converged: bool = True

    def __post_init__(self) -> None:
        for side in ("entity", "time"):
            if not isinstance(getattr(self, side), Geometry):
                object.__setattr__(self, side, Coordinates(getattr(self, side)))

    def take(self, positions: Array, axis: int) -> Proxies:
        """Keep some entities (axis 0) or some periods (axis 1)."""
        entity = self.entity if axis else self.entity.take(positions)
        time = self.time.take(positions) if axis else self.time
        return Proxies(entity, time, self.params, self.tuning, self.converged)


def need_coordinates(geometry: Geometry, smoother: str) -> Coordinates:
    """Refuse bare distances for a smoother that works on coordinates."""
    if isinstance(geometry, Distances):
        raise ValueError(
            f"The {smoother} smoother needs coordinates, and this proxy gives only distances. "
            "Distances work with smoother='ridge', 'kernel' or 'pairs'; this smoother works with "
            "proxy='eigenfunction', 'moments' or an ObservedProxy."
        )
    return geometry


class Proxy(Protocol):
    """Anything with this method can be passed as ``proxy=``."""

    def fit(self, data: PanelArrays, params: Array | None) -> Proxies:
        """Return the proxies of the entities and periods of `data`.

        `params` is None on the first pass, and the current estimate of β on a refresh.
        """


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
        scale : ndarray or None
            The size of each point's noise, if W is a regression that is weighted by it.
    """

    tuning: dict[str, Any]
    symmetric = False
    nominal_trace = 0.0
    scale: Array | None = None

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

    def unscaled(self) -> Weights:
        """Return the weights for values that are divided by the `scale`."""
        return self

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
    """W = B B′, where B has orthogonal columns no longer than 1.

    With a `scale` S, W = S B B′ S⁻¹: it is symmetric on values in units of their noise.
    """

    root: Array
    tuning: dict[str, Any] = field(default_factory=dict)
    scale: Array | None = None
    symmetric = True

    @property
    def trace(self) -> float:
        return float(np.vdot(self.root, self.root))

    def trace_when_thinned(self, density: float) -> float:
        """A direction that is partly shrunk is shrunk more when less data supports it."""
        weights = np.einsum("ir,ir->r", self.root, self.root)
        return float((density * weights / (1 - weights + density * weights)).sum())

    def apply(self, values: Array) -> Array:
        scale = 1.0 if self.scale is None else self.scale[:, None]
        return _product(self.root, self.root.T @ (values / scale), like=values) * scale

    def square_root(self) -> Array:
        return self.root

    def unscaled(self) -> Symmetric:
        return replace(self, scale=None)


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


def check_dense(size: int, what: str, limit: int = DENSE_LIMIT) -> None:
    """Refuse a side too long for a method that compares every pair."""
    if size > limit:
        raise ValueError(
            f"{what} compares every pair, so it takes at most {limit:,} entities or periods, "
            f"not {size:,}. The default (proxy='eigenfunction', smoother='ridge') and "
            "smoother='additive' have no such limit."
        )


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
