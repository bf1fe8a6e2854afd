"""Time from formula to standard errors, beside PanelOLS and pyfixest. Writes docs/speed.md."""

from __future__ import annotations

import os
import platform
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import SEED, markdown, publish

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import simulate


def panel(
    shape: tuple[int, int], n_regressors: int, holes: str | None = None, number: int = 0
) -> tuple[str, pd.DataFrame]:
    """Return the paper's main design, with further regressors that also depend on g."""
    draw = simulate("main", *shape, holes=holes, random_state=SEED + number)
    data, rng = draw.data.rename(columns={"x": "x1"}), np.random.default_rng(SEED)
    structure = (draw.data["x"] - draw.noise["x"]).to_numpy()
    for k in range(2, n_regressors + 1):
        data[f"x{k}"] = np.cos(structure * k / 4) + rng.standard_normal(len(data))
        data["y"] += data[f"x{k}"]
    return f"y ~ {' + '.join(data.columns[1:])}", data


def seconds(task: Callable[[], Any], budget: float = 3.0) -> float:
    """Return the median of as many runs as fit in the budget, and of three at least."""
    times: list[float] = []
    while sum(times) < budget or len(times) < 3:
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def ours(formula: str, data: pd.DataFrame, **settings: Any) -> Any:
    return twf.twoway(formula, data, **settings).fit().bse


def contenders(formula: str, data: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    import pyfixest
    from linearmodels import PanelOLS

    flat, effects = data.reset_index(), f"{formula} + EntityEffects + TimeEffects"
    clusters = {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True}
    return {
        "Default": partial(ours, formula, data),
        "IFE": lambda: twf.interactive_fe(formula, data).fit().bse,
        "PanelOLS": lambda: PanelOLS.from_formula(effects, data).fit(**clusters).std_errors,
        "pyfixest": lambda: pyfixest.feols(
            f"{formula} | entity + time", flat, vcov={"CRV1": "entity + time"}
        ).se(),
    }


def peers_table() -> str:
    for task in contenders(*panel((30, 30), 1)).values():
        task()  # imports and compilation are not timed
    rows = []
    for n, draws in ((100, 10), (600, 3), (2000, 1)):
        for n_regressors in (1, 5):
            # The default's work depends on the data, so several draws are averaged.
            fits = (contenders(*panel((n, n), n_regressors, None, at)) for at in range(draws))
            times = np.mean([[seconds(task, 0.5) for task in fit.values()] for fit in fits], axis=0)
            ratio = f"{times[0] / min(times[2:]):.2f}"
            rows.append(
                [
                    f"{n} × {n}",
                    str(n_regressors),
                    *(f"{t:.4f}" if t < 0.1 else f"{t:.2f}" for t in times),
                    ratio,
                ]
            )
    header = ["N × T", "Regressors", "Default", "IFE", "PanelOLS", "pyfixest"]
    return markdown([*header, "Default / faster peer"], rows)


def time_and_memory(shape: tuple[int, int], preset: str | None) -> tuple[float, float]:
    task = partial(ours, *panel(shape, 3), preset=preset)
    return seconds(task), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def long_table() -> str:
    rows = []
    for preset in (None, "paper"):
        for shapes in ([(10_000, 50), (100_000, 50)], [(50, 10_000), (50, 100_000)]):
            measured = []
            for shape in shapes:  # a process each, so that the peak memory is that of one fit
                with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
                    measured.append(pool.submit(time_and_memory, shape, preset).result())
            (small, _), (large, memory) = measured
            figures = [f"{large:.1f}", f"{small:.2f}", f"{large / small:.1f}", f"{memory:.1f}"]
            rows.append([preset or "default", "{:,} × {:,}".format(*shapes[1]), *figures])
    header = ["Method", "N × T", "Seconds", "At a tenth of the length", "Ratio", "Peak GiB"]
    return markdown(header, rows, 2)


def holes_table() -> str:
    patterns, rows = ["random", "late-entry", "latent"], []
    for shape in ((100, 100), (600, 600), (10_000, 50)):
        whole, *holed = (seconds(partial(ours, *panel(shape, 1, h))) for h in [None, *patterns])
        rows.append(["{:,} × {:,}".format(*shape), *(f"{time / whole:.1f}" for time in holed)])
    return markdown(["N × T", *patterns], rows)


def options_table() -> str:
    settings = [
        {"proxy": "pseudo-distance"},
        {"proxy": "pseudo-distance", "smoother": "kernel"},
        {"preset": "paper"},
        {"preset": "beyhum-mugnier"},
        {"split": "smoother"},
        {"smoother": "multi-index"},
    ]
    formula, data = panel((300, 300), 1)
    rows = [
        [
            f"`{', '.join(f'{key}={value!r}' for key, value in chosen.items())}`",
            f"{seconds(partial(ours, formula, data, **chosen)):.2f}",
        ]
        for chosen in settings
    ]
    return markdown(["Options", "Seconds"], rows)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "linearmodels", "pyfixest")
    )
    return (
        f"Measured on {os.cpu_count()} cores of an {next(iter(models), platform.machine())}, "
        f"{platform.system()}, Python {platform.python_version()},\n{packages}."
    )


def main() -> None:
    warnings.simplefilter("ignore")
    tables = {"long": long_table, "peers": peers_table, "holes": holes_table}
    for name, table in (tables | {"options": options_table, "hardware": hardware}).items():
        publish("speed.md", name, table())


if __name__ == "__main__":
    main()
