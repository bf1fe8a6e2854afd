"""Covariance matrices, ways to compare them, and the distributions of tests.

Each function works in the generalised eigenvectors of a pair of matrices. So if every argument V
becomes AVA′, so does the result.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ..linalg.grids import Array, whitener
from ..tuning import ramp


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


def blended(first: Covariance, second: Covariance, share: float) -> Covariance:
    """Go this `share` of the way from one covariance to another, and likewise in 1/df."""

    def between(start: float | None, end: float | None) -> float:
        return 1 / ((1 - share) / (start or first.df) + share / (end or second.df))

    return replace(
        second,
        matrix=(1 - share) * first.matrix + share * second.matrix,
        df=between(first.df, second.df),
        sampling_df=second.sampling_df and between(first.sampling_df, second.sampling_df),
    )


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

    Even if the two matrices have one expectation, k ratios spread up to (1 + √(k/G))² times their
    mean, with G clusters (Marchenko and Pastur 1967). Keeping each one that is above 1 would add a
    bias that grows with k. So the k ratios under that edge keep only 2/(k + 2) of their distance
    from their mean, and then spread less than a single ratio does. A ratio leaves that group
    gradually as it passes the edge.
    """
    values, directions = ratios(clustered, reference)
    shrunk = values.copy()
    for count in range(2, len(values) + 1):
        mean = values[:count].mean()
        edge = mean * (1 + np.sqrt(count / max(n_clusters - 1, 1))) ** 2
        inside = 1 - ramp(values[count - 1] / (edge or 1.0), 0.9, 1.2)
        pooled = mean + (values[:count] - mean) * 2 / (count + 2)
        shrunk[:count] += inside * (pooled - shrunk[:count])
    return directions * np.maximum(shrunk - 1, 0.0) @ directions.T


def transport(source: Array, target: Array) -> Array:
    """Return the M with M `source` M′ = `target` that only stretches, on the range of `source`."""
    values, directions = ratios(target, source)
    whiten = whitener(source)
    return directions * np.sqrt(values.clip(0)) @ directions.T @ whiten.T @ whiten


def with_blocks(joint: Array, blocks: list[Array]) -> Array:
    """Give a joint covariance these diagonal blocks, and keep its correlations between them."""
    count = len(blocks)
    size = len(blocks[0])
    joint = joint.reshape(count, size, count, size)
    maps = [transport(joint[number, :, number], target) for number, target in enumerate(blocks)]
    return np.einsum("alp,apbq,bmq->albm", maps, joint, maps)


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value of t, or of the normal if `df` is None."""
    return -float(special.ndtri(alpha / 2) if df is None else special.stdtrit(df, alpha / 2))


def critical_f(alpha: float, df_num: float, df_denom: float) -> float:
    """Return the critical value of F."""
    return float(special.fdtri(df_num, df_denom, 1 - alpha))


def two_sided(statistics: Array | float, df: float | None) -> Array:
    """Return the p-values that go with `critical_value`."""
    sizes = np.abs(statistics)
    return 2 * (special.ndtr(-sizes) if df is None else special.stdtr(df, -sizes))


def hotelling_df(count: int, sampling_df: float) -> float:
    """Return the denominator's df at which F has the 5% critical value of Hotelling's T²/count.

    A covariance from few sums has some eigenvalues that are far too small, and a joint test
    seeks them out. Hotelling's distribution allows for that; F with the usual df does not.
    """
    spare = sampling_df - count + 1
    critical = sampling_df / spare * critical_f(0.05, count, spare)
    return float(
        brentq(lambda df: np.log(critical_f(0.05, count, df) / critical), 0.1, 2 * sampling_df)
    )
