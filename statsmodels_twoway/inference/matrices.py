"""Covariance matrices, and ways to compare them that no recoding of the regressors changes.

Each function works in the generalised eigenvectors of a pair of matrices. So if every argument V
becomes AVA′, so does the result.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..linalg.grids import Array, whitener


@dataclass(frozen=True)
class Covariance:
    """A covariance matrix, the degrees of freedom of tests based on it, and its name.

    `sampling_df` is the number of independent sums that the matrix is worth, if they are so few
    that joint tests must allow for it. It was `repaired` if it was not positive semi-definite.
    """

    matrix: Array
    df: float
    label: str = ""
    repaired: bool = False
    sampling_df: float | None = None


def ratios(matrix: Array, reference: Array) -> tuple[Array, Array]:
    """Return λ, rising, and D, with `reference` = DD′ and `matrix` = D diag(λ) D′ on its range."""
    whiten = whitener(reference)
    values, vectors = np.linalg.eigh(whiten @ matrix @ whiten.T)
    return values, reference @ whiten.T @ vectors


def mean_ratio(matrix: Array, reference: Array) -> float:
    """Return the mean of the `ratios`; 1 if the reference is zero."""
    whiten = whitener(reference)
    return float(np.vdot(whiten @ matrix, whiten) / len(whiten)) if len(whiten) else 1.0


def excess(matrix: Array, reference: Array) -> Array:
    """Return `matrix` − `reference`, raised to zero in each direction where it is negative."""
    shares, directions = ratios(matrix, matrix + reference)
    return directions * np.maximum(2 * shares - 1, 0.0) @ directions.T


def clear_excess(clustered: Array, reference: Array, n_clusters: int) -> Array:
    """Return the excess of a sum over clusters, without the part that is only sampling noise.

    Even if the two matrices have one expectation, the K ratios spread up to (1 + √(K/G))² times
    their mean, with G clusters (Marchenko and Pastur 1967). Keeping each one that is above 1 would
    add a bias that grows with K. So the k ratios under that edge keep only 2/(k + 2) of their
    distance from their mean, and then spread less than a single ratio does.
    """
    values, directions = ratios(clustered, reference)
    for count in range(len(values), 1, -1):
        mean = values[:count].mean()
        if values[count - 1] <= mean * (1 + np.sqrt(count / max(n_clusters - 1, 1))) ** 2:
            values[:count] = mean + (values[:count] - mean) * 2 / (count + 2)
            break
    return directions * np.maximum(values - 1, 0.0) @ directions.T


def transport(source: Array, target: Array) -> Array:
    """Return the M with M `source` M′ = `target` that only stretches, on the range of `source`."""
    values, directions = ratios(target, source)
    whiten = whitener(source)
    return directions * np.sqrt(values.clip(0)) @ directions.T @ whiten.T @ whiten


def with_blocks(joint: Array, blocks: list[Array]) -> Array:
    """Give a joint covariance these diagonal blocks, and keep its correlations between them."""
    count, size = len(blocks), len(blocks[0])
    joint = joint.reshape(count, size, count, size)
    maps = [transport(joint[number, :, number], target) for number, target in enumerate(blocks)]
    return np.einsum("alp,apbq,bmq->albm", maps, joint, maps)
