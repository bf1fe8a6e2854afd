"""The designs: first the paper's, then those that stress the default."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.stats import rankdata

from ..linalg.grids import Array
from ..linalg.projection import demean
from . import ingredients
from .ingredients import Latent, Shape, autoregressive


@dataclass(frozen=True)
class Parts:
    """g, the errors ε, the regressors, and their part η that α and γ do not explain."""

    latent: Latent
    errors: Array
    regressors: list[Array]
    innovations: list[Array]


def _one_regressor(latent: Latent, errors: Array, eta: Array) -> Parts:
    return Parts(latent, errors, [latent.g_x + eta], [eta])


def _with_noise(rng: Generator, latent: Latent, rho: float = 0.0) -> Parts:
    return _one_regressor(latent, *(autoregressive(rng, latent.g.shape, rho) for _ in range(2)))


def _bump(rng: Generator, shape: Shape) -> Latent:
    return ingredients.radial(rng, shape, 1, 0.5)


def main(rng: Generator, shape: Shape, theta: float = 0.5) -> Parts:
    """The paper's Table 1: a bump of width `theta`, with dependent, heteroskedastic noise."""
    latent = ingredients.radial(rng, shape, 1, theta)
    return _one_regressor(latent, *ingredients.dependent(rng, shape))


def radial(rng: Generator, shape: Shape, dimension: int = 2, theta: float | None = None) -> Parts:
    """The paper's Tables 2 and 3: a sum of bumps; `theta` is 1 from three dimensions, else 1/2."""
    theta = theta or (1.0 if dimension > 2 else 0.5)
    return _with_noise(rng, ingredients.radial(rng, shape, dimension, theta))


def simple(rng: Generator, shape: Shape, dimension: int = 1, variance: float | None = 1.0) -> Parts:
    """The paper's Tables 4 to 6, which a `variance` of 1 for g and g_X reproduces."""
    return _with_noise(rng, ingredients.simple(rng, shape, dimension, variance))


def random_effects(rng: Generator, shape: Shape, variance: float = 100.0) -> Parts:
    """The paper's Table 7: the simple design, with additive effects of this variance in X."""
    latent = ingredients.simple(rng, shape, 1, 1.0)
    effects = rng.standard_normal((shape[0], 1)) + rng.standard_normal(shape[1])
    return _with_noise(rng, replace(latent, g_x=latent.g_x + np.sqrt(variance) * effects))


def additive(rng: Generator, shape: Shape, rho: float = 0.0) -> Parts:
    """Plain additive effects, where two-way fixed effects are right."""
    return _with_noise(rng, ingredients.factors(rng, shape, 0), rho)


def factor(rng: Generator, shape: Shape, rank: int = 2, rho: float = 0.0) -> Parts:
    """An exact factor model, where interactive fixed effects are right."""
    return _with_noise(rng, ingredients.factors(rng, shape, rank), rho)


def bump(rng: Generator, shape: Shape, rho: float = 0.0) -> Parts:
    """The main g, with AR(`rho`) noise in the outcome and in the regressor."""
    return _with_noise(rng, _bump(rng, shape), rho)


def large_effects(rng: Generator, shape: Shape) -> Parts:
    """The main g, beneath additive effects of standard deviation 30."""
    latent = _bump(rng, shape)
    effects = rng.standard_normal((shape[0], 1)) + rng.standard_normal(shape[1])
    return _with_noise(rng, replace(latent, g=latent.g + 30 * effects))


def step(rng: Generator, shape: Shape) -> Parts:
    """A g that jumps where α passes γ, against the method's assumption that g is smooth."""
    entity, time = (rng.uniform(-1, 1, (size, 1)) for size in shape)
    g = 2.0 * (entity > time.T)
    return _with_noise(rng, Latent(entity, time, g, g))


def heavy_tails(rng: Generator, shape: Shape, df: float = 3.0) -> Parts:
    """The main g, with Student t noise of variance 1."""
    latent = _bump(rng, shape)
    return _one_regressor(latent, *rng.standard_t(df, (2, *shape)) * np.sqrt(1 - 2 / df))


def heteroskedastic(rng: Generator, shape: Shape) -> Parts:
    """The main g, with noise whose scale is log-normal by entity and by period."""
    latent = _bump(rng, shape)
    scale = np.exp(0.4 * rng.standard_normal((shape[0], 1)) + 0.2 * rng.standard_normal(shape[1]))
    scale /= np.sqrt(np.mean(scale**2))
    return _one_regressor(latent, *rng.standard_normal((2, *shape)) * scale)


def three_regressors(rng: Generator, shape: Shape) -> Parts:
    """The main g, with three regressors whose noise has correlation 1/2."""
    latent = _bump(rng, shape)
    etas = list((rng.standard_normal((3, *shape)) + rng.standard_normal(shape)) / np.sqrt(2))
    means = [latent.g_x, latent.g / 2, 3 * latent.entity * latent.time.T]
    regressors = [mean + eta for mean, eta in zip(means, etas, strict=True)]
    return Parts(latent, rng.standard_normal(shape), regressors, etas)


def own_structure(rng: Generator, shape: Shape) -> Parts:
    """The main g, with a regressor that also has latent structure unrelated to the outcome's."""
    latent = _bump(rng, shape)
    own = demean(_bump(rng, shape).g)
    return _one_regressor(latent, rng.standard_normal(shape), own + rng.standard_normal(shape))


def staggered(rng: Generator, shape: Shape, rho: float = 0.3) -> Parts:
    """A treatment dummy whose start depends on α, beside a g whose γ drifts with time."""
    entity = rng.uniform(-1, 1, (shape[0], 1))
    time = np.linspace(-0.7, 0.7, shape[1])[:, None] + rng.uniform(-0.3, 0.3, (shape[1], 1))
    g = ingredients.rescaled(np.exp(-4 * (entity - time.T) ** 2), 4)

    def treated(noise: Array) -> Array:
        start = 0.1 + 1.2 * rankdata(entity[:, 0] + noise) / shape[0]
        return (np.arange(shape[1]) >= start[:, None] * shape[1]).astype(float)

    dummy = treated(rng.standard_normal(shape[0]))
    expected = np.mean([treated(rng.standard_normal(shape[0])) for _ in range(50)], axis=0)
    latent = Latent(entity, time, g, expected)
    return Parts(latent, autoregressive(rng, shape, rho), [dummy], [dummy - expected])


def waves(rng: Generator, shape: Shape) -> Parts:
    """A ridge-like g in two dimensions that is not a sum over them, with normal effects."""
    entity, time = (rng.standard_normal((size, 2)) for size in shape)
    index = entity @ time.T / 2
    grids = np.sin(index) + np.tanh(entity[:, :1] * time[:, 1]), np.tanh(index)
    return _with_noise(rng, Latent(entity, time, *(ingredients.rescaled(g, 2) for g in grids)))


def groups(rng: Generator, shape: Shape, count: int = 6) -> Parts:
    """Grouped effects: `count` kinds of entity, each with a path of its own."""
    kinds = rng.integers(count, size=shape[0])
    paths, other = rng.standard_normal((2, count, shape[1]))
    latent = Latent(np.eye(count)[kinds], paths.T, paths[kinds], (paths + other)[kinds])
    return _with_noise(rng, latent)
