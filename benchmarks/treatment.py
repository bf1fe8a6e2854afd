"""Treatment effects beside synthetic DID and others. Writes docs/scorecard.md and docs/speed.md."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import UNSEEN_SEED, markdown, options, publish
from joblib import Memory, Parallel, delayed, parallel_config
from numpy.random import Generator
from policy_designs import ADOPTION, BLOCKS, OTHERS, Panel
from real_panels import as_draw
from speed import seconds

import statsmodels_twoway.formula.api as twf

DRAWS, SDID_DRAWS, SLOW_DRAWS = 200, 200, 30
TROP_ROWS = ["simulated unemployment", "state product, 10 treated", "road deaths, 10 treated"]


def as_frame(panel: Panel) -> pd.DataFrame:
    return as_draw(panel[0], law=panel[1].astype(int)).data


def ours(panel: Panel, rng: Generator, **settings: Any) -> list[float]:
    """Add effects that grow and vary; return the error, coverage, and the pre-trend rejection."""
    y, treated = panel
    effects = np.nanstd(y) * rng.uniform(0, 0.2, (len(y), 1)) * treated.cumsum(axis=1)
    fit = twf.treatment_effects(
        "y ~ 1", as_frame((y + effects, treated)), treatment="law", **settings
    ).fit()
    truth, (low, high) = effects[treated].mean(), fit.conf_int().loc["ATT"]
    return [fit.params["ATT"] - truth, low <= truth <= high, fit.pretrend_test().pvalue < 0.05]


def synthetic_did(panel: Panel, rng: Generator) -> float:
    from diff_diff import SyntheticDiD

    data = as_frame(panel).reset_index()
    data["ever"] = panel[1].any(axis=1)[data["entity"]].astype(int)
    late = np.flatnonzero(panel[1].any(axis=0)).tolist()
    return (
        SyntheticDiD(variance_method="jackknife").fit(data, "y", "ever", "entity", "time", late).att
    )


def trop(panel: Panel, rng: Generator) -> float:
    """Fit the global form without its low-rank term, which takes a minute for each setting."""
    from diff_diff import TROP

    spread = np.nanstd(panel[0] - panel[0].mean(axis=0) - panel[0].mean(axis=1, keepdims=True))
    data = as_frame((panel[0] / spread, panel[1])).reset_index()
    model = TROP("global", [0.1, 0.5, 1.5], [0, 1], [np.inf], n_bootstrap=2, seed=0)
    return spread * model.fit(data, "y", "law", "entity", "time").att


def fect(method: str, panel: Panel, rng: Generator) -> float:
    import pyfector

    settings = {
        "method": method,
        "r": (0, 5),
        "k": 3,
        "nlambda": 5,
        "tol": 1e-4,
        "n_jobs": 1,
        "seed": 0,
    }
    return pyfector.fect(
        as_frame(panel).reset_index(), "y", "law", ("entity", "time"), **settings
    ).att_avg


def pretrend_power(slope: float, panel: Panel, rng: Generator) -> bool:
    """Let the treated drift from five periods before adoption, by a share of a typical change."""
    y, treated = panel
    change = np.diff(y - y.mean(axis=0), axis=1).std()
    drift = np.maximum(np.arange(y.shape[1]) - treated.any(axis=0).argmax() + 6, 0) * slope * change
    data = as_frame((y + np.outer(treated.any(axis=1), drift), treated))
    return twf.treatment_effects("y ~ 1", data, treatment="law").fit().pretrend_test().pvalue < 0.05


def _one(design: Callable[[Generator], Panel], estimator: Callable[..., Any], seed: Any) -> Any:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    return estimator(design(rng), rng)


def _many(key: Any, design: Any, estimator: Any, draws: int, jobs: int) -> np.ndarray:
    seeds = np.random.SeedSequence(UNSEEN_SEED).spawn(draws)
    with parallel_config("loky", inner_max_num_threads=1):
        return np.array(
            Parallel(jobs)(delayed(_one)(design, estimator, seed) for seed in seeds), float
        )


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def accuracy_table(run: Callable[..., np.ndarray]) -> str:
    rows, ratios = [], []
    for name, design in (BLOCKS | OTHERS).items():
        errors, covers, rejects = run(name, design, ours, DRAWS).T
        ratio = ""
        if name in BLOCKS:
            theirs = run((name, "sdid"), design, synthetic_did, SDID_DRAWS)
            ratios.append(rmse(errors[: len(theirs)]) / rmse(theirs))
            ratio = f"{ratios[-1]:.2f}"
        rows.append(
            [name, f"{rmse(errors):.4f}", ratio, f"{covers.mean():.3f}", f"{rejects.mean():.3f}"]
        )
    mean = np.exp(np.log(ratios[:-1]).mean())  # the last is the paper's g
    rows.append(["Geometric mean, without the paper's g", "", f"{mean:.2f}", "", ""])
    return markdown(
        ["Design", "RMSE", "RMSE / synthetic DID's", "Coverage", "Pre-trend test rejects"], rows
    )


def trop_table(run: Callable[..., np.ndarray]) -> str:
    rows = []
    for name in TROP_ROWS:
        theirs = run((name, "trop"), BLOCKS[name], trop, SLOW_DRAWS)
        own = run((name, "beside trop"), BLOCKS[name], ours, SLOW_DRAWS)[:, 0]
        rows.append(
            [name, f"{rmse(own):.4f}", f"{rmse(theirs):.4f}", f"{rmse(own) / rmse(theirs):.2f}"]
        )
    return markdown(["Design", "Default's RMSE", "TROP's RMSE", "Ratio"], rows)


def selection_table(run: Callable[..., np.ndarray]) -> str:
    name, design = list(BLOCKS.items())[-1]
    errors = {
        "Default": run(name, design, ours, 500)[:, 0],
        "Synthetic DID": run((name, "sdid"), design, synthetic_did, SDID_DRAWS),
        "Matrix completion": run((name, "mc"), design, partial(fect, "mc"), SLOW_DRAWS),
        "Interactive fixed effects": run((name, "ife"), design, partial(fect, "ife"), SLOW_DRAWS),
    }
    rows = [
        [key, str(len(e)), f"{e.mean():.3f} ± {e.std() / len(e) ** 0.5:.3f}", f"{rmse(e):.3f}"]
        for key, e in errors.items()
    ]
    return markdown(["Estimator", "Draws", "Bias", "RMSE"], rows)


def power_table(run: Callable[..., np.ndarray]) -> str:
    slopes = (0.25, 0.5, 1.0)

    def power(name: str, slope: float) -> float:
        return run((name, slope), BLOCKS[name], partial(pretrend_power, slope), 100).mean()

    rows = [
        [name, *(f"{power(name, slope):.2f}" for slope in slopes)]
        for name in ("violent crime, 10 treated", "cigarettes, 1 treated")
    ]
    return markdown(["Drift per period", *map(str, slopes)], rows)


def adoption_table(run: Callable[..., np.ndarray]) -> str:
    rows = []
    for name, design in ADOPTION.items():
        errors, covers, _ = run(name, design, ours, DRAWS).T
        additive = partial(ours, heterogeneity="additive")
        ratio = rmse(errors) / rmse(run((name, "additive"), design, additive, DRAWS)[:, 0])
        rows.append([name, f"{errors.mean():.3f}", f"{ratio:.2f}", f"{covers.mean():.3f}"])
    return markdown(["Design", "Bias", "RMSE / additive imputation's", "Coverage"], rows)


def bounds_cover(magnitude: float, panel: Panel, rng: Generator) -> list[bool]:
    """Say whether the usual interval, and the honest one, hold a true effect of zero.

    The treated drift by a typical change in each of the three periods before adoption, and by
    `magnitude` times that in each period after it: the most that the bound allows.
    """
    y, treated = panel
    since = np.arange(y.shape[1]) - treated.any(axis=0).argmax()
    steps = np.where(since >= 0, magnitude, 1.0 * (since >= -3))
    drift = np.diff(y - y.mean(axis=0), axis=1).std() * steps.cumsum()
    data = as_frame((y + np.outer(treated.any(axis=1), drift), treated))
    fit = twf.treatment_effects("y ~ 1", data, treatment="law").fit()
    intervals = fit.conf_int().iloc[0], fit.honest_bounds(magnitude).iloc[0]
    return [low <= 0 <= high for low, high in intervals]


def bounds_table(run: Callable[..., np.ndarray]) -> str:
    rows, designs = [], ADOPTION | BLOCKS
    for name in ("levels differ", "violent crime, 10 treated"):
        shares = (
            run((name, "bounds", m), designs[name], partial(bounds_cover, m), 300).mean(axis=0)
            for m in (0.5, 1.0, 2.0)
        )
        rows.append([name, *("{:.2f}/{:.2f}".format(*pair) for pair in shares)])
    return markdown(["Design", "M = 0.5", "M = 1", "M = 2"], rows)


def staggered_panel(n_entities: int, n_periods: int, n_cohorts: int) -> pd.DataFrame:
    """Two factors, with three entities in ten never treated."""
    rng = np.random.default_rng(UNSEEN_SEED)
    starts = n_periods - 1 - rng.integers(n_cohorts, size=(n_entities, 1))
    treated = (np.arange(n_periods) >= starts) & (rng.random((n_entities, 1)) > 0.3)
    factors = rng.normal(size=(n_entities, 2)) @ rng.normal(size=(2, n_periods))
    return as_frame((factors + rng.normal(size=factors.shape), treated))


def speed_table(run: Callable[..., np.ndarray]) -> str:
    import pyfixest

    def fit(data: pd.DataFrame) -> Any:
        return twf.treatment_effects("y ~ 1", data, treatment="law").fit()

    warnings.simplefilter("ignore")
    rows = []
    for shape in ((500, 20, 5), (3000, 30, 25), (30_000, 30, 25)):
        data = staggered_panel(*shape)
        stages = "y", "~ 0 | entity + time", "~ law", "law", "entity"
        tasks = [partial(fit, data), partial(pyfixest.did2s, data.reset_index(), *stages)]
        times = seconds(*tasks[: 1 + (shape[0] <= 3000)])
        texts = [f"{time:.2f}" for time in times] + ["not run"] * (2 - len(times))
        rows.append(["{:,} × {:,}".format(*shape), str(shape[2]), *texts])
    return markdown(["N × T", "Cohorts", "Default, s", "`did2s`, s"], rows)


def main() -> None:
    args = options(__doc__)
    many = Memory(args.cache, verbose=0).cache(_many, ignore=["design", "estimator", "jobs"])

    def run(key: Any, design: Any, estimator: Any, draws: int) -> np.ndarray:
        return many(key, design, estimator, args.draws or draws, args.jobs)

    tables = {
        "accuracy": accuracy_table,
        "trop": trop_table,
        "selection": selection_table,
        "power": power_table,
        "adoption": adoption_table,
        "bounds": bounds_table,
        "policy-speed": speed_table,
    }
    for name in args.tables or tables:
        publish(
            "speed.md" if name == "policy-speed" else "scorecard.md",
            name,
            tables[name](run),
            write=not args.draws,
        )


if __name__ == "__main__":
    main()
