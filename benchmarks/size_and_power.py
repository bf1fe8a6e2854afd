"""Rejection rates of the joint Wald test and of the specification test, at 5%."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import UNSEEN_SEED, markdown, options, publish
from joblib import Parallel, delayed, parallel_config

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import TwoWayWarning
from statsmodels_twoway.simulation import Draw, simulate

SPECIFICATION = [
    ("twfe", "true", "additive effects", "additive", 50, {}),
    ("twfe", "true", "additive effects", "additive", 100, {}),
    ("twfe", "true", "additive effects, AR(0.5) noise", "additive", 100, {"rho": 0.5}),
    ("twfe", "false", "simple, d = 1", "simple", 50, {}),
    ("twfe", "false", "main", "main", 50, {}),
    ("ife", "true", "two factors", "factor", 50, {}),
    ("ife", "true", "two factors", "factor", 100, {}),
    ("ife", "true", "two factors, AR(0.5) noise", "factor", 100, {"rho": 0.5}),
    ("ife", "false", "main", "main", 100, {}),
    ("ife", "false", "radial, d = 3", "radial", 100, {"dimension": 3}),
]


def wald(draw: Draw) -> float:
    results = twf.twoway(draw.formula, draw.data).fit()
    return float(results.wald_test(np.eye(3), draw.params.to_numpy()).pvalue)


def specification(draw: Draw, against: str) -> float:
    return twf.twoway(draw.formula, draw.data).fit().specification_test(against).pvalue


def pvalue(test: Callable[[Draw], float], seed: Any, *design: Any, **settings: Any) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TwoWayWarning)
        return test(simulate(*design, random_state=seed, **settings))


def main() -> None:
    args = options(__doc__)
    seeds = np.random.SeedSequence(UNSEEN_SEED).spawn(args.draws or 1000)

    def rate(test: Callable[[Draw], float], *design: Any, **settings: Any) -> str:
        with parallel_config("loky", inner_max_num_threads=1):
            tasks = (delayed(pvalue)(test, seed, *design, **settings) for seed in seeds)
            return f"{np.mean(np.array(Parallel(args.jobs)(tasks)) < 0.05):.1%}"

    rows = [[f"{n} × {n}", rate(wald, "three-regressors", n)] for n in (50, 100, 200)]
    publish("scorecard.md", "wald", markdown(["N × T", "Rejects"], rows), write=not args.draws)
    rows = [
        [
            against,
            null,
            name,
            f"{n} × {n}",
            rate(partial(specification, against=against), design, n, **settings),
        ]
        for against, null, name, design, n, settings in SPECIFICATION
    ]
    table = markdown(["Against", "Null", "Design", "N × T", "Rejects"], rows, 4)
    publish("scorecard.md", "specification", table, write=not args.draws)


if __name__ == "__main__":
    main()
