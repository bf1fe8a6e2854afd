"""Responses over time, and first differences beside the default. Writes docs/scorecard.md."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import designs
import numpy as np
import pandas as pd
from common import UNSEEN_SEED, markdown, publish_tables
from everyday import heterogeneity
from numpy.random import Generator
from real_panels import as_draw
from scipy.signal import lfilter
from speed import seconds

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators
from statsmodels_twoway.simulation import Draw

DRAWS, PULSE = 200, np.array([1.0, 0.6, 0.3, 0.1, 0.0])
BESIDE = [
    *("additive effects", "two factors", "AR(0.7) noise", "random walks"),
    *("cigarettes: shuffled regressor", "gdp: shuffled regressor"),
]


def slow(rng: Generator, kind: str, shape: tuple[int, int] = (100, 50)) -> Draw:
    """X is persistent, a control matters too, and the noise is skewed."""
    g = 2 * heterogeneity(rng, shape, kind)
    x, control = g + lfilter([1], [1, -0.6], rng.standard_normal((2, *shape)))
    y = lfilter(PULSE, [1], x) + control + g + rng.exponential(size=shape)
    truth = pd.Series(PULSE, [f"x1[{lag}]" for lag in range(len(PULSE))])
    return replace(as_draw(y, x, control), params=truth)


def response(draw: Draw, horizon: int = len(PULSE) - 1, **options: Any) -> Any:
    options |= {"impulse": "x1", "horizon": horizon}
    return twf.impulse_response(draw.formula, draw.data, **options).fit()


def responses_table(run: Callable[..., Any]) -> str:
    rows, estimators = [], {"Default": response, "Additive": partial(response, smoother="average")}
    for kind in ("additive", "one factor", "curved"):
        results = run(kind, designs.own(slow, kind), estimators, DRAWS)
        ours, plain = (results.loc[key].iloc[: len(PULSE)] for key in estimators)
        ratio = np.sqrt((ours.rmse**2).mean() / (plain.rmse**2).mean())
        shares = ratio, ours.coverage.min(), plain.coverage.min()
        rows.append([kind, f"{ours.bias.abs().max():.3f}", *(f"{share:.2f}" for share in shares)])
    header = ["g", "Largest bias", "Relative RMSE", "Lowest coverage", "That of fixed effects"]
    return markdown(header, rows)


def differences(draw: Draw) -> Any:
    return compare_estimators(draw.formula, draw.data, ["fd"]).results["First differences"]


def differences_table(run: Callable[..., Any]) -> str:
    known = {each.name: each for each in designs.SIMULATED + designs.STRESSED + designs.PLACEBOS}
    rows, estimators = [], {"Default": {}, "FD": differences}
    for name in BESIDE:
        results = run((name, "differences"), known[name].draw, estimators, DRAWS)
        ours, theirs = (results.loc[key].iloc[0] for key in estimators)
        shares = ours.rmse / theirs.rmse, ours.coverage, theirs.coverage
        rows.append([name, *(f"{share:.2f}" for share in shares)])
    return markdown(["Design", "Relative RMSE", "Coverage", "That of first differences"], rows)


def speed_table(run: Callable[..., Any]) -> str:
    import pyfixest

    warnings.simplefilter("ignore")
    draw = slow(np.random.default_rng(UNSEEN_SEED), "curved", (200, 60))
    flat, outcome = draw.data.reset_index(), draw.data["y"].groupby("entity")

    def projections() -> None:
        for horizon in range(11):
            flat["ahead"] = (outcome.shift(-horizon) - outcome.shift()).to_numpy()
            pyfixest.feols("ahead ~ x1 + x2 | entity + time", flat, vcov={"CRV1": "entity"})

    times = seconds(lambda: response(draw, 10).irf("lasting"), projections)
    header = ["Horizon 10 on 200 × 60, s", "Eleven local projections in pyfixest, s"]
    return markdown(header, [[f"{time:.2f}" for time in times]], n_left=0)


TABLES = {
    "responses": responses_table,
    "differences": differences_table,
    "response-speed": speed_table,
}

if __name__ == "__main__":
    publish_tables(__doc__, "scorecard.md", TABLES, UNSEEN_SEED)
