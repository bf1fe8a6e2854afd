"""Treatment effects beside synthetic DID and others. Writes docs/treatment.md."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import UNSEEN_SEED, mark, markdown, options, publish
from joblib import Memory, Parallel, delayed, parallel_config
from numpy.random import Generator
from real_panels import as_draw, grids, years_since_law
from scipy.linalg import toeplitz

import statsmodels_twoway.formula.api as twf

DRAWS, SDID_DRAWS, SLOW_DRAWS = 500, 100, 30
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
    alpha, gamma = (
        rng.uniform(-1, 1, n_entities),
        np.linspace(-0.7, 0.7, 50) + rng.uniform(-0.3, 0.3, 50),
    )
    g = np.exp(-4 * (alpha[:, None] - gamma) ** 2)
    chosen = np.argsort(alpha + 0.7 * rng.standard_normal(n_entities))[-count:]
    return 2 * g / g.std() + rng.standard_normal(g.shape), block(g.shape, chosen)


def as_frame(panel: Panel) -> pd.DataFrame:
    return as_draw(panel[0], law=panel[1].astype(int)).data


def ours(panel: Panel, rng: Generator, **settings: Any) -> list[float]:
    """Add effects that grow and vary; return the error, coverage, and the pre-trend rejection."""
    y, treated = panel
    effects = y.std() * rng.uniform(0, 0.2, (len(y), 1)) * treated.cumsum(axis=1)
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


def accuracy_table(run: Callable[..., np.ndarray]) -> str:
    rows, ratios = [], []
    for name, design in (BLOCKS | OTHERS).items():
        errors, covers, rejects = run(name, design, ours, DRAWS if name in BLOCKS else 200).T
        ratio = ""
        if name in BLOCKS:
            theirs = run((name, "sdid"), design, synthetic_did, SDID_DRAWS)
            ratios.append(rmse(errors[: len(theirs)]) / rmse(theirs))
            ratio = mark(ratios[-1], 2, ratios[-1] <= 1.25)
        few = name.endswith((" 1 treated", " 3 treated"))
        coverage = mark(
            covers.mean(), 3, covers.mean() >= 0.9 if few else 0.92 <= covers.mean() <= 0.98
        )
        rows.append(
            [
                name,
                f"{rmse(errors):.4f}",
                ratio,
                coverage,
                mark(rejects.mean(), 3, 0.02 <= rejects.mean() <= 0.08),
            ]
        )
    rows.append(["Geometric mean", "", f"{np.exp(np.log(ratios).mean()):.2f}", "", ""])
    return markdown(
        ["Design", "RMSE", "RMSE / synthetic DID's", "Coverage", "Pre-trend test rejects"], rows
    )


def selection_table(run: Callable[..., np.ndarray]) -> str:
    name, design = list(BLOCKS.items())[-1]
    errors = {
        "Default": run(name, design, ours, DRAWS)[:, 0],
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


def main() -> None:
    args = options(__doc__)
    many = Memory(args.cache, verbose=0).cache(_many, ignore=["design", "estimator", "jobs"])

    def run(key: Any, design: Any, estimator: Any, draws: int) -> np.ndarray:
        return many(key, design, estimator, args.draws or draws, args.jobs)

    tables = {
        "accuracy": accuracy_table,
        "selection": selection_table,
        "power": power_table,
    }
    for name in args.tables or tables:
        publish("treatment.md", name, tables[name](run), write=not args.draws)


if __name__ == "__main__":
    main()
