"""The paper's seven tables beside ours. Writes docs/reproduction.md."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from common import SEED, markdown, publish_tables
from paper_estimators import APPENDIX, MAIN
from paper_values import RMSE, TABLES

Run = Callable[..., pd.DataFrame]


def draws(number: int, n: int, name: str) -> int:
    """Return the number of draws; the noisiest cell of Table 1 gets more."""
    if (number, n) == (1, 100):
        return 2000
    if name == "WW":
        return 500 if number == 1 else 200 if number <= 3 else 100
    return 500 if n <= 200 else 200


def simulate_column(run: Run, number: int, name: str) -> pd.DataFrame:
    """Return one estimator's Monte Carlo results, a row for each size."""
    table, estimators = TABLES[number], {name: (MAIN if number == 1 else APPENDIX)[name]}
    sizes = table.sizes[::2]
    rows = [
        run(
            (number, n),
            table.design,
            estimators,
            draws(number, n, name),
            n_entities=n,
            **table.settings,
        )
        for n in sizes
    ]
    if any(row.n_failed.any() for row in rows):
        raise SystemExit(f"{name} failed on some draws of Table {number}.")
    return pd.concat(rows).set_axis(sizes)


def beside(
    columns: dict[str, pd.DataFrame], sizes: list[int], figure: str, paper: Any, digits: int
) -> list[list[str]]:
    return [
        [figure.upper() if figure == "rmse" else figure, str(n)]
        + [
            f"{ours.loc[n, figure]:.{digits}f} ({paper[name][at]:.{digits}f})"
            for name, ours in columns.items()
        ]
        for at, n in enumerate(sizes)
        if n in columns["WW"].index
    ]


def paper_table(number: int, run: Run) -> str:
    table = TABLES[number]
    columns = {name: simulate_column(run, number, name) for name in table.bias}
    rows = beside(columns, table.sizes, "bias", table.bias, 4)
    rows += beside(columns, table.sizes, "rmse", RMSE, 3) if number == 1 else []
    return markdown(
        ["", "n", *columns], rows + beside(columns, table.sizes, "coverage", table.coverage, 2)
    )


if __name__ == "__main__":
    tables: dict[str, Any] = {f"table {number}": partial(paper_table, number) for number in TABLES}
    publish_tables(__doc__, "reproduction.md", tables, SEED)
