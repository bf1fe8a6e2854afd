"""What the benchmark scripts share: options, estimators, and writing tables into the docs."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import statsmodels.api as sm
from joblib import Memory

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import Draw, monte_carlo
from statsmodels_twoway.tuning import TUNING

DOCS = Path(__file__).resolve().parent.parent / "docs"
SEED = 20261220
UNSEEN_SEED = 264575131  # for judging the default: replace it once it has guided any tuning


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--jobs", type=int, default=-1, help="workers; all cores by default")
    parser.add_argument("--draws", type=int, help="fewer draws, to print without writing the docs")
    parser.add_argument("--cache", help="a folder that lets an interrupted run resume")
    parser.add_argument("tables", nargs="*", help="the tables to make; all by default")
    return parser.parse_args()


def experiment(args: argparse.Namespace, seed: int = SEED) -> Callable[..., Any]:
    """Return `monte_carlo` with the command line's settings; its first argument is a label."""
    cached = Memory(args.cache, verbose=0).cache(_run, ignore=["run"])

    def run(label: Any, design: Any, estimators: Any, draws: int, **settings: Any) -> Any:
        draws = args.draws or draws
        print(label, flush=True)
        settings |= {
            "n_draws": draws,
            "n_jobs": args.jobs,
            "random_state": seed,
            "progress": sys.stderr.isatty(),
        }
        return cached(
            (label, list(estimators), draws), partial(monte_carlo, design, estimators, **settings)
        )

    return run


def _run(key: Any, run: Callable[[], Any]) -> Any:
    return run()


@contextmanager
def changed(values: dict[str, Any]) -> Iterator[None]:
    """Replace thresholds of `TUNING`, or functions by their dotted path within the package."""
    with ExitStack() as stack:
        for name, value in values.items():
            if name in vars(TUNING):
                stack.enter_context(patch.dict(vars(TUNING), {name: value}))
            else:
                stack.enter_context(patch(f"statsmodels_twoway.{name}", value))
        yield


def interactive(draw: Draw, **settings: Any) -> Any:
    return twf.interactive_fe(draw.formula, draw.data, **settings).fit()


def infeasible(draw: Draw) -> Any:
    """Least squares on the true noise."""
    return sm.OLS(draw.noise["y"], draw.noise.drop(columns="y").assign(Intercept=1.0)).fit()


def figures(row: Any) -> list[str]:
    """Return the bias, the RMSE, the coverage and SE / SD of a row of `monte_carlo`."""
    return [
        f"{row.bias:.4f}",
        f"{row.rmse:.4f}",
        f"{row.coverage:.3f}",
        f"{row.mean_se / row.sd:.2f}",
    ]


def markdown(header: Sequence[str], rows: Sequence[Sequence[str]], n_left: int = 1) -> str:
    rule = [":--"] * n_left + ["--:"] * (len(header) - n_left)
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, rule, *rows])


def publish(page: str, name: str, text: str, *, write: bool = True) -> None:
    """Print a table, and put it between its two markers in a docs page."""
    print(f"\n{text}\n", flush=True)
    if not write:
        return
    path = DOCS / page
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    updated, count = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text("utf-8"))
    if count != 1:
        raise SystemExit(f"{page} needs one <!-- {name} --> marker.")
    path.write_text(updated, "utf-8")


def publish_tables(
    description: str | None, page: str, tables: dict[str, Callable[[Any], str]], seed: int
) -> None:
    """Make the tables that the command line names; each takes the function of `experiment`."""
    args = options(description)
    for name in args.tables or tables:
        publish(page, name, tables[name](experiment(args, seed)), write=not args.draws)
