"""Policies with a proportional effect on counts. Writes docs/scorecard.md."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import UNSEEN_SEED, markdown, publish_tables
from designs import own
from numpy.random import Generator
from real_panels import as_draw

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import Draw

DRAWS, SHAPE, EFFECT = 200, (100, 20), 0.3
# The typical count, the number of treated entities, and the spread of the entities' trends.
CASES = {
    "parallel paths": (20, 30, 0.0),
    "small counts": (0.5, 30, 0.0),
    "one treated": (20, 1, 0.0),
    "the treated trend upwards": (20, 30, 0.3),
}


def overdispersed(rng: Generator, mean: float, n_treated: int, spread: float) -> Draw:
    is_treated = np.arange(SHAPE[0])[:, None] < n_treated
    law = is_treated & (np.arange(SHAPE[1]) >= rng.integers(10, 15, is_treated.shape))
    slopes = spread * (rng.standard_normal(is_treated.shape) + is_treated)
    logs = rng.normal(0, 0.7, is_treated.shape) + slopes * np.linspace(-1, 1, SHAPE[1])
    y = rng.poisson(mean * np.exp(logs + EFFECT * law) * rng.gamma(10, 0.1, SHAPE))
    return Draw(as_draw(y, law=law).data, "y ~ 1", pd.Series({"ATT": EFFECT}))


def study(draw: Draw, **options: Any) -> Any:
    options |= {"treatment": "law", "family": "poisson"}
    return twf.treatment_effects(draw.formula, draw.data, **options).fit()


def rates_table(run: Callable[..., Any]) -> str:
    rows, estimators = [], {"Default": study, "Additive": partial(study, heterogeneity="additive")}
    for name, case in CASES.items():
        results = run(name, own(overdispersed, *case), estimators, DRAWS)
        ours, plain = (results.loc[key].iloc[0] for key in estimators)
        shares = ours.rmse / plain.rmse, ours.coverage, plain.coverage
        rows.append([name, f"{ours.bias:.3f}", *(f"{share:.2f}" for share in shares)])
    return markdown(["Design", "Bias", "Relative RMSE", "Coverage", "That of additive"], rows)


if __name__ == "__main__":
    publish_tables(__doc__, "scorecard.md", {"rates": rates_table}, UNSEEN_SEED)
