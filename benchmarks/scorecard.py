"""The default on every design, and beside other estimators. Writes docs/scorecard.md."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import designs
import pandas as pd
from common import UNSEEN_SEED, figures, infeasible, interactive, markdown, publish_tables
from designs import Design, default

MOST_DRAWS, DRAWS, SLOW_DRAWS, RIVAL_DRAWS = 400, 200, 100, 50
RIVALS = {
    "Paper": {"preset": "paper"},
    "IFE": interactive,
    "TWFE": partial(interactive, n_factors=0),
}
HEADER = ["Design", "N × T", "Bias", "RMSE", "Coverage", "SE / SD", "Warns"]
Run = Callable[..., pd.DataFrame]


def row_of(design: Design, own: pd.Series) -> list[str]:
    """Return the figures of the first coefficient."""
    if own.n_failed:
        raise SystemExit(f"The default failed on some draws of {design.name}.")
    return [*design.label, *figures(own), f"{own.warned:.2f}"]


def paper_table(run: Run) -> str:
    rows = []
    for design in designs.PAPER:
        if design.name == "main" or design.shape[0] == 100:
            draws = MOST_DRAWS if design.name == "main" else DRAWS
            estimators = {"Default": default, "Infeasible": infeasible}
            results = run(design.label, design.draw, estimators, draws)
            own, best = (results.loc[name].iloc[0] for name in estimators)
            rows.append([*row_of(design, own), f"{own.rmse / best.rmse:.2f}"])
    return markdown([*HEADER, "RMSE / infeasible"], rows, 2)


def table_of(group: list[Design], draws: int, run: Run, silent: bool = False) -> str:
    rows = []
    for design in group:
        own = run(design.label, design.draw, {"Default": default}, draws).iloc[0]
        rows.append(row_of(design, own) + [f"{own.silent_misses:.2f}"] * silent)
    return markdown(HEADER + ["Silent misses"] * silent, rows, 2)


def rivals_table(run: Run) -> str:
    names = ["additive effects", "two factors", "AR(0.7) noise", "short", "X has own structure"]
    names += ["weak factor, 0.1", "random walks", "cigarettes: law", "violent crime: event dummies"]
    others = designs.SIMULATED + designs.STRESSED + designs.PLACEBOS
    rows = []
    for design in designs.PAPER[1:15:3] + [each for each in others if each.name in names]:
        results = run(design.label, design.draw, {"Default": default} | RIVALS, RIVAL_DRAWS)
        own, cells = results.loc["Default"].iloc[0], []
        for name in RIVALS:
            row = results.loc[name].iloc[0]
            cells.append(f"{row.rmse / own.rmse:.2f}/{row.coverage:.2f}")
        rows.append([*design.label, *cells])
    return markdown(["Design", "N × T", *RIVALS], rows, 2)


def weak_table(run: Run) -> str:
    estimators = {
        "Default": default,
        "Residual proxies": partial(default, bias_correction=False),
        "IFE": partial(interactive, n_factors=2),
        'IFE, `"weak-factors"`': partial(interactive, n_factors=2, bias_correction="weak-factors"),
    }
    rows = []
    for design in designs.WEAK:
        results = run(design.label, design.draw, estimators, RIVAL_DRAWS)
        cells = [
            f"{row.bias:.3f}/{row.coverage:.2f}/{row.mean_length:.2f}"
            for row in results.itertuples()
        ]
        rows.append([design.name, *cells])
    return markdown(["Design", *estimators], rows)


def large_table(run: Run) -> str:
    design = designs.built_in("main", "main", (10_000, 50))
    own = run(design.label, design.draw, {"Default": default}, SLOW_DRAWS).iloc[0]
    return markdown(HEADER[:6], [[*design.label, *figures(own)]], 2)


TABLES = {
    "paper": paper_table,
    "simulated": partial(table_of, designs.SIMULATED, DRAWS),
    "stressed": partial(table_of, designs.STRESSED, DRAWS, silent=True),
    "placebos": partial(table_of, designs.PLACEBOS, DRAWS),
    "holes": partial(table_of, designs.HOLES, DRAWS),
    "sparse": partial(table_of, designs.SPARSE, SLOW_DRAWS),
    "large": large_table,
    "weak": weak_table,
    "rivals": rivals_table,
}

if __name__ == "__main__":
    publish_tables(__doc__, "scorecard.md", TABLES, UNSEEN_SEED)
