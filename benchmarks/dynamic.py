"""Short dynamic panels, beside Arellano and Bond's estimator. Writes docs/scorecard.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import designs
import numpy as np
import pandas as pd
from common import UNSEEN_SEED, markdown, publish_tables
from everyday import heterogeneity
from numpy.random import Generator
from real_panels import as_draw

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.report.policy_rivals import RivalFit
from statsmodels_twoway.simulation import Draw

DRAWS, BURN_IN = 200, 20
CASES = [
    ("additive", (500, 7), 0.5),
    ("additive", (100, 12), 0.8),
    ("one factor", (500, 7), 0.5),
    ("one factor", (1000, 11), 0.8),
    ("one factor", (60, 20), 0.5),
    ("curved", (300, 11), 0.5),
    ("curved", (100, 21), 0.5),
]


def with_feedback(rng: Generator, kind: str, shape: tuple[int, int], rho: float) -> Draw:
    """Y = ρ lag(Y) + X + g + ε, with skewed errors of uneven size, to which X responds."""
    whole = shape[0], BURN_IN + shape[1]
    g = heterogeneity(rng, whole, kind) + rng.normal(size=(shape[0], 1))
    errors = (rng.gamma(4, 0.5, whole) - 2) * np.exp(0.3 * rng.normal(size=(shape[0], 1)))
    y, x = g + errors, g / 2 + rng.standard_normal(whole)
    for now in range(1, whole[1]):
        x[:, now] += 0.5 * x[:, now - 1] + 0.3 * errors[:, now - 1]
        y[:, now] += rho * y[:, now - 1] + x[:, now]
    truth = pd.Series({"lag(y)": rho, "x1": 1.0})
    return replace(as_draw(y[:, BURN_IN:], x[:, BURN_IN:]), params=truth)


def ours(draw: Draw) -> Any:
    return twf.dynamic_panel("y ~ lag(y) + x1", draw.data).fit()


def arellano_bond(draw: Draw) -> Any:
    """One-step GMM on forward deviations, with three lags as instruments and clustered errors."""
    y, x = (draw.data[name].unstack().to_numpy() for name in ("y", "x1"))
    stack = np.array([y[:, 1:], y[:, :-1], x[:, 1:]])
    stack -= stack.mean(axis=1, keepdims=True)
    moments = np.zeros((len(y), 2, 3))
    for now in range(stack.shape[2] - 1):
        later = stack[..., now + 1 :]
        ahead = (stack[..., now] - later.mean(axis=2)).T / np.sqrt(1 + 1 / later.shape[2])
        past = np.hstack(stack[1:, :, max(now - 2, 0) : now + 1])
        moments += (past @ np.linalg.lstsq(past, ahead[:, 1:])[0])[..., None] * ahead[:, None]
    bread = np.linalg.inv(moments[..., 1:].sum(axis=0))
    params = pd.Series(bread @ moments[..., 0].sum(axis=0), draw.params.index)
    scores = moments @ np.append(1, -params) @ bread.T
    errors = pd.Series(np.linalg.norm(scores, axis=0), params.index)
    return RivalFit(None, params, errors)


def dynamic_table(run: Callable[..., Any]) -> str:
    rows, estimators = [], {"Dynamic panel": ours, "Arellano-Bond": arellano_bond}
    for case in CASES:
        results = run(case, designs.own(with_feedback, *case), estimators, DRAWS)
        own, theirs = (results.loc[name].iloc[0] for name in estimators)
        cells = [f"{row.bias:.3f} / {row.rmse:.3f} / {row.coverage:.2f}" for row in (own, theirs)]
        label = [case[0], "{} × {}".format(*case[1]), f"{case[2]}"]
        rows.append([*label, *cells, f"{own.n_failed / DRAWS:.2f}"])
    return markdown(["g", "N × T", "ρ", *estimators, "Refused"], rows, 2)


if __name__ == "__main__":
    publish_tables(__doc__, "scorecard.md", {"dynamic": dynamic_table}, UNSEEN_SEED)
