"""Short and seasonal panels, skewed outcomes, counts, and survey rows. Writes docs/scorecard.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import UNSEEN_SEED, markdown, publish_tables
from designs import autoregressive, own
from numpy.random import Generator
from real_panels import as_draw

from statsmodels_twoway.simulation import Draw

Shape = tuple[int, int]
DRAWS = 200


def heterogeneity(rng: Generator, shape: Shape, kind: str) -> np.ndarray:
    """Return a g with a variance of about one; additive effects need not be drawn."""
    alpha, gamma = rng.uniform(-1, 1, (shape[0], 1)), rng.uniform(-1, 1, shape[1])
    kinds = {"one factor": 3 * alpha * gamma, "curved": 3 * np.exp(-4 * (alpha - gamma) ** 2) - 1}
    return kinds.get(kind, np.zeros(shape))


def short(rng: Generator, shape: Shape, kind: str) -> Draw:
    g = 2 * heterogeneity(rng, shape, kind)
    return as_draw(*(g + autoregressive(rng, shape, 0.3) for _ in range(2)))


def monthly(rng: Generator, size: float) -> Draw:
    """Each entity has a seasonal pattern of this size, in Y and in X."""
    pattern = size * rng.standard_normal((80, 12))[:, np.arange(72) % 12]
    draw = as_draw(*(pattern + rng.standard_normal((2, 80, 72))))
    months = draw.data.index.set_levels(pd.period_range("2010-01", periods=72, freq="M"), level=1)
    return replace(draw, data=draw.data.set_axis(months))


def counts(
    rng: Generator,
    shape: Shape,
    kind: str = "curved",
    mean: float = 5,
    spread: bool = False,
    sizes: float = 0.6,
) -> Draw:
    """The log mean is 0.3 X + g/2 plus an entity's size; `spread` makes it negative binomial."""
    g, size = heterogeneity(rng, shape, kind) / 2, sizes * rng.standard_normal((shape[0], 1))
    x = g + size / 2 + 0.5 * autoregressive(rng, shape, 0.3)
    means = mean * np.exp(0.3 * x + g + size) * (rng.gamma(2, 0.5, shape) if spread else 1)
    return as_draw(rng.poisson(means), x, truth=0.3)


def events(rng: Generator, risk: float, kind: str) -> Draw:
    """X₁ = 1 triples the risk of an event, and X₂ does nothing. Y is scaled so that β₁ = 1."""
    g = np.exp(0.4 * heterogeneity(rng, (150, 40), kind))
    x = 1.0 * (rng.random(g.shape) < 0.25 * g)
    y = rng.random(g.shape) < risk * (g + 2 * x)
    return as_draw(y / (2 * risk), x, g + rng.standard_normal(g.shape), truth=1.0)


def losses(rng: Generator, kind: str) -> Draw:
    """Seven cells in ten are zero. The others are lognormal, and larger where X is."""
    g = np.exp(0.4 * heterogeneity(rng, (150, 40), kind))
    x = g + rng.exponential(size=g.shape)
    noise = (rng.random(g.shape) < 0.3) * rng.lognormal(-0.5, 1, g.shape) / 0.3
    return as_draw((g + x) * noise, x, truth=1.0)


def uneven(rng: Generator, kind: str, loud: str) -> Draw:
    """The noise of Y and of X is louder in three periods, or differs by entity, or both."""
    shape = 120, 30
    sizes = np.ones(shape)
    if loud != "entities":
        sizes[:, 18:21] *= 4
    if loud != "periods":
        sizes *= np.exp(0.7 * rng.standard_normal((shape[0], 1)))
    g = 2 * heterogeneity(rng, shape, kind)
    x = g + sizes * rng.standard_normal(shape)
    return as_draw(x + g + sizes * (rng.gamma(4, 0.5, shape) - 2), x, truth=1.0)


def survey(rng: Generator, fewest: int, most: int, personal: bool) -> Draw:
    """A cell's rows share a shock. X belongs to the cell, or varies by person too."""
    cells = short(rng, (40, 20), "curved")
    sizes = np.exp(rng.uniform(np.log(fewest), np.log(most + 1), 800)).astype(int)
    rows = cells.data.iloc[np.repeat(np.arange(800), sizes)]
    noise = rng.standard_normal((2, len(rows)))
    return replace(
        cells, data=rows.assign(y=rows.y + 3 * noise[0], x1=rows.x1 + personal * noise[1])
    )


EVERYDAY = {
    "additive, 50×7": own(short, (50, 7), "additive"),
    "additive, 14×20": own(short, (14, 20), "additive"),
    "one factor, 500×4": own(short, (500, 4), "one factor"),
    "one factor, 50×7": own(short, (50, 7), "one factor"),
    "curved, 500×6": own(short, (500, 6), "curved"),
    "curved, 14×40": own(short, (14, 40), "curved"),
    "monthly, no seasons": own(monthly, 0.0),
    "monthly, faint seasons": own(monthly, 0.15),
    "monthly, clear seasons": own(monthly, 0.5),
}
SKEWED = {
    **{
        f"risk of {risk:.0%}, {kind}": own(events, risk, kind)
        for risk in (0.01, 0.1)
        for kind in ("additive", "curved")
    },
    **{f"mostly zero, {kind}": own(losses, kind) for kind in ("additive", "curved")},
}
UNEVEN = {
    f"loud {loud}, {kind}": own(uneven, kind, loud)
    for loud in ("periods", "entities", "periods and entities")
    for kind in ("additive", "curved")
}
COUNTS = {
    "additive, 100×50": own(counts, (100, 50), "additive"),
    "curved, 100×50": own(counts, (100, 50)),
    "curved, mean 0.4": own(counts, (100, 50), "curved", 0.4),
    "curved, very unequal sizes": own(counts, (300, 25), "curved", 2, False, 2.0),
    "one factor, overdispersed": own(counts, (100, 50), "one factor", 10, True),
    "curved, overdispersed, 400×12": own(counts, (400, 12), "curved", 5, True),
    "curved, overdispersed, 400×6": own(counts, (400, 6), "curved", 5, True),
}
SURVEYS = {
    f"{fewest} to {most} rows, X by {'person' if personal else 'cell'}": own(
        survey, fewest, most, personal
    )
    for fewest, most in ((1, 3), (1, 500), (100, 500))
    for personal in (False, True)
}


def table_of(cases: dict[str, Any], options: dict[str, Any], run: Callable[..., Any]) -> str:
    rows, estimators = [], {"Default": options, "Additive": options | {"smoother": "average"}}
    for name, draw in cases.items():
        results = run((name, options), draw, estimators, DRAWS)
        ours, plain = (results.loc[key].iloc[0] for key in estimators)
        if ours.n_failed:
            raise SystemExit(f"The default failed on some draws of {name}.")
        shares = ours.rmse / plain.rmse, ours.coverage, ours.mean_se / ours.sd, ours.warned
        rows.append([name, f"{ours.bias:.3f}", *(f"{share:.2f}" for share in shares)])
    return markdown(["Design", "Bias", "Relative RMSE", "Coverage", "SE / SD", "Warns"], rows)


TABLES = {
    "everyday": partial(table_of, EVERYDAY, {}),
    "skewed": partial(table_of, SKEWED, {}),
    "uneven": partial(table_of, UNEVEN, {}),
    "counts": partial(table_of, COUNTS, {"family": "poisson"}),
    "surveys": partial(table_of, SURVEYS, {"repeated": True}),
}

if __name__ == "__main__":
    publish_tables(__doc__, "scorecard.md", TABLES, UNSEEN_SEED)
