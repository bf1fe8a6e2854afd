"""The paper's two sample splits: a block's weights come from the data outside it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from ..linalg.grids import Array
from .data import PanelArrays, Problem
from .estimate import EffectiveDF
from .orthogonal import (
    Method,
    OrthogonalFit,
    Split,
    find_proxies,
    find_weights,
    fit_orthogonal,
    solve_moment,
)
from .parts import Proxies, Smoother, Weights
from .residuals import Fill, TwoWayResidual

STANDARD_LIMIT = 5000


@dataclass(frozen=True)
class SplitResidual:
    """The weights of the four blocks, as a map from grids to their residuals.

    Attributes
    ----------
    halves : pair of pairs of ndarray
        The positions of the two halves of the entities, and of the periods.
    blocks : dict
        The transformation of each block (entity half, period half).
    standard : bool
        Whether a transformation reads the whole grid, or its own block alone.
    """

    halves: tuple[list[Array], list[Array]]
    blocks: dict[tuple[int, int], TwoWayResidual]
    standard: bool

    def __call__(self, values: Array) -> Array:
        result = np.empty_like(values)
        for (row_half, column_half), transform in self.blocks.items():
            block = np.s_[:, self.halves[0][row_half][:, None], self.halves[1][column_half]]
            if self.standard:
                result[block] = transform(values)[block]
            else:
                result[block] = transform(np.ascontiguousarray(values[block]))
        return result

    def of_product(self, left: Array, right: Array) -> Array:
        """Residualise the grids with these stacks of loadings and of factors."""
        return self(left @ right.swapaxes(1, 2))

    @property
    def sides(self) -> list[Weights]:
        """The weights over entities and over periods, block by block."""
        return [side for block in self.blocks.values() for side in block.sides]

    def on(self, mask: Array | None) -> Fill:
        """As for `TwoWayResidual`; a split panel has no holes."""
        return lambda values: (values, self(values), True)

    def effective_df(self, density: float = 1.0) -> EffectiveDF:
        """Return the degrees of freedom across a whole column, and across a whole row."""
        if self.standard:
            sides = [
                [[self.blocks[own, other].entity for own in (0, 1)] for other in (0, 1)],
                [[self.blocks[other, own].time for own in (0, 1)] for other in (0, 1)],
            ]
            costs = [
                np.mean([_cost_of_sharing(pair, sum(map(len, halves))) for pair in side])
                for side, halves in zip(sides, self.halves, strict=True)
            ]
            return EffectiveDF(float(costs[0]), float(costs[1]))
        blocks = self.blocks.values()
        return EffectiveDF(
            sum(block.entity.trace for block in blocks) / 2,
            sum(block.time.trace for block in blocks) / 2,
        )


def _cost_of_sharing(halves: list[Weights], size: int) -> float:
    """Return the k for which n/(n − k) corrects a variance, when each half predicts the other.

    No point is fitted by itself, but each half's residuals share the other half's noise. With
    G = (I − W)′(I − W), the variance is n tr G² / (tr G)² times what their squares suggest. Each
    half's W is a product UV′, so G = I + AB′ with A = [V, U] and B = [VU′U − U, −V].
    """
    parts = [half for half in halves if isinstance(half, _OutOfSample)]
    left = np.hstack([half.left for half in parts])
    right = np.hstack([half.right for half in parts])
    core = np.hstack([right @ (left.T @ left) - left, -right]).T @ np.hstack([right, left])
    trace = size + np.trace(core)
    return size - float(trace**2 / (size + 2 * np.trace(core) + np.vdot(core, core.T)))


@dataclass
class _OutOfSample(Weights):
    """W = UV′ predicts the target points from the source points, and leaves the source alone."""

    left: Array
    right: Array
    tuning: dict[str, Any] = field(default_factory=dict)

    @property
    def trace(self) -> float:
        return 0.0

    @classmethod
    def of(cls, weights: Weights, target: Array, source: Array) -> _OutOfSample:
        """Choose the values at the targets that the smoother would leave unchanged.

        For ridge, series and group means this is the usual prediction from the source alone. A
        target that the source says nothing about gets the source's mean. If the smoother is AB′,
        the weights are Aₜ(I − Bₜ′Aₜ)⁻¹Bₛ′, with t and s the rows of the two halves.
        """
        size = len(target) + len(source)
        if (root := weights.square_root()) is None:
            first = np.eye(len(target))
            second = weights.apply(np.eye(size))[target].T
        else:
            scale = 1.0 if weights.scale is None else weights.scale[:, None]
            first = (root * scale)[target]
            second = root / scale
        own = np.eye(first.shape[1]) - second[target].T @ first
        slopes = np.linalg.lstsq(own, second[source].T, rcond=1e-9)[0]
        left, right = np.zeros((2, size, first.shape[1] + 1))
        left[target] = np.column_stack([first, 1 - first @ slopes.sum(axis=1)])
        right[source] = np.column_stack([slopes.T, np.full(len(source), 1 / len(source))])
        return cls(left, right)

    def apply(self, values: Array) -> Array:
        return self.left @ (self.right.T @ values)


def halve(shape: tuple[int, int], random_state: int) -> tuple[list[Array], list[Array]]:
    """Halve the entities at random, and the periods into early and late."""
    shuffled = np.random.default_rng(random_state).permutation(shape[0])
    entities = [np.sort(half) for half in np.array_split(shuffled, 2)]
    return entities, np.array_split(np.arange(shape[1]), 2)


def fit_split(problem: Problem, method: Method) -> OrthogonalFit:
    """Solve the orthogonal moment with weights that are learnt outside each block.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    Theorems 2 and 3.
    """
    data = problem.net_of_absorbed
    transform, proxies, converged = learn_split(data, method)
    fit = solve_moment(problem, proxies, transform, data.stack, transform(data.stack))
    return replace(fit, converged=converged)


def learn_split(data: PanelArrays, method: Method) -> tuple[SplitResidual, list[Proxies], bool]:
    """Return the blocks' weights, the proxies of the four training halves, and convergence.

    A block's entity weights are learnt on the other periods, its period weights on the other
    entities, each with a first step and tuning of its own.
    """
    halves = halve(data.shape, method.random_state)
    smoother = method.smoother
    split = method.split
    assert split is not None
    weights: dict[tuple[int, int, int], Weights] = {}
    all_proxies = []
    converged = True
    for axis, held_out in product((0, 1), repeat=2):
        training = data.take(halves[1 - axis][1 - held_out], 1 - axis)
        if method.refresh:
            fit = fit_orthogonal(Problem.of(training), method)
            proxies = fit.proxies[0]
            converged = converged and fit.converged
        else:
            proxies = find_proxies(method.proxy, training, None)
        all_proxies.append(proxies)
        converged = converged and proxies.converged
        sides = _side_weights(smoother, proxies, training, halves[axis], axis, split)
        weights |= {(axis, own, held_out): side for own, side in enumerate(sides)}
    blocks = {
        (row, column): TwoWayResidual(weights[0, row, column], weights[1, column, row])
        for row, column in product((0, 1), repeat=2)
    }
    return SplitResidual(halves, blocks, split == "standard"), all_proxies, converged


def _side_weights(
    smoother: Smoother,
    proxies: Proxies,
    training: PanelArrays,
    halves: list[Array],
    axis: int,
    split: Split,
) -> list[Weights]:
    """Return the weights for each half of one side."""

    def side(proxies: Proxies, data: PanelArrays) -> Weights:
        transform = find_weights(smoother, proxies, data)
        return transform.time if axis else transform.entity

    if split == "smoother":
        return [side(proxies.take(half, axis), training.take(half, axis)) for half in halves]
    whole = side(proxies, training)
    return [_OutOfSample.of(whole, halves[own], halves[1 - own]) for own in (0, 1)]
