"""Every design of the scorecard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import real_panels as real
from numpy.random import Generator
from paper_values import TABLES
from real_panels import as_draw
from scipy.signal import lfilter

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import Draw, simulate


@dataclass(frozen=True)
class Design:
    """`kind` says what the default does there: "sound" (it covers, and seldom warns), "covers"
    (it may warn), "hard" (it covers or warns), "few" (it covers, with too few treated to judge the
    width) or "open" (no remedy is known).
    """

    name: str
    kind: str
    draw: Callable[..., Draw]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.draw(random_state=0).data.index.levshape

    @property
    def label(self) -> list[str]:
        return [self.name, "{}×{}".format(*self.shape)]


def default(draw: Draw, fit: dict[str, Any] | None = None, **options: Any) -> Any:
    """Fit the default, clustered by state where the design has states."""
    clusters = {"clusters": "state"} if "state" in draw.data else {}
    return twf.twoway(draw.formula, draw.data, **options).fit(**clusters | (fit or {}))


def _seeded(function: Callable[..., Draw], arguments: tuple[Any, ...], random_state: Any) -> Draw:
    return function(np.random.default_rng(random_state), *arguments)


def own(function: Callable[..., Draw], *arguments: Any) -> Callable[..., Draw]:
    return partial(_seeded, function, arguments)


def autoregressive(rng: Generator, shape: tuple[int, int], rho: float) -> np.ndarray:
    shocks = rng.standard_normal((shape[0], shape[1] + 60)) * np.sqrt(1 - rho**2)
    return lfilter([1.0], [1.0, -rho], shocks, axis=1)[:, 60:]


def radial(rng: Generator, shape: tuple[int, int], dimension: int = 1) -> list[np.ndarray]:
    """Return the paper's g and g_X, and two grids of white noise."""
    draw = simulate("radial", *shape, random_state=rng, dimension=dimension, theta=0.5)
    x, noise = (frame["x"].to_numpy().reshape(shape) for frame in (draw.data, draw.noise))
    return [draw.heterogeneity.to_numpy(), x - noise, *rng.standard_normal((2, *shape))]


def weak_factors(rng: Generator, strength: float, count: int, shape: tuple[int, int]) -> Draw:
    """Factors that are strong in the regressors, of which there are as many, and weak in Y."""
    factors = rng.standard_normal((count, shape[0], 1)) * rng.standard_normal((count, 1, shape[1]))
    y = strength * factors.sum(axis=0) + rng.standard_normal(shape)
    return as_draw(y, *(factors.cumsum(axis=0)[::-1] + rng.standard_normal(factors.shape)))


def scaled(rng: Generator, in_y: float, x_noise: float, dimension: int) -> Draw:
    g, g_x, errors, eta = radial(rng, (100, 50), dimension)
    return as_draw(in_y * g + errors, g_x + x_noise * eta)


def share_times_shock(rng: Generator) -> Draw:
    """X has rank one; its shares and shocks are noisy measures of α and γ."""
    alpha, gamma = rng.uniform(-1, 1, (100, 1)), rng.uniform(-1, 1, 50)
    shares, shocks = (side + 0.3 * rng.standard_normal(side.shape) for side in (alpha, gamma))
    g = 3 * np.exp(-4 * (alpha - gamma) ** 2)
    return as_draw(g + rng.standard_normal(g.shape), shares * shocks)


def regional(rng: Generator, strength: float) -> Draw:
    """X is the same within each of twelve regions, and has a factor that is weak in Y."""
    factor, region = rng.standard_normal((12, 1)) * rng.standard_normal(40), np.arange(120) % 12
    y = strength * factor[region] + rng.standard_normal((120, 40))
    return as_draw(y, (factor + rng.standard_normal(factor.shape))[region])


def random_walks(rng: Generator) -> Draw:
    g, g_x, errors, eta = radial(rng, (100, 50))
    return as_draw(g + 0.4 * errors.cumsum(axis=1), g_x + 0.4 * eta.cumsum(axis=1))


def restless_periods(rng: Generator) -> Draw:
    """The scale of both noises is log-normal by period."""
    g, g_x, errors, eta = radial(rng, (1500, 20))
    scale = np.exp(0.4 * rng.standard_normal(20))
    return as_draw(g + scale * errors, g_x + scale * eta)


def faint_factors(rng: Generator) -> Draw:
    """Two factors that are weaker than the leading directions of the AR(0.5) noise."""
    g = 0.25 * rng.standard_normal((1200, 2)) @ rng.standard_normal((2, 30))
    return as_draw(*(g + autoregressive(rng, g.shape, 0.5) for _ in range(2)))


def state_shocks(rng: Generator) -> Draw:
    g, g_x, errors, eta = radial(rng, (300, 30))
    state = np.arange(300) % 50
    shocks = [autoregressive(rng, (50, 30), 0.6)[state] for _ in range(2)]
    return as_draw(g + shocks[0] + errors, g_x + shocks[1] + 0.3 * eta, state=state[:, None])


def varying_slopes(rng: Generator) -> Draw:
    g, g_x, errors, _ = radial(rng, (100, 50))
    x = g_x + autoregressive(rng, g.shape, 0.5)
    return as_draw(rng.normal(0, 0.5, (100, 1)) * x + g + errors, x)


def feedback(rng: Generator) -> Draw:
    g, g_x, errors, eta = radial(rng, (100, 40))
    return as_draw(g + errors, g_x + eta + 0.5 * np.roll(errors, 1, axis=1))


def slow_response(rng: Generator) -> Draw:
    """The long-run effect is 1, of which half comes at once."""
    g, g_x, errors, eta = radial(rng, (100, 40))
    return as_draw(lfilter([0.5], [1, -0.5], g_x + eta) + g + errors, g_x + eta, truth=1.0)


def thinned(rng: Generator, design: str, share: float) -> Draw:
    draw = simulate(design, random_state=rng)
    return replace(draw, data=draw.data[rng.random(len(draw.data)) < share])


def spells(rng: Generator, design: str) -> Draw:
    """Each of 1,000 entities is seen for 5 to 15 of the 50 periods."""
    draw, length = simulate(design, 1000, 50, random_state=rng), rng.integers(5, 16, 1000)
    first, (entity, period) = rng.integers(0, 51 - length), draw.data.index.codes
    return replace(
        draw, data=draw.data[(period >= first[entity]) & (period < (first + length)[entity])]
    )


def built_in(
    name: str, design: str, shape: tuple[int, int] = (100, 100), kind: str = "sound", **options: Any
) -> Design:
    return Design(name, kind, partial(simulate, design, *shape, **options))


_PAPER = [(table.name, table.design, table.settings) for table in TABLES.values()]
_PAPER.insert(1, ("main, θ = 1/8", "main", {"theta": 1 / 8}))
PAPER = [
    built_in(name, design, (n, n), **settings)
    for name, design, settings in _PAPER
    for n in (50, 100, 200)
]
SIMULATED = [
    built_in("additive effects", "additive"),
    built_in("additive effects, AR(0.5)", "additive", (400, 30), rho=0.5),
    built_in("large additive effects", "large-effects"),
    built_in("two factors", "factor"),
    built_in("five factors, AR(0.4)", "factor", (150, 70), rank=5, rho=0.4),
    built_in("AR(0.7) noise", "bump", rho=0.7),
    built_in("AR(0.5) noise", "bump", (400, 30), rho=0.5),
    built_in("AR(0.9) noise", "bump", (60, 120), rho=0.9),
    built_in("long", "bump", (30, 400)),
    built_in("short", "bump", (300, 10)),
    built_in("t(3) noise", "heavy-tails"),
    built_in("unequal variances", "heteroskedastic"),
    built_in("three regressors", "three-regressors"),
    built_in("X has own structure", "own-structure"),
    built_in("waves", "waves"),
    built_in("groups", "groups"),
    built_in("ten groups", "groups", count=10),
    built_in("staggered dummy", "staggered", kind="covers"),
]
WEAK = [
    *(
        Design(f"weak factor, {k}", "sound", own(weak_factors, k, 1, (100, 50)))
        for k in (0.05, 0.1, 0.2)
    ),
    Design("two weak factors and regressors", "sound", own(weak_factors, 0.15, 2, (60, 60))),
]
STRESSED = [
    *WEAK,
    Design("g faint in Y", "sound", own(scaled, 0.1, 1.0, 1)),
    Design("random walks", "sound", own(random_walks)),
    built_in("two factors, AR(0.5)", "factor", (1200, 30), rho=0.5),
    built_in("AR(0.8) noise", "bump", (1200, 30), rho=0.8),
    Design("variances unequal over time", "sound", own(restless_periods)),
    Design("state shocks, by state", "sound", own(state_shocks)),
    Design("slopes that vary", "sound", own(varying_slopes)),
    Design("X by region", "sound", own(regional, 0.0)),
    Design("half the noise in X", "sound", own(scaled, 1.0, 0.5, 2)),
    Design("little noise in X", "hard", own(scaled, 1.0, 0.2, 2)),
    Design("no noise in X", "hard", own(scaled, 1.0, 0.0, 1)),
    Design("a share times a shock", "hard", own(share_times_shock)),
    Design("rough g, five dimensions", "hard", own(scaled, 1.0, 1.0, 5)),
    Design("feedback from Y to X", "hard", own(feedback)),
    Design("slow response", "hard", own(slow_response)),
    Design("rough g, three dimensions", "open", own(scaled, 1.0, 1.0, 3)),
    Design("faint factors, AR(0.5)", "open", own(faint_factors)),
    *(Design(f"X by region, weak factor, {k}", "open", own(regional, k)) for k in (0.1, 0.2)),
    built_in("a jump in g", "step", kind="open"),
]
PLACEBOS = [
    *(
        Design(f"{name}: {text}", "covers", own(placebo, name))
        for name in ("gdp", "cigarettes", "unemployment")
        for text, placebo in (("AR(0.9) regressor", real.persistent), ("law", real.law))
    ),
    *(
        Design(f"{name}: shuffled regressor", "covers", own(real.other_entities, name))
        for name in ("gdp", "cigarettes")
    ),
    *(
        Design(f"cigarettes: {count} treated", "few", own(real.few_treated, "cigarettes", count))
        for count in (1, 3)
    ),
    Design("violent crime: event dummies", "covers", own(real.event_dummies, "violent crime")),
    Design("cigarettes: growing effect", "hard", own(real.growing_effect, "cigarettes")),
]
HOLES = [
    *(
        built_in(f"{name}, {holes}", design, holes=holes, **options)
        for name, design, options in [
            ("main", "main", {}),
            ("radial, d = 2", "radial", {}),
        ]
        for holes in ("random", "late-entry", "latent")
    ),
]
SPARSE = [
    *(
        Design(f"{name}, 30% observed", "open", own(thinned, name, 0.3))
        for name in ("additive", "main", "radial")
    ),
    *(Design(f"{name}, spells", "open", own(spells, name)) for name in ("factor", "main")),
]
