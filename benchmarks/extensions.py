"""Resampling, splits, absorbed effects, instruments and lags. Writes docs/scorecard.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import designs
import numpy as np
import pandas as pd
import real_panels as real
from common import UNSEEN_SEED, figures, interactive, markdown, publish_tables
from designs import Design, autoregressive, built_in, default, own, radial
from numpy.random import Generator
from real_panels import as_draw
from scipy.signal import lfilter

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import Draw

Run = Callable[..., pd.DataFrame]
FIGURES = ["Bias", "RMSE", "Coverage", "SE / SD"]
SHAPE = 100, 50
ERRORS = {
    "Default errors": default,
    "Jackknife": partial(default, fit={"cov_type": "jackknife"}),
    "Bootstrap, 49 draws": partial(default, fit={"cov_type": "bootstrap", "reps": 49}),
}


def beside(run: Run, group: list[Design], estimators: dict[str, Any], draws: int) -> str:
    """Tabulate bias / coverage / SE over SD."""
    rows = []
    for design in group:
        results = (
            run(design.label, design.draw, estimators, draws)
            .groupby("estimator", sort=False)
            .head(1)
        )
        if results["n_failed"].any():
            raise SystemExit(f"An estimator failed on some draws of {design.name}.")
        cells = [
            f"{r.bias:.3f}/{r.coverage:.2f}/{r.mean_se / r.sd:.2f}" for r in results.itertuples()
        ]
        rows.append([*design.label, *cells])
    return markdown(["Design", "N × T", *estimators], rows, 2)


def resampling_table(run: Run) -> str:
    group = [
        built_in("main", "main", (50, 30)),
        Design("cigarettes: shuffled regressor", "covers", own(real.other_entities, "cigarettes")),
        Design("cigarettes: law", "covers", own(real.law, "cigarettes")),
    ]
    return beside(run, group, ERRORS, 60)


def populations_table(run: Run) -> str:
    """Both variables are real. The truth is the mean estimate over 400 samples."""
    rows = []
    for panel in ("hours worked", "county murders"):
        for number, pair in enumerate(real.PAIRS[panel]):
            sample = partial(real.some_entities, panel, number)
            truth = run((panel, pair), own(partial(sample, 0.0)), {"Mean": {}}, 400).bias.item()
            row = run((panel, pair), own(partial(sample, truth)), {"Default": {}}, 200).iloc[0]
            cells = [f"{row.coverage:.2f}", f"{row.mean_se / row.sd:.2f}"]
            rows.append([panel, "`{} ~ {}`".format(*pair), *cells])
    return markdown(["Panel", "Regression", *FIGURES[2:]], rows, 2)


def splits_table(run: Run) -> str:
    group = [
        built_in("main", "main"),
        built_in("additive effects", "additive"),
        built_in("two factors", "factor"),
        Design("violent crime: event dummies", "covers", own(real.event_dummies, "violent crime")),
    ]
    estimators = {
        f'`"{split}"`' + ", median of 5" * (count > 1): partial(
            default, split=split, n_splits=count
        )
        for split in ("smoother", "standard")
        for count in (1, 5)
    }
    return beside(run, group, estimators, 60)


def with_known(rng: Generator, kind: str) -> Draw:
    g, g_x, errors, eta = radial(rng, SHAPE)
    region, level = np.arange(SHAPE[0]) // 10, rng.integers(500, size=SHAPE)
    shared = {
        "region": rng.standard_normal((10, SHAPE[1]))[region],
        "level": rng.standard_normal(500)[level],
        "trend": rng.standard_normal((SHAPE[0], 1)) * np.linspace(0, 2, SHAPE[1]) ** 2,
    }[kind]
    return as_draw(g + shared + errors, g_x + shared + eta, region=region[:, None], level=level)


def with_instrument(rng: Generator, strength: float, count: int) -> Draw:
    """The instruments depend on α and γ, so they are valid only given g."""
    g, g_x, errors, eta = radial(rng, SHAPE)
    z = {f"z{number}": g_x + rng.standard_normal(SHAPE) for number in range(count)}
    x = strength * sum(z.values()) + g / 2 + 0.7 * (errors + eta)
    return replace(as_draw(g + errors, x, **z), formula=f"y ~ [x1 ~ {' + '.join(z)}]")


def specifications_table(run: Run) -> str:
    cases = {
        '`absorb="region:time"`': (own(with_known, "region"), {"absorb": "region:time"}),
        "`absorb=` 500 random levels": (own(with_known, "level"), {"absorb": "level"}),
        "`trend=2`": (own(with_known, "trend"), {"trend": 2}),
        "one instrument": (own(with_instrument, 0.5, 1), {}),
        "three instruments": (own(with_instrument, 0.2, 3), {}),
    }
    rows = [
        [name, *figures(run(name, draw, {"Default": options}, 200).iloc[0])]
        for name, (draw, options) in cases.items()
    ]
    return markdown(["Specification", *FIGURES], rows)


def event_dummies(rng: Generator) -> Draw:
    draw = real.event_dummies(rng, "violent crime")
    region, level = draw.data.index.codes[0] % 5, rng.integers(20, size=len(draw.data))
    return replace(draw, data=draw.data.assign(region=region, level=level))


def dummies_table(run: Run) -> str:
    rows = []
    for key, value in [("trend", 1), ("trend", 2), ("absorb", "region:time"), ("absorb", "level")]:
        estimators = {"Default": {key: value}, "TWFE": {key: value, "smoother": "average"}}
        results = run((key, value), own(event_dummies), estimators, 200)
        ours, plain = (results.loc[name].iloc[0] for name in estimators)
        name = f"`{key}={value!r}`".replace("'", '"')
        rows.append([name, *figures(ours), f"{ours.rmse / plain.rmse:.2f}"])
    return markdown(["Specification", *FIGURES, "RMSE / TWFE's"], rows)


def with_lag(rng: Generator, rho: float, kind: str, n_periods: int) -> Draw:
    shape = SHAPE[0], n_periods + 60
    g = {
        "no factor": rng.standard_normal((shape[0], 1)),
        "one factor": rng.normal(1, 1, (shape[0], 1)) * autoregressive(rng, (1, shape[1]), 0.5),
        "the paper's g": radial(rng, shape)[0],
    }[kind]
    y = lfilter([1.0], [1.0, -rho], g + rng.standard_normal(shape), axis=1)[:, 59:]
    return Draw(as_draw(y).data, "y ~ lag(y)", pd.Series({"lag(y)": rho}))


def common_effects(draw: Draw) -> Any:
    return twf.cce(draw.formula, draw.data, mean_lags=3).fit()


def dynamics_table(run: Run) -> str:
    rows, kinds = [], ("no factor", "one factor", "the paper's g")
    for n_periods in (30, 50):
        for rho in (0.3, 0.6, 0.9):
            cells = []
            for kind in kinds:
                draw = own(with_lag, rho, kind, n_periods)
                row = run((kind, rho, n_periods), draw, {"Default": {}}, 100).iloc[0]
                cells.append(f"{row.bias:.3f}/{row.coverage:.2f}/{row.n_failed / 100:.2f}")
            rows.append([str(n_periods), f"{rho:g}", *cells])
    return markdown(["T", "ρ", *(kind.capitalize() for kind in kinds)], rows, 2)


def dynamic_comparators_table(run: Run) -> str:
    estimators = {
        "IFE": partial(interactive, n_factors=1),
        'IFE, `"dynamic"`': partial(interactive, n_factors=1, bias_correction="dynamic"),
        "CCE, `mean_lags=3`": common_effects,
    }
    group = [
        Design(f"one factor, ρ = {rho}", "sound", own(with_lag, rho, "one factor", 50))
        for rho in (0.3, 0.6, 0.9)
    ]
    return beside(run, group, estimators, 200)


def with_outliers(rng: Generator) -> Draw:
    g, g_x, errors, eta = radial(rng, SHAPE)
    return as_draw(
        g + errors + 150 * rng.standard_normal(SHAPE) * (rng.random(SHAPE) < 0.002), g_x + eta
    )


def rank_rule_table(run: Run) -> str:
    group = [
        built_in("two factors", "factor", SHAPE),
        built_in("two factors, AR(0.7)", "factor", SHAPE, rho=0.7),
        Design("random walks", "hard", own(designs.random_walks)),
        Design("ten outliers", "hard", own(with_outliers)),
    ]
    results = (
        run(design.label, design.draw, {"IFE": interactive}, 200).iloc[0] for design in group
    )
    rows = [
        [
            design.name,
            f"{row.bias:.3f}",
            *(f"{share:.2f}" for share in (row.coverage, row.warned, row.silent_misses)),
        ]
        for design, row in zip(group, results, strict=True)
    ]
    return markdown(["Design", "Bias", "Coverage", "Warns", "Silent misses"], rows)


TABLES = {
    "specifications": specifications_table,
    "dummies": dummies_table,
    "dynamics": dynamics_table,
    "dynamic-comparators": dynamic_comparators_table,
    "rank-rule": rank_rule_table,
    "splits": splits_table,
    "resampling": resampling_table,
    "populations": populations_table,
}

if __name__ == "__main__":
    publish_tables(__doc__, "scorecard.md", TABLES, UNSEEN_SEED)
