"""The default on every design, and beside other estimators. Writes docs/scorecard.md."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import designs
import pandas as pd
from common import UNSEEN_SEED, figures, infeasible, interactive, mark, markdown, publish_tables
from designs import Design, default
from paper_values import RMSE

MOST_DRAWS, MANY_DRAWS, DRAWS, SLOW_DRAWS, RIVAL_DRAWS = 4000, 1000, 500, 300, 100
RIVALS = {
    "Paper": {"preset": "paper"},
    "IFE": interactive,
    "TWFE": partial(interactive, n_factors=0),
}
HEADER = ["Design", "N × T", "Bias", "RMSE", "Coverage", "SE / SD", "Warns", "Silent misses"]
Run = Callable[..., pd.DataFrame]


def judged(design: Design, own: pd.Series, most_bias: float | None = None) -> list[str]:
    """Hold the first coefficient to the targets of the design's kind; a miss is in bold."""
    if own.n_failed:
        raise SystemExit(f"The default failed on some draws of {design.name}.")
    kind, (n, t), width = design.kind, design.shape, own.mean_se / own.sd
    strict = kind in ("sound", "covers") and (n * t >= 10_000 or design in designs.PLACEBOS)
    covers = 0.92 <= own.coverage <= 0.98 if strict else own.coverage >= 0.90
    precise = True
    if design.table is not None and n >= 100:
        at = design.table.sizes.index(n)
        most_bias = max(design.table.bias["WW"][at] / 2, 2 * own.bias_mcse)
        precise = design.name != "main" or own.rmse <= RMSE["WW"][at]
    return [
        *design.label,
        mark(own.bias, 4, most_bias is None or abs(own.bias) <= most_bias),
        mark(own.rmse, 4, precise),
        mark(own.coverage, 3, covers or kind in ("hard", "open")),
        mark(width, 2, abs(width - 1) <= 0.2 or kind not in ("sound", "covers")),
        mark(own.warned, 2, own.warned <= 0.1 or kind != "sound"),
        mark(own.silent_misses, 2, own.silent_misses <= 0.1),
    ]


def paper_table(run: Run) -> str:
    rows = []
    for design in designs.PAPER:
        draws = MOST_DRAWS if design.name == "main" else MANY_DRAWS  # its targets are the tightest
        estimators = {"Default": default, "Infeasible": infeasible}
        results = run(design.label, design.draw, estimators, draws)
        own, best = (results.loc[name].iloc[0] for name in ("Default", "Infeasible"))
        ratio = own.rmse / best.rmse
        rows.append([*judged(design, own), mark(ratio, 2, design.shape[0] < 200 or ratio <= 1.25)])
    return markdown([*HEADER, "RMSE / infeasible"], rows, 2)


def table_of(group: list[Design], draws: int, most_bias: float | None, run: Run) -> str:
    results = (run(each.label, each.draw, {"Default": default}, draws).iloc[0] for each in group)
    return markdown(
        HEADER, [judged(*pair, most_bias) for pair in zip(group, results, strict=True)], 2
    )


def rivals_table(run: Run) -> str:
    names = [
        "additive effects",
        "additive effects, AR(0.5)",
        "two factors",
        "AR(0.7) noise",
        "short",
    ]
    names += ["X has own structure", "staggered dummy", "weak factor, 0.1", "random walks"]
    names += ["cigarettes: law", "cigarettes: 1 treated", "violent crime: event dummies"]
    others = designs.SIMULATED + designs.STRESSED + designs.PLACEBOS
    rows = []
    for design in designs.PAPER[1::3] + [each for each in others if each.name in names]:
        results = run(design.label, design.draw, {"Default": default} | RIVALS, RIVAL_DRAWS)
        own, cells = results.loc["Default"].iloc[0], []
        for name in RIVALS:
            row = results.loc[name].iloc[0]
            cells.append(
                f"{mark(row.rmse / own.rmse, 2, row.rmse >= own.rmse)} / {row.coverage:.2f}"
            )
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
            f"{row.bias:.3f} / {row.coverage:.2f} / {row.mean_length:.2f}"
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
    "simulated": partial(table_of, designs.SIMULATED, MANY_DRAWS, None),
    "stressed": partial(table_of, designs.STRESSED, DRAWS, None),
    "placebos": partial(table_of, designs.PLACEBOS, 2 * MANY_DRAWS, None),
    "holes": partial(table_of, designs.HOLES, DRAWS, 0.005),
    "sparse": partial(table_of, designs.SPARSE, SLOW_DRAWS, None),
    "large": large_table,
    "weak": weak_table,
    "rivals": rivals_table,
}

if __name__ == "__main__":
    publish_tables(__doc__, "scorecard.md", TABLES, UNSEEN_SEED)
