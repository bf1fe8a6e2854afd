"""How far each approximation moves the estimate. Writes docs/speed.md."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import real_panels as real
from common import SEED, changed, markdown, options, publish
from joblib import Parallel, delayed

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import simulate

_FILL = {"fill_tolerance": 1e-7, "ridge_fill_tolerance": 1e-7}
# The constants that switch each approximation off, and the values that do it.
SWITCHES = {
    # This makes the kernel exact on sides of up to 2,250 points.
    "Nyström kernel": {
        "extra_landmarks": 1500,
        "landmark_budget": 1e9,
    },
    "Krylov SVD": {"exact_svd_limit": 1e6},
    "No refresh": {"refresh_above": 0.0},
    "Binned and low-rank kernels": {"exact_kernel_limit": 1e6},
    "Iterative fill": _FILL,
    'Iterative fill, `preset="paper"`': _FILL,
    "Iterative fill, `trend=1`": _FILL,
    "Search for absorbed effects": {"fill_tolerance": 2e-5, "ridge_fill_tolerance": 2e-5},
}
# The approximation, a design or a real panel, the design's shape and settings, and the method.
CASES = [
    ("Nyström kernel", "main", (600, 600), {}, {}),
    ("Nyström kernel", "radial", (600, 600), {"dimension": 3}, {}),
    ("Nyström kernel", "main", (1000, 50), {}, {}),
    ("Nyström kernel", "radial", (1000, 50), {}, {}),
    ("Nyström kernel", "main", (20_000, 20), {}, {}),
    ("Nyström kernel", "simple", (10_000, 30), {}, {}),
    ("Nyström kernel", "county murders", None, {}, {}),
    ("Nyström kernel", "hours worked", None, {}, {}),
    ("Krylov SVD", "main", (600, 600), {}, {}),
    ("Krylov SVD", "simple", (500, 500), {"dimension": 6}, {}),
    ("Krylov SVD", "step", (400, 400), {}, {}),
    ("No refresh", "main", (310, 310), {"theta": 1 / 8}, {}),
    ("No refresh", "radial", (1000, 200), {}, {}),
    ("Binned and low-rank kernels", "main", (1200, 50), {}, {"preset": "paper"}),
    ("Binned and low-rank kernels", "county murders", None, {}, {"preset": "paper"}),
    ("Iterative fill", "main", (200, 200), {"holes": "late-entry"}, {}),
    ("Iterative fill", "pwt with holes", None, {}, {}),
    ('Iterative fill, `preset="paper"`', "pwt with holes", None, {}, {"preset": "paper"}),
    ("Iterative fill, `trend=1`", "pwt with holes", None, {}, {"trend": 1}),
    ("Search for absorbed effects", "pwt with holes", None, {}, {"absorb": "quintile"}),
]


def both_ways(constants: dict[str, float], method: Any, data: pd.DataFrame, **fit: Any) -> Any:
    """Return the results as they are, and with the constants changed."""
    warnings.simplefilter("ignore")
    data = data.assign(quintile=np.ceil(5 * data["x"].rank(pct=True)))
    model = partial(twf.twoway, "y ~ x", data, **method)
    usual = model().fit(**fit)
    with changed(constants):
        return usual, model().fit(**fit)


def shift(name: str, method: dict[str, Any], data: pd.DataFrame) -> float:
    """Return the distance between the approximate and the exact estimate, in standard errors."""
    usual, exact = both_ways(SWITCHES[name], method, data)
    return abs(usual.params["x"] - exact.params["x"]) / exact.bse["x"]


def samples(source: str, shape: Any, settings: dict[str, Any], draws: int) -> list[pd.DataFrame]:
    if shape is None:
        return real.regressions(source)
    seeds = np.random.SeedSequence(SEED).spawn(draws)
    return [simulate(source, *shape, random_state=seed, **settings).data for seed in seeds]


def main() -> None:
    args = options(__doc__)
    tasks = [(partial(shift, case[0], case[4]), *case[:4]) for case in CASES]

    found: dict[str, list[float]] = {}
    for task, name, source, shape, settings in tasks:
        frames = samples(source, shape, settings, args.draws or 3)
        shifts = Parallel(args.jobs)(delayed(task)(data) for data in frames)
        found.setdefault(name, []).append(max(shifts))
    rows = [[name, str(len(largest)), f"{max(largest):.3f}"] for name, largest in found.items()]
    table = markdown(["Approximation", "Designs and panels", "Largest change"], rows)
    publish("speed.md", "approximations", table, write=not args.draws)


if __name__ == "__main__":
    main()
