"""What the default costs and gains on real regressors. Writes docs/scorecard.md."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import real_panels as real
from common import UNSEEN_SEED, interactive, markdown, publish_tables
from designs import default, own
from numpy.random import Generator

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import Draw

DRAWS = 100
ERRORS = "real", "confounded", "independent"
# For each regressor: its panel, the outcome that lends its residuals, and its expression.
STUDIES = {
    "firm value": ("investment", "inv", "value"),
    "public capital": ("states", "log(gsp)", "log(pcap)"),
    "cigarette price": ("cigarettes", "log(sales)", "log(price / cpi)"),
    "petrol price": ("gasoline", "lgaspcar", "lrpmg"),
    "risk of arrest": ("crime", "lcrmrte", "lprbarr"),
    "beer tax": ("fatalities", "fatal / pop", "beertax"),
    "union member": ("wages", "lwage", "union"),
    "market share": ("air fares", "lfare", "concen"),
    "hourly wage": ("hours worked", "lnhr", "lnwg"),
    "prisoners": ("guns", "log(violent)", "log(prisoners)"),
    "relative prices": ("parity", "ls", "ld"),
    "capital stock": ("pwt", "log(rgdpna)", "log(rnna)"),
}


@cache
def ingredients(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return X, the residuals of two-way fixed effects, and X's largest factor in their size."""
    panel, *expressions = STUDIES[name]
    y, x = (real.load(panel).eval(text).unstack().to_numpy(float) for text in expressions)
    rest, within = (z - z.mean(axis=0) - z.mean(axis=1)[:, None] + z.mean() for z in (y, x))
    rest -= within * np.vdot(within, rest) / np.vdot(within, within)
    left, _, right = np.linalg.svd(within, full_matrices=False)
    return x, rest, np.linalg.norm(rest) * np.outer(left[:, 0], right[0])


def planted(rng: Generator, name: str, errors: str) -> Draw:
    """Y = X + another entity's residuals with a random sign; `errors` may change those."""
    x, rest, factor = ingredients(name)
    noise = rng.permutation(rest) * rng.choice([-1, 1], (len(x), 1))
    kinds = {"real": noise, "confounded": noise + factor}
    kinds["independent"] = rng.permutation(noise.ravel()).reshape(x.shape)
    return real.as_draw(x + kinds[errors], x, truth=1.0)


def fitted(model: Callable[..., Any], draw: Draw) -> Any:
    return model(draw.formula, draw.data).fit()


def first_differences(draw: Draw) -> Any:
    return twf.fixed_effects(draw.formula, draw.data.groupby("entity").diff()).fit()


ESTIMATORS = {
    "Default": default,
    "Fixed effects": partial(fitted, twf.fixed_effects),
    "First differences": first_differences,
    "CCE": partial(fitted, twf.cce),
    "IFE": interactive,
}


def price_table(errors: str, run: Callable[..., Any]) -> str:
    rows, figures = [], []
    for name in STUDIES:
        draw = own(planted, name, errors)
        results = run((name, errors), draw, ESTIMATORS, DRAWS).droplevel("regressor")
        ratios = results["rmse"] / results.loc["Fixed effects", "rmse"]
        figures.append([np.log(ratios), results["coverage"]])
        shape = "{}×{}".format(*ingredients(name)[0].shape)
        left = default(draw(random_state=0)).variation_left.item()
        rows.append([name, shape, f"{left:.1%}", *cells(ratios, results["coverage"])])
    logs, coverage = np.nanmean(figures, axis=0)
    rows.append(["Mean", "", "", *cells(np.exp(logs), coverage)])
    return markdown(["Regressor", "N × T", "Var. left", *ESTIMATORS], rows, 2)


def cells(ratios: Any, coverage: Any) -> list[str]:
    pairs = zip(ratios, coverage, strict=True)
    return ["refused" if np.isnan(ratio) else f"{ratio:.2f}/{share:.2f}" for ratio, share in pairs]


if __name__ == "__main__":
    tables = {f"price-{errors}": partial(price_table, errors) for errors in ERRORS}
    publish_tables(__doc__, "scorecard.md", tables, UNSEEN_SEED)
