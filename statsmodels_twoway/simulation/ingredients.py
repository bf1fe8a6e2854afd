"""The functions g and the kinds of noise that the designs are built from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from ..linalg.grids import Array

Shape = tuple[int, int]


@dataclass(frozen=True)
class Latent:
    """Effects of shapes (N, d) and (T, d), and the grids g and g_X that they give."""

    entity: Array
    time: Array
    g: Array
    g_x: Array


def rescaled(grid: Array, variance: float) -> Array:
    return grid * np.sqrt(variance) / grid.std()


def radial(rng: np.random.Generator, shape: Shape, dimension: int, theta: float) -> Latent:
    """The paper's bump g and kinked g_X, summed over dimensions, each of variance 4."""
    entity, time = (rng.uniform(-1, 1, (size, dimension)) for size in shape)
    gaps = [np.abs(entity[:, [at]] - time[:, at]) for at in range(dimension)]
    g = np.sum([np.exp(-((gap / theta) ** 2)) for gap in gaps], axis=0)
    g_x = np.sum([(gap + 1) ** -theta for gap in gaps], axis=0)
    return Latent(entity, time, rescaled(g, 4), rescaled(g_x, 4))


def simple(
    rng: np.random.Generator, shape: Shape, dimension: int, variance: float | None
) -> Latent:
    """The paper's extension of Beyhum and Mugnier's design; `variance` None leaves it unscaled."""
    entity, time = (rng.uniform(0, 1, (size, dimension)) for size in shape)
    products = entity[:, None] * time
    shared = (products + np.sin(products)).sum(axis=2)
    grids = [shared + (entity**2).sum(axis=1)[:, None], shared + (time**2).sum(axis=1)]
    return Latent(entity, time, *(g if variance is None else rescaled(g, variance) for g in grids))


def factors(rng: np.random.Generator, shape: Shape, rank: int) -> Latent:
    """Additive effects and `rank` factors; X loads on them too, with other weights."""
    entity, time = (rng.standard_normal((size, rank + 1)) for size in shape)
    additive = entity[:, :1] + time[:, 0]
    g = additive + entity[:, 1:] @ time[:, 1:].T
    g_x = additive + (entity[:, 1:] * np.linspace(1, 0.5, rank)) @ time[:, 1:].T
    return Latent(entity, time, g, g_x)


def autoregressive(rng: np.random.Generator, shape: Shape, rho: float) -> Array:
    """Stationary AR(1) noise over time, of variance 1."""
    shocks = rng.standard_normal(shape)
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks, axis=1) if rho else shocks


def dependent(rng: np.random.Generator, shape: Shape) -> tuple[Array, Array]:
    """The ε and η of the paper's main design: moving averages both ways, with ε scaled by η."""

    def moving_average(shocks: Array) -> Array:
        neighbours = shocks[1:, :-1] + shocks[:-1, 1:]
        return shocks[1:, 1:] + neighbours / np.sqrt(2) + shocks[:-1, :-1] / 2

    eta = moving_average(rng.standard_normal((shape[0] + 2, shape[1] + 2)))
    eta += 2 * rng.standard_normal(eta.shape)
    errors = moving_average(eta * rng.standard_normal(eta.shape))
    order = rng.permutation(shape[0])  # which entities are neighbours is not observed
    return rescaled(errors, 1)[order], rescaled(eta[1:, 1:], 1)[order]
