"""Rejection rates of joint tests, of the specification test and between random halves, at 5%."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import UNSEEN_SEED, markdown, options, publish
from designs import autoregressive
from joblib import Parallel, delayed, parallel_config
from real_panels import as_draw, load
from scipy import stats

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import TwoWayWarning
from statsmodels_twoway.simulation import simulate

SPECIFICATION = [
    ("twfe", "true", "additive effects", "additive", 50, {}),
    ("twfe", "true", "additive effects, AR(0.5) noise", "additive", 100, {"rho": 0.5}),
    ("twfe", "false", "simple, d = 1", "simple", 50, {}),
    ("twfe", "false", "main", "main", 50, {}),
    ("ife", "true", "two factors", "factor", 50, {}),
    ("ife", "true", "two factors, AR(0.5) noise", "factor", 100, {"rho": 0.5}),
    ("ife", "false", "main", "main", 100, {}),
]


HALVED = {
    "pwt": "np.log(rgdpna) ~ np.log(rnna) + np.log(emp)",
    "pwt, growth": "diff(np.log(rgdpna)) ~ diff(np.log(rnna)) + diff(np.log(emp))",
    "cigarettes": "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)",
    "states": "np.log(gsp) ~ np.log(pcap) + np.log(pc) + np.log(emp) + unemp",
    "guns": "np.log(violent) ~ law + np.log(prisoners)",
    "seat belts": "np.log(fatalities) ~ np.log(income) + age",
    "gasoline": "lgaspcar ~ lincomep + lrpmg + lcarpcap",
    "parity": "ls ~ ld",
}
MODELS = {"Default": twf.twoway, "IFE": twf.interactive_fe, "CCE": twf.cce}
Rate = Callable[..., np.ndarray]


def joint(shape: tuple[int, int], rho: float, seed: Any) -> list[bool]:
    """Test that the first three, and all ten, of ten irrelevant regressors have no effect."""
    rng = np.random.default_rng(seed)
    # CCE needs loadings whose mean is not zero.
    factor = rng.normal(1, 1, (shape[0], 1)) * rng.standard_normal(shape[1])
    draw = as_draw(*(factor + autoregressive(rng, shape, rho) for _ in range(11)))
    fits = [model(draw.formula, draw.data).fit() for model in MODELS.values()]
    return [fit.wald_test(np.eye(10)[:count]).pvalue < 0.05 for fit in fits for count in (3, 10)]


def specification(against: str, design: str, n: int, settings: dict[str, Any], seed: Any) -> bool:
    draw = simulate(design, n, random_state=seed, **settings)
    return twf.twoway(draw.formula, draw.data).fit().specification_test(against).pvalue < 0.05


def halves_differ(name: str, seed: Any) -> np.ndarray:
    """Fit on two random halves of the entities, and compare each coefficient."""
    data = load(name.partition(",")[0])
    entities = data.index.codes[0]
    first = np.random.default_rng(seed).permutation(entities.max() + 1)[entities] % 2 == 0
    one, other = (twf.twoway(HALVED[name], data[half]).fit() for half in (first, ~first))
    critical = stats.t.isf(0.025, one.df_resid_inference + other.df_resid_inference)
    return np.abs(one.params - other.params).to_numpy() > critical * np.hypot(one.bse, other.bse)


def quietly(task: Callable[[Any], Any], seed: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TwoWayWarning)
        return task(seed)


def joint_table(rate: Rate) -> str:
    rows = []
    for shape, rho in (((40, 30), 0.0), ((100, 50), 0.0), ((100, 50), 0.5)):
        rates = rate(partial(joint, shape, rho), 1000).reshape(-1, 2)
        rows.append(
            ["{} × {}".format(*shape), f"{rho:g}", *("{:.1%} / {:.1%}".format(*r) for r in rates)]
        )
    return markdown(["N × T", "AR(1) noise", *MODELS], rows)


def specification_table(rate: Rate) -> str:
    rows = [
        [
            against,
            null,
            name,
            f"{n} × {n}",
            f"{rate(partial(specification, against, design, n, settings), 200):.1%}",
        ]
        for against, null, name, design, n, settings in SPECIFICATION
    ]
    return markdown(["Against", "Null", "Design", "N × T", "Rejects"], rows, 4)


def halves_table(rate: Rate) -> str:
    rows = [
        [
            name,
            f"`{formula}`",
            ", ".join(f"{r:.0%}" for r in rate(partial(halves_differ, name), 200)),
        ]
        for name, formula in HALVED.items()
    ]
    return markdown(["Panel", "Formula", "Halves differ, by coefficient"], rows, 2)


def main() -> None:
    args = options(__doc__)

    def rate(task: Callable[[Any], Any], draws: int) -> np.ndarray:
        seeds = np.random.SeedSequence(UNSEEN_SEED).spawn(args.draws or draws)
        with parallel_config("loky", inner_max_num_threads=1):
            return np.mean(
                Parallel(args.jobs)(delayed(quietly)(task, seed) for seed in seeds), axis=0
            )

    tables = {"joint": joint_table, "specification": specification_table, "halves": halves_table}
    for name in args.tables or tables:
        publish("scorecard.md", name, tables[name](rate), write=not args.draws)


if __name__ == "__main__":
    main()
