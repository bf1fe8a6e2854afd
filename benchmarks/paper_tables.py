"""The paper's seven tables beside ours. Writes docs/reproduction.md."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd
from common import experiment, markdown, options, publish
from paper_estimators import APPENDIX, MAIN, started
from paper_values import RMSE, TABLES


def draws(number: int, n: int) -> int:
    """Return the number of draws; the noisiest cell of Table 1 gets more."""
    return 2000 if (number, n) == (1, 100) else 500 if n <= 200 else 200


def simulate_table(run: Callable[..., pd.DataFrame], number: int) -> dict[int, pd.DataFrame]:
    """Return the Monte Carlo results at each size."""
    table, estimators = TABLES[number], MAIN if number == 1 else APPENDIX
    return {
        n: run(
            (f"table {number}", n),
            table.design,
            estimators,
            draws(number, n),
            n_entities=n,
            **table.settings,
        ).droplevel("regressor")
        for n in table.sizes
    }


def beside(
    results: dict[int, pd.DataFrame], figure: str, paper: Any, digits: int
) -> list[list[str]]:
    return [
        [figure.upper() if figure == "rmse" else figure, str(n)]
        + [f"{ours.loc[name, figure]:.{digits}f} ({paper[name][at]:.{digits}f})" for name in paper]
        for at, (n, ours) in enumerate(results.items())
    ]


def started_table(run: Callable[..., pd.DataFrame]) -> str:
    """Return Table 1's WW column for the estimator that starts from multi-index weights."""
    table, rows = TABLES[1], []
    for at, n in enumerate(table.sizes):
        own = run(("started", n), "main", {"WW": started}, max(draws(1, n), 500), n_entities=n)
        bias, error, rmse, coverage = own.iloc[0][["bias", "bias_mcse", "rmse", "coverage"]]
        rows.append(
            [
                str(n),
                f"{bias:.4f} ± {error:.4f} ({table.bias['WW'][at]:.4f})",
                f"{rmse:.3f} ({RMSE['WW'][at]:.3f})",
                f"{coverage:.3f} ({table.coverage['WW'][at]:.2f})",
            ]
        )
    return markdown(["n", "Bias", "RMSE", "Coverage"], rows)


def main() -> None:
    args = options(__doc__)
    run = experiment(args)
    publish("reproduction.md", "started", started_table(run), write=not args.draws)
    for number, table in TABLES.items():
        results = simulate_table(run, number)
        rows = beside(results, "bias", table.bias, 4)
        rows += beside(results, "rmse", RMSE, 3) if number == 1 else []
        rows += beside(results, "coverage", table.coverage, 2)
        every = pd.concat(results)
        footer = (
            f"Largest Monte Carlo error of a bias: {every.bias_mcse.max():.4f}. "
            f"Fits that failed: {every.n_failed.sum()}; that did not converge: "
            f"{every.n_unconverged.sum()}."
        )
        text = f"{markdown(['', 'n', *table.bias], rows)}\n\n{footer}"
        publish("reproduction.md", f"table {number}", text, write=not args.draws)


if __name__ == "__main__":
    main()
