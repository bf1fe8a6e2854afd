"""The panel as the numerical layers see it, and the least squares they share."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._blocks import gram_of, inner, pieces, sum_over
from ._parallel import each

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class PanelArrays:
    """The variables of a panel on its entity by period grid.

    Attributes
    ----------
    values : ndarray of shape (1 + K, N, T)
        The outcome, then the regressors. Holes hold a provisional fill, never NaN.
    mask : ndarray of bool of shape (N, T), or None
        True where a cell is observed; None if all are.
    entities, periods : ndarray of int
        Where the rows and columns stand among the model's sorted labels. A sample split
        hands over only some of them.
    instruments : ndarray of shape (L, N, T), or None
        The excluded instruments.
    endogenous : tuple of int
        The positions, among the regressors, of those that the instruments are for.
    outcome_lags : dict
        For the position of each regressor that is a lag of the outcome, that lag.
    gross : ndarray, optional
        `stack` as it was before trends or absorbed effects were removed; for the library's own use.
    """

    values: Array
    mask: Array | None
    entities: Array
    periods: Array
    instruments: Array | None = None
    endogenous: tuple[int, ...] = ()
    outcome_lags: dict[int, int] = field(default_factory=dict)
    gross: Array | None = field(default=None, repr=False)
    # What is known about the regressors and instruments, for later passes and for the smoother.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def of(cls, values: Array, mask: Array | None = None) -> PanelArrays:
        """Wrap a whole panel."""
        return cls(values, mask, np.arange(values.shape[1]), np.arange(values.shape[2]))

    @property
    def y(self) -> Array:
        """The outcome, of shape (N, T)."""
        return self.values[0]

    @property
    def x(self) -> Array:
        """The regressors, of shape (K, N, T)."""
        return self.values[1:]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of entities and periods."""
        return self.y.shape

    @property
    def density(self) -> float:
        """The share of the cells that is observed."""
        return 1.0 if self.mask is None else float(self.mask.mean())

    @cached_property
    def stack(self) -> Array:
        """The outcome, the regressors and then the instruments."""
        if self.instruments is None:
            return self.values
        return np.concatenate([self.values, self.instruments])

    @property
    def predetermined(self) -> list[int]:
        """The positions in `stack` of the variables that are uncorrelated with the error."""
        return [at for at in range(1, len(self.stack)) if at - 1 not in self.endogenous]

    @property
    def strictly_exogenous(self) -> list[int]:
        """Those among them that are uncorrelated with earlier errors too."""
        return [at for at in self.predetermined if at - 1 not in self.outcome_lags]

    def residual(self, params: Array) -> Array:
        """Return Y − Xβ."""
        return residual(self.values, params)

    def with_stack(self, stack: Array) -> PanelArrays:
        """Return the panel with other values for all its variables."""
        count = len(self.values)
        instruments = None if self.instruments is None else stack[count:]
        return replace(self, values=stack[:count], instruments=instruments)

    def with_net_stack(self, net: Array) -> PanelArrays:
        """Return the panel with its variables net of known effects, and these as its `gross`."""
        return replace(self.with_stack(net), gross=self.stack)

    def net_of(self, params: Array | None) -> PanelArrays:
        """Return the panel with Y − Xβ as its outcome."""
        if params is None:
            return self
        net = object.__new__(_Unstacked)
        kept = {key: value for key, value in vars(self).items() if key not in {"values", "stack"}}
        vars(net).update(kept, y=self.residual(params), x=self.x, cache=dict(self.cache))
        return net

    def take(self, positions: Array, axis: int) -> PanelArrays:
        """Keep some entities (axis 0) or some periods (axis 1)."""
        return replace(
            self.with_stack(self.stack.take(positions, axis + 1)),
            mask=None if self.mask is None else self.mask.take(positions, axis),
            gross=None if self.gross is None else self.gross.take(positions, axis + 1),
            entities=self.entities[positions] if axis == 0 else self.entities,
            periods=self.periods[positions] if axis == 1 else self.periods,
        )

    def first_stage(self, gram: Array) -> Array:
        """Return each regressor's projection on the instruments, as a column of coefficients.

        `gram` holds the cross products of `stack`, once heterogeneity has been removed from it.
        """
        coefficients = np.eye(len(gram))[:, 1 : len(self.values)]
        if self.endogenous:
            used = self.predetermined
            fitted = inverse(gram[np.ix_(used, used)]) @ gram[used]
            for position in self.endogenous:
                coefficients[:, position] = 0.0
                coefficients[used, position] = fitted[:, 1 + position]
        return coefficients

    def solve(self, gram: Array) -> Array:
        """Return β by least squares, in two stages if there are instruments."""
        moments = self.first_stage(gram).T @ gram
        return inverse(moments[:, 1 : len(self.values)]) @ moments[:, 0]


class _Unstacked(PanelArrays):
    """A panel given by its `y` and `x`. Stacking copies both, so it waits until it is needed."""

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        return np.concatenate([self.y[None], self.x])

    @cached_property
    def y(self) -> Array:
        return self.values[0]

    @cached_property
    def x(self) -> Array:
        return self.values[1:]


def flatten(stack: Array) -> Array:
    """View a stack of grids as one row per grid."""
    return stack.reshape(len(stack), math.prod(stack.shape[1:]))


def residual(values: Array, params: Array) -> Array:
    """Return the first grid of a stack minus the next ones times `params`."""
    return combine(np.concatenate([[[1.0]], -params[None]], axis=1), values[: 1 + len(params)])[0]


def combine(coefficients: Array, stack: Array) -> Array:
    """Return a grid for each row of coefficients: that combination of the grids of a stack."""
    rows = flatten(stack)
    result = np.empty((len(coefficients), rows.shape[1]))
    each(lambda at: np.matmul(coefficients, rows[:, at], out=result[:, at]), pieces(rows.T.shape))
    return result.reshape(len(result), *stack.shape[1:])


def cross_products(stack: Array, weights: Array | None = None) -> Array:
    """Return the (weighted) inner products between the grids of a stack."""
    rows = flatten(stack)
    if weights is None:
        return gram_of(rows.T)
    cells = weights.ravel()
    return sum_over(lambda at: inner(rows[:, at].T, (rows[:, at] * cells[at]).T), rows.T.shape)


def inverse(gram: Array, tolerance: float = 1e-14) -> Array:
    """Invert a positive semi-definite matrix, or a stack of them, whatever its units."""
    scale = np.sqrt(np.abs(np.diagonal(gram, axis1=-2, axis2=-1)))
    scale = np.where(scale > 0, scale, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(gram / outer)
    values = np.where(values > tolerance * values[..., -1:], values, np.inf)
    return (vectors / values[..., None, :]) @ np.swapaxes(vectors, -1, -2) / outer


def least_squares(stack: Array, weights: Array | None = None) -> Array:
    """Regress the first grid of a stack on the others."""
    return slopes(cross_products(stack, weights))


def slopes(gram: Array) -> Array:
    """Regress the first variable on the others, given the cross products of them all."""
    return inverse(gram[1:, 1:]) @ gram[1:, 0]


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of the span of the columns, which may be dependent."""
    norms = np.linalg.norm(columns, axis=0)
    left, values, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1.0), full_matrices=False)
    return left[:, values > 1e-9]


def with_constant(columns: Array) -> Array:
    """Put a column of ones first."""
    return np.column_stack([np.ones(len(columns)), columns])


def observed(values: Array, mask: Array | None) -> Array:
    """Set the holes to zero."""
    return values if mask is None else values * mask


def period_pairs(steps: Array, lag: int) -> tuple[Array | slice, Array | slice]:
    """Return the periods that have one `lag` steps before them, and those earlier ones."""
    if steps[-1] - steps[0] == len(steps) - 1:
        count = max(len(steps) - lag, 0)
        return slice(len(steps) - count, None), slice(count)
    later = np.flatnonzero(np.isin(steps - lag, steps))
    return later, np.searchsorted(steps, steps[later] - lag)
