"""How far each approximation moves the estimate. Writes docs/speed.md."""

from __future__ import annotations

from functools import partial
from itertools import product
from typing import Any
from unittest.mock import patch

import numpy as np
from common import SEED, markdown, options, publish
from joblib import Parallel, delayed

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import simulate

# The constant that switches each approximation off, and the value that does it.
SWITCHES = {
    "Nyström kernel": ("default.matern.LANDMARKS_PER_DF", 1e6),
    "Krylov SVD": ("factors.svd.EXACT_LIMIT", 1e6),
    "No refresh": ("models.nonparametric.REFRESH_ABOVE", 0.0),
    "Binned and low-rank kernels": ("smoothers.additive.EXACT_LIMIT", 1e6),
    "Iterative fill": ("estimation.holes.FILL_TOLERANCE", 1e-10),
}
CASES = [
    ("Nyström kernel", "main", (600, 600), {}, {}),
    ("Nyström kernel", "radial", (600, 600), {"dimension": 3}, {}),
    ("Nyström kernel", "main", (1000, 50), {}, {}),
    ("Nyström kernel", "radial", (1000, 50), {}, {}),
    ("Krylov SVD", "main", (600, 600), {}, {}),
    ("Krylov SVD", "simple", (500, 500), {"dimension": 6}, {}),
    ("Krylov SVD", "step", (400, 400), {}, {}),
    ("No refresh", "main", (310, 310), {"theta": 1 / 8}, {}),
    ("No refresh", "radial", (1000, 200), {}, {}),
    ("Binned and low-rank kernels", "main", (1200, 50), {}, {"preset": "paper"}),
    ("Iterative fill", "main", (200, 200), {"holes": "late-entry"}, {}),
]
# Each with the number of refreshes that the default gives it.
REFITS = [
    ("main", (50, 30), 1),
    ("radial", (100, 100), 1),
    ("main", (1000, 50), 1),
    ("main", (350, 350), 0),
]


def shift(case: tuple[Any, ...], seed: Any) -> float:
    """Return the distance between the approximate and the exact estimate, in standard errors."""
    name, design, shape, settings, method = case
    draw = simulate(design, *shape, random_state=seed, **settings)
    model = partial(twf.twoway, draw.formula, draw.data, **method)  # a model keeps its spectra
    constant, value = SWITCHES[name]
    with patch(f"statsmodels_twoway.{constant}", value):
        exact = model().fit()
    return abs(model().fit().params["x"] - exact.params["x"]) / exact.bse["x"]


def refit_shift(kind: str, design: str, shape: tuple[int, int], passes: int, seed: Any) -> float:
    """Return the relative change in a resampled error; an explicit `refresh` refits whole."""
    draw = simulate(design, *shape, random_state=seed)
    reps = 200 if kind == "bootstrap" else None
    quick, whole = (
        twf.twoway(draw.formula, draw.data, refresh=refresh).fit(kind, reps=reps).bse["x"]
        for refresh in (None, passes)
    )
    return abs(quick / whole - 1)


def main() -> None:
    args = options(__doc__)
    seeds, rows = np.random.SeedSequence(SEED).spawn(args.draws or 10), []
    tasks = [(partial(shift, case), *case[:3]) for case in CASES]
    tasks += [
        (partial(refit_shift, kind, *case), f"One-step {kind}, its error", *case[:2])
        for kind, case in product(["jackknife", "bootstrap"], REFITS)
    ]
    for task, name, design, shape in tasks:
        shifts = Parallel(args.jobs)(delayed(task)(seed) for seed in seeds)
        label = [name, design, "{} × {}".format(*shape)]
        rows.append([*label, f"{np.mean(shifts):.3f}", f"{np.max(shifts):.3f}"])
    table = markdown(["Approximation", "Design", "N × T", "Mean", "Largest"], rows, 3)
    publish("speed.md", "approximations", table, write=not args.draws)


if __name__ == "__main__":
    main()
