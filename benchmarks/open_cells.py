"""Other readings of the paper, for the cells that stay open. Writes docs/reproduction.md."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import experiment, markdown, options, publish
from paper_estimators import moment, size
from paper_values import TABLES

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import AdditiveSmoother, EigenfunctionProxy, KernelSmoother
from statsmodels_twoway.factors.rank import root_count
from statsmodels_twoway.proxies import Distances, PanelArrays, Proxies
from statsmodels_twoway.proxies.pseudo_distance import pseudo_distance
from statsmodels_twoway.simulation import Draw

SIZES = 100, 200


def raw_double_factor(draw: Draw) -> Any:
    """Four factors each of Y and X, with no means removed: not invariant to a shift of either."""
    grids = [draw.data[name].unstack().to_numpy() for name in ("y", "x")]
    parts = [np.linalg.svd(grid) for grid in grids]
    left = np.linalg.qr(np.hstack([part.U[:, :4] for part in parts])).Q
    right = np.linalg.qr(np.hstack([part.Vh[:4].T for part in parts])).Q
    grids = [grid - left @ (left.T @ grid) for grid in grids]
    y, x = ((grid - grid @ right @ right.T).ravel() for grid in grids)
    return sm.OLS(y, pd.DataFrame({"x": x})).fit()


def double_factor_with_r1(draw: Draw) -> Any:
    rank = root_count(size(draw), 3)
    proxy = EigenfunctionProxy(rank, rank, "joint")
    return twf.twoway(draw.formula, draw.data, preset="double-factor", proxy=proxy).fit()


def appendix(**tuning: Any) -> dict[str, Any]:
    return {"preset": "paper-appendix", "smoother": AdditiveSmoother(**tuning)}


def wide_start(draw: Draw) -> Any:
    start = KernelSmoother(3 * (25 / size(draw)) ** 0.5)
    return twf.twoway(draw.formula, draw.data, **appendix(start=start)).fit()


class UnscaledDistance:
    """The pseudo-distance as printed, on standardised variables."""

    def fit(self, data: PanelArrays, params: Any) -> Proxies:
        grids = [(grid - grid.mean()) / grid.std() for grid in data.values]
        sides = [grids, [grid.T for grid in grids]]
        return Proxies(*(Distances(np.hypot(*map(pseudo_distance, side))) for side in sides))


def unscaled_pseudo(draw: Draw) -> Any:
    smoother = KernelSmoother((25 / size(draw)) ** 0.25)
    return twf.twoway(draw.formula, draw.data, proxy=UnscaledDistance(), smoother=smoother).fit()


READINGS = [
    (1, "D. Factor", "Four factors each, no means removed", raw_double_factor, {}),
    (1, "D. Factor", "R₁ factors each", double_factor_with_r1, {}),
    (
        1,
        "WW",
        "Start from estimated multi-index weights",
        {"preset": "paper", "smoother": AdditiveSmoother(start="multi-index")},
        {},
    ),
    (1, "WW", "Two sweeps", {"preset": "paper", "smoother": AdditiveSmoother(sweeps=2)}, {}),
    (3, "WW", "Start from estimated multi-index weights", appendix(start="multi-index"), {}),
    (2, "WW", "Start from a product kernel at 3h", wide_start, {}),
    (3, "WW", "Start from a product kernel at 3h", wide_start, {}),
    (3, "WW", "No start", appendix(), {}),
    (3, "WW", "Two sweeps", appendix(start="factors", sweeps=2), {}),
    (3, "WW", "Two refreshes", {"preset": "paper-appendix", "refresh": 2}, {}),
    (6, "WW", "Smoother split", {"preset": "paper-appendix", "split": "smoother"}, {}),
    (
        2,
        "Pseudo",
        "Unscaled, standardised variables",
        unscaled_pseudo,
        {},
    ),
    (7, "Moment", "Random effects of variance 1", moment, {"variance": 1.0}),
]


def main() -> None:
    args = options(__doc__)
    run, rows = experiment(args), []
    for number, column, reading, estimator, settings in READINGS:
        table, cells = TABLES[number], []
        for n in SIZES:
            chosen = table.settings | settings | {"n_entities": n}
            own = run((number, n), table.design, {reading: estimator}, 50, **chosen).iloc[0]
            paper = table.bias[column][table.sizes.index(n)]
            cells.append(f"{own.bias:.3f} ± {own.bias_mcse:.3f} ({paper:.3f})")
        rows.append([f"{number}, {column}", reading, *cells])
    text = markdown(["Table, column", "Reading", *(f"n = {n}" for n in SIZES)], rows, 2)
    publish("reproduction.md", "readings", text, write=not args.draws)


if __name__ == "__main__":
    main()
