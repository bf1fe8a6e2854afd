"""Untreated outcomes and the cells that a policy treats, for `treatment.py`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import statsmodels.api as sm
from numpy.random import Generator
from real_panels import grids, years_since_law
from scipy.linalg import toeplitz

Panel = tuple[np.ndarray, np.ndarray]  # the untreated outcome, and the treated cells


def block(shape: tuple[int, ...], entities: np.ndarray) -> np.ndarray:
    """Treat some entities in the last ten periods, or the last quarter if that is less."""
    late = np.arange(shape[1]) >= shape[1] - min(10, shape[1] // 4)
    return np.outer(np.isin(np.arange(shape[0]), entities), late)


@dataclass(frozen=True)
class Calibrated:
    """The design of Arkhangelsky et al. (2021): rank 4, AR(2) noise, and adoption by a logit."""

    common: np.ndarray
    root: np.ndarray
    odds: np.ndarray

    @classmethod
    def of(cls, outcome: np.ndarray, policy: np.ndarray) -> Calibrated:
        scaled = (outcome - outcome.mean()) / outcome.std()
        left, values, right = np.linalg.svd(scaled, full_matrices=False)
        rest = scaled - (common := left[:, :4] * values[:4] @ right[:4])
        past = np.column_stack([rest[:, 1:-1].ravel(), rest[:, :-2].ravel()])
        first, second = np.linalg.lstsq(past, rest[:, 2:].ravel(), rcond=None)[0]
        correlations = [1.0, first / (1 - second)]
        while len(correlations) < outcome.shape[1]:
            correlations.append(first * correlations[-1] + second * correlations[-2])
        cov = toeplitz(correlations)
        cov *= np.linalg.norm(rest.T @ rest / len(rest)) / np.linalg.norm(cov)
        logit = sm.GLM(policy, sm.add_constant(left[:, :4]), sm.families.Binomial()).fit()
        return cls(common, np.linalg.cholesky(cov), logit.fittedvalues)

    def __call__(self, rng: Generator) -> Panel:
        chosen = rng.permutation(np.flatnonzero(rng.random(len(self.odds)) < self.odds))[:10]
        treated = block(
            self.common.shape, chosen if len(chosen) else rng.integers(len(self.odds), size=1)
        )
        return self.common + rng.standard_normal(self.common.shape) @ self.root.T, treated


@cache
def _calibrated(outcome: str) -> Calibrated:
    """The policy is being in the top third of the outcome's real regressor, by its growth."""
    y, x = grids(outcome)
    growth = x[:, -1] - x[:, 0]
    return Calibrated.of(y, 1.0 * (growth > np.quantile(growth, 2 / 3)))


def simulated(outcome: str, rng: Generator) -> Panel:
    return _calibrated(outcome)(rng)


def placebo(outcome: str, count: int, rng: Generator) -> Panel:
    y = grids(outcome)[0]
    return y, block(y.shape, rng.permutation(len(y))[:count])


def staggered(outcome: str, rng: Generator) -> Panel:
    y = grids(outcome)[0]
    return y, years_since_law(rng, y.shape) >= 0


def selected(count: int, rng: Generator, n_entities: int = 100) -> Panel:
    """The paper's g, with a γ that drifts over time and adoption that depends on α."""
    alpha = rng.uniform(-1, 1, n_entities)
    gamma = np.linspace(-0.7, 0.7, 50) + rng.uniform(-0.3, 0.3, 50)
    g = np.exp(-4 * (alpha[:, None] - gamma) ** 2)
    chosen = np.argsort(alpha + 0.7 * rng.standard_normal(n_entities))[-count:]
    return 2 * g / g.std() + rng.standard_normal(g.shape), block(g.shape, chosen)


BLOCKS = {
    **{
        f"simulated {name}": partial(simulated, name)
        for name in ("unemployment", "cigarettes", "violent crime")
    },
    **{
        f"{name}, 10 treated": partial(placebo, name, 10)
        for name in (
            "gdp",
            "unemployment",
            "state product",
            "violent crime",
            "murder",
            "road deaths",
        )
    },
    **{f"cigarettes, {count} treated": partial(placebo, "cigarettes", count) for count in (3, 1)},
    "the paper's g, 20 of 100 treated": partial(selected, 20),
}
OTHERS = {
    "cigarettes, staggered": partial(staggered, "cigarettes"),
    "the paper's g, 200 of 500 treated": partial(selected, 200, n_entities=500),
}


def differing(level: float, slope: float, rng: Generator, stay: int = 14) -> Panel:
    """Forty of 160 entities adopt from period 8 on; they are higher, and may trend more steeply.

    Each of the others is seen for `stay` periods in a row.
    """
    first, time = np.arange(160)[:, None] < 40, np.arange(14)
    shifts = rng.standard_normal((2, 160, 1)) + first
    y = level * shifts[0] + slope * shifts[1] * time + rng.standard_normal((160, 14))
    since = time - rng.integers(2 - stay, 13, (160, 1)) * (stay < 14)
    y[~first & ((since < 0) | (since >= stay))] = np.nan
    return y, first & (time >= 8 + rng.integers(3, size=(160, 1)))


ADOPTION = {
    "levels differ": partial(differing, 2.0, 0.0),
    "trends differ": partial(differing, 2.0, 0.4),
    "controls stay six periods": partial(differing, 2.0, 0.0, stay=6),
}
