"""The default estimator beside four others, on every design. Writes docs/scorecard.md."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import UNSEEN_SEED, experiment, infeasible, interactive, markdown, options, publish
from paper_values import RMSE, TABLES
from placebos import OUTCOMES, placebo, real_outcome

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import ObservedProxy
from statsmodels_twoway.simulation import Draw, simulate

DRAWS, SLOW_DRAWS, RIVAL_DRAWS = 1000, 500, 100
RIVALS = {
    "Paper": {"preset": "paper"},
    "IFE": interactive,
    "TWFE": partial(interactive, n_factors=0),
    "BM": {"preset": "beyhum-mugnier"},
}
OTHERS = [
    ("additive effects", "additive", (100, 100), {}),
    ("two factors", "factor", (100, 100), {}),
    ("AR(0.7) noise", "bump", (100, 100), {"rho": 0.7}),
    ("AR(0.5) noise", "bump", (400, 30), {"rho": 0.5}),
    ("long", "bump", (30, 400), {}),
    ("short", "bump", (300, 10), {}),
    ("t(3) noise", "heavy-tails", (100, 100), {}),
    ("three regressors", "three-regressors", (100, 100), {}),
    ("X has own structure", "own-structure", (100, 100), {}),
    ("staggered dummy", "staggered", (100, 100), {}),
    ("unequal variances", "heteroskedastic", (100, 100), {}),
    ("waves", "waves", (100, 100), {}),
    ("groups", "groups", (100, 100), {}),
    ("ten groups", "groups", (100, 100), {"count": 10}),
    ("large additive effects", "large-effects", (100, 100), {}),
    ("additive effects, AR(0.5)", "additive", (400, 30), {"rho": 0.5}),
    ("AR(0.9) noise", "bump", (60, 120), {"rho": 0.9}),
    ("five factors, AR(0.4)", "factor", (150, 70), {"rank": 5, "rho": 0.4}),
]
HOLED = [
    ("main", "main", {}),
    ("radial, d = 2", "radial", {}),
    ("simple, d = 2", "simple", {"dimension": 2}),
]


def experiments() -> Iterator[tuple[str, tuple[int, int], Any, dict[str, Any], Any]]:
    """Yield each design's name, shape, generator and settings, and its table in the paper."""
    tables = [*TABLES.values()]
    papers = [(table.name, table.design, table.settings, table) for table in tables]
    papers.insert(1, ("main, θ = 1/8", "main", {"theta": 1 / 8}, None))
    for name, design, settings, table in papers:
        for n in (50, 100, 200):
            yield name, (n, n), design, settings | {"n_entities": n}, table
    for name, design, shape, settings in OTHERS:
        yield name, shape, design, settings | {"n_entities": shape[0], "n_periods": shape[1]}, None
    for name in OUTCOMES:
        outcome = real_outcome(name)
        for kind in ("persistent", "law"):
            yield (
                f"placebo: {name}, {kind}",
                outcome.shape,
                partial(placebo, outcome, kind),
                {},
                None,
            )


def mark(value: float, digits: int, met: bool) -> str:
    return f"{value:.{digits}f}" if met else f"**{value:.{digits}f}**"


def target_row(name: str, shape: tuple[int, int], results: pd.DataFrame, table: Any) -> list[str]:
    """Judge the default's first coefficient against the targets; a miss is in bold."""
    own, n = results.loc["Default"].iloc[0], shape[0]
    strict = shape[0] * shape[1] >= 10_000 or name.startswith("placebo")
    covers = 0.92 <= own.coverage <= 0.98 if strict else own.coverage >= 0.90
    in_paper = table is not None and n >= 100
    paper_bias = table.bias["WW"][table.sizes.index(n)] if in_paper else None
    unbiased = not in_paper or abs(own.bias) <= max(paper_bias / 2, 2 * own.bias_mcse)
    precise = not (in_paper and name == "main") or own.rmse <= RMSE["WW"][table.sizes.index(n)]
    ratio = ""
    if "Infeasible" in results.index:
        value = own.rmse / results.loc["Infeasible"].iloc[0].rmse
        ratio = mark(value, 2, n != 200 or value <= 1.25)
    return [
        f"{mark(own.bias, 4, unbiased)} ± {own.bias_mcse:.4f}",
        "" if paper_bias is None else f"{paper_bias:.4f}",
        mark(own.rmse, 4, precise),
        ratio,
        mark(own.coverage, 3, covers),
        mark(own.mean_se / own.sd, 2, abs(own.mean_se / own.sd - 1) <= 0.2),
    ]


def rival_row(results: pd.DataFrame) -> list[str]:
    own = results.loc["Default"].iloc[0]
    cells = []
    for name in RIVALS:
        row = results.loc[name].iloc[0]
        wins = row.rmse < own.rmse
        failed = f" ({row.n_failed:.0f} failed)" if row.n_failed else ""
        ratio = mark(row.rmse / own.rmse, 2, not wins)
        cells.append(f"{row.bias:.3f} / {ratio} / {row.coverage:.2f}{failed}")
    return cells


def holes_table(run: Callable[..., pd.DataFrame]) -> str:
    rows = []
    for name, design, settings in HOLED:
        for holes in ("random", "late-entry", "latent"):
            results = run(
                (name, holes), design, {"Default": {}}, SLOW_DRAWS, holes=holes, **settings
            )
            own = results.iloc[0]
            bias = f"{mark(own.bias, 4, abs(own.bias) < 0.005)} ± {own.bias_mcse:.4f}"
            coverage = mark(own.coverage, 3, own.coverage >= 0.92)
            rows.append(
                [name, holes, bias, f"{own.rmse:.4f}", coverage, f"{own.mean_se / own.sd:.2f}"]
            )
    return markdown(["Design", "Holes", "Bias", "RMSE", "Coverage", "SE / SD"], rows, 2)


def thinned(design: str, share: float, random_state: Any, **settings: Any) -> Draw:
    rng = np.random.default_rng(random_state)
    draw = simulate(design, random_state=rng, **settings)
    return replace(draw, data=draw.data[rng.random(len(draw.data)) < share])


def sparse_table(run: Callable[..., pd.DataFrame]) -> str:
    rows, shares = [], (0.5, 0.3)
    for name, design, settings in [("additive effects", "additive", {}), *HOLED]:
        panels = {share: partial(thinned, design, share, **settings) for share in shares}
        fits = (run((name, share), panels[share], {"Default": {}}, 200).iloc[0] for share in shares)
        rows.append([name, *(f"{own.bias:.3f} / {own.coverage:.2f}" for own in fits)])
    return markdown(["Design", *(f"{share:.0%} observed" for share in shares)], rows)


def large_table(run: Callable[..., pd.DataFrame]) -> str:
    size = {"n_entities": 10_000, "n_periods": 50}
    own = run(("main", "large"), "main", {"Default": {}}, SLOW_DRAWS, **size).iloc[0]
    coverage = mark(own.coverage, 3, 0.92 <= own.coverage <= 0.98)
    bias = f"{own.bias:.4f} ± {own.bias_mcse:.4f}"
    row = ["main", bias, f"{own.rmse:.4f}", coverage, f"{own.mean_se / own.sd:.2f}"]
    return markdown(["Design", "Bias", "RMSE", "Coverage", "SE / SD"], [row])


def told_the_effects(draw: Draw) -> Any:
    proxy = ObservedProxy(draw.entity_effects, draw.time_effects)
    return twf.twoway(draw.formula, draw.data, proxy=proxy).fit()


def jump_table(run: Callable[..., pd.DataFrame]) -> str:
    estimators = {"Default": {}, "Default smoother on the true α and γ": told_the_effects} | RIVALS
    results = run("jump", "step", estimators, RIVAL_DRAWS).droplevel("regressor")
    rows = [[name, f"{row.bias:.3f}", f"{row.coverage:.2f}"] for name, row in results.iterrows()]
    return markdown(["Estimator", "Bias", "Coverage"], rows)


def default_table(run: Callable[..., pd.DataFrame]) -> str:
    rows = []
    for name, shape, design, settings, table in experiments():
        benchmark = {"Infeasible": infeasible} if isinstance(design, str) else {}
        results = run((name, shape), design, {"Default": {}} | benchmark, DRAWS, **settings)
        if results["n_failed"].any():
            raise SystemExit(f"The default failed on some draws of {name}.")
        rows.append([name, "{} × {}".format(*shape), *target_row(name, shape, results, table)])
    header = ["Bias", "Paper's WW bias", "RMSE", "RMSE / infeasible", "Coverage", "SE / SD"]
    return markdown(["Design", "N × T", *header], rows, 2)


def rivals_table(run: Callable[..., pd.DataFrame]) -> str:
    rows = []
    for name, shape, design, settings, _ in experiments():
        results = run((name, shape), design, {"Default": {}} | RIVALS, RIVAL_DRAWS, **settings)
        rows.append([name, "{} × {}".format(*shape), *rival_row(results)])
    return markdown(["Design", "N × T", *RIVALS], rows, 2)


def main() -> None:
    args = options(__doc__)
    tables = [default_table, holes_table, sparse_table, large_table, jump_table, rivals_table]
    for table in tables:
        name = table.__name__.removesuffix("_table")
        publish("scorecard.md", name, table(experiment(args, UNSEEN_SEED)), write=not args.draws)


if __name__ == "__main__":
    main()
