"""Time from formula to standard errors, beside pyfixest. Writes docs/speed.md."""

from __future__ import annotations

import os
import platform
import resource
import statistics
import sys
import time
import timeit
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
from everyday import counts
from threadpoolctl import threadpool_info

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.simulation import simulate

SHAPES = [
    ((100, 100), 1),
    ((50, 30), 16),
    ((600, 600), 1),
    ((600, 600), 5),
    ((3000, 30), 20),
    ((3000, 200), 10),
    ((100_000, 20), 3),
]
UNBALANCED_SHAPES = [
    ((180, 60), 3, "late entry"),
    ((5000, 30), 8, "late entry"),
    ((3000, 30), 5, "scattered"),
    ((600, 600), 1, "scattered"),
    ((10_000, 40), 6, "spells"),
    ((20_000, 50), 1, "spells"),
]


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


def unbalanced(shape: tuple[int, int], n_regressors: int, holes: str) -> tuple[str, pd.DataFrame]:
    """Drop a fifth of the cells, or those before a random entry, or all but a short spell."""
    formula, data = panel(shape, n_regressors)
    rng, (size, length) = np.random.default_rng(SEED), shape
    since = np.arange(length) - rng.integers(-10, length, (size, 1))
    seen = {
        "scattered": rng.random(shape) > 0.2,
        "late entry": np.arange(length) >= rng.integers(-length // 2, length - 5, (size, 1)),
        "spells": (since >= 0) & (since < 3 + rng.geometric(0.1, (size, 1))),
    }
    return formula, data[seen[holes].ravel()]


def seconds(*tasks: Callable[[], Any], budget: float = 2.0) -> list[float]:
    """Run the tasks in turns, three times or until the budget is spent; return their medians."""
    times: list[list[float]] = []
    while np.sum(times) < budget or len(times) < 3:
        times.append([])
        for task in tasks:
            start = time.perf_counter()
            task()
            times[-1].append(time.perf_counter() - start)
    return [statistics.median(column) for column in zip(*times, strict=True)]


def ours(formula: str, data: pd.DataFrame, **settings: Any) -> Any:
    return twf.twoway(formula, data, **settings).fit().bse


def interactive(formula: str, data: pd.DataFrame) -> Any:
    return twf.interactive_fe(formula, data).fit().bse


def fixest(formula: str, flat: pd.DataFrame, clusters: str) -> Any:
    import pyfixest

    return pyfixest.feols(f"{formula} | entity + time", flat, vcov={"CRV1": clusters}).se()


def shown(value: float) -> str:
    return f"{value:.3f}" if value < 1 else f"{value:.2f}"


def peers_table(cases: list[Any]) -> str:
    rows, ratios = [], []
    for shape, count, *holes in cases:
        formula, data = unbalanced(shape, count, *holes) if holes else panel(shape, count)
        peers = [
            partial(fixest, formula, data.reset_index(), c) for c in ("entity", "entity + time")
        ]
        own, *theirs = seconds(partial(ours, formula, data), *peers, budget=3)
        ratios.append(own / np.array(theirs))
        name = ", ".join(["{:,} × {:,}".format(*shape), *holes])
        rows.append(
            [name, str(count), shown(own), shown(theirs[0]), *(f"{r:.2f}" for r in ratios[-1])]
        )
    means = np.exp(np.log(ratios).mean(axis=0))
    rows.append(["Geometric mean", "", "", "", *(f"{mean:.2f}" for mean in means)])
    header = ["N × T", "Regressors", "Default, s", "pyfixest, s", "Ratio", "Ratio, two-way peer"]
    return markdown(header, rows)


def policy_job(shape: tuple[int, int], holes: float = 0.0, levels: int = 0) -> Callable[[], Any]:
    """A third of the entities adopt halfway."""
    rng, (size, length) = np.random.default_rng(SEED), shape
    y = rng.normal(size=(size, 1)) * rng.normal(size=length) + rng.normal(size=shape)
    law = np.outer(np.arange(size) < size // 3, np.arange(length) >= length // 2)
    grids = {"y": y, "law": 1.0 * law, "level": rng.integers(levels or 1, size=shape)}
    index = pd.MultiIndex.from_product([range(size), range(length)])
    data = pd.DataFrame({name: grid.ravel() for name, grid in grids.items()}, index)
    data, absorb = data[rng.random(len(data)) >= holes], "level" if levels else None
    return lambda: twf.treatment_effects("y ~ 1", data, treatment="law", absorb=absorb).fit()


def survey_job(n_rows: int, n_regressors: int) -> Callable[[], Any]:
    rng = np.random.default_rng(SEED)
    data = pd.DataFrame(rng.normal(size=(n_rows, 1 + n_regressors))).add_prefix("x")
    formula = "x0 ~ " + " + ".join(data.columns[1:])
    data = data.assign(entity=rng.integers(3000, size=n_rows), time=rng.integers(30, size=n_rows))
    return partial(ours, formula, data, index=("entity", "time"), repeated=True)


JOBS = {
    "Policy, 200 × 2,000": partial(policy_job, (200, 2000)),
    "Policy, 3,000 × 200, 30% missing": partial(policy_job, (3000, 200), holes=0.3),
    "Policy, 3,000 × 20, 5,000 absorbed levels": partial(policy_job, (3000, 20), levels=5000),
    "200,000 survey rows in 3,000 × 30 cells, 70 regressors": partial(survey_job, 200_000, 70),
}


def job_figures(name: str) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    taken = timeit.timeit(JOBS[name](), number=1)
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def jobs_table() -> str:
    rows, (unit,) = [], seconds(partial(ours, *panel((600, 600), 1)))
    for name in JOBS:  # a process each, for its peak memory
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
            taken, memory = pool.submit(job_figures, name).result()
        rows.append([name, f"{taken:.1f}", f"{taken / unit:.0f}", f"{memory:.1f}"])
    return markdown(["Job", "Seconds", "Over a 600 × 600 fit", "Peak GiB"], rows)


def time_and_memory(n_entities: int) -> tuple[float, float]:
    """Simulate in blocks that share their periods' effects, so that the peak is that of the fit."""
    warnings.simplefilter("ignore")
    rng, values = np.random.default_rng(SEED), np.empty((2, n_entities, 20))
    gamma = rng.uniform(-1, 1, 20)
    for block in np.array_split(values, 20, axis=1):
        gaps = np.abs(rng.uniform(-1, 1, (block.shape[1], 1)) - gamma)
        block[1] = 16 / np.sqrt(gaps + 1) + rng.standard_normal(gaps.shape)
        block[0] = 2 * block[1] + 5 * np.exp(-4 * gaps**2) + rng.standard_normal(gaps.shape)
    index = pd.MultiIndex.from_product([range(n_entities), range(20)])
    data = pd.DataFrame(values.reshape(2, -1).T, index, ["y", "x"], copy=False)
    (taken,) = seconds(partial(ours, "y ~ x", data))
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def long_table() -> str:
    rows = []
    for n_entities in (100_000, 1_000_000):  # a process each, for its peak memory
        with ProcessPoolExecutor(1, get_context("forkserver")) as pool:
            taken, memory = pool.submit(time_and_memory, n_entities).result()
        rows.append([f"{n_entities:,} × 20", shown(taken), f"{memory:.1f}"])
    return markdown(["N × T", "Seconds", "Peak GiB, with the data"], rows)


def options_table() -> str:
    formula, data = panel((600, 100), 1)
    levels = np.random.default_rng(SEED).integers(3000, size=len(data))
    data = data.assign(region=data.index.codes[0] % 40, level=levels)
    settings: list[dict[str, Any]] = [
        {"absorb": "region:time"},
        {"absorb": "level"},
        {"trend": 2},
        {"preset": "paper"},
        {"split": "smoother"},
        {"proxy": "pseudo-distance"},
    ]
    tasks = {
        f"`{key}={value!r}`": partial(ours, formula, data, **{key: value})
        for chosen in settings
        for key, value in chosen.items()
    }
    tasks["A quarter of the cells missing"] = partial(ours, *panel((600, 100), 1, "random"))
    tasks["Interactive fixed effects"] = partial(interactive, formula, data)
    plain, *others = seconds(partial(ours, formula, data), *tasks.values(), budget=6)
    rows = [[name, "600 × 100", f"{t / plain:.1f}"] for name, t in zip(tasks, others, strict=True)]
    for n_entities in (3000, 20_000):
        sample = unbalanced((n_entities, 50), 1, "spells")
        plain, other = seconds(partial(ours, *sample), partial(interactive, *sample))
        rows.append(
            ["Interactive fixed effects", f"{n_entities:,} × 50, spells", f"{other / plain:.1f}"]
        )
    return markdown(["Option", "N × T", "Time / the default's"], rows, 2)


def poisson_table() -> str:
    import pyfixest

    rows = []
    for shape in ((600, 600), (20_000, 20)):
        data = counts(np.random.default_rng(SEED), shape).data
        tasks = [
            partial(ours, "y ~ x1", data, family="poisson"),
            partial(
                pyfixest.fepois, "y ~ x1 | entity + time", data.reset_index(), {"CRV1": "entity"}
            ),
        ]
        rows.append(["Poisson, {:,} × {:,}".format(*shape), *map(shown, seconds(*tasks))])
    rng, size = np.random.default_rng(SEED), 5_000_000
    flat = pd.DataFrame(
        {"entity": rng.integers(50, size=size), "time": rng.integers(30, size=size)}
    )
    flat["x1"], flat["x2"] = (
        rng.normal(size=size),
        rng.normal(size=(50, 30))[flat.entity, flat.time],
    )
    flat["y"], formula = flat.x1 + flat.x2 + rng.normal(size=size), "y ~ x1 + x2"
    own = partial(ours, formula, flat, index=("entity", "time"), repeated=True)
    times = seconds(own, partial(fixest, formula, flat, "entity"))
    rows.append(["Five million rows in 50 × 30 cells", *map(shown, times)])
    return markdown(["Fit", "Default, s", "pyfixest, s"], rows)


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pyfixest"))
    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    packages += "".join(f", OpenBLAS's {kernel} kernels" for kernel in kernels)
    return (
        f"Measured on {os.cpu_count()} cores of an {next(iter(models), platform.machine())}, "
        f"{platform.system()}, Python {platform.python_version()},\n{packages}."
    )


def main() -> None:
    warnings.simplefilter("ignore")
    formula, data = panel((30, 30), 1)
    ours(formula, data), fixest(formula, data.reset_index(), "entity")  # imports are not timed
    tables: dict[str, Callable[[], str]] = {
        "peers": partial(peers_table, SHAPES),
        "unbalanced": partial(peers_table, UNBALANCED_SHAPES),
        "jobs": jobs_table,
        "long": long_table,
        "options": options_table,
        "counts": poisson_table,
        "hardware": hardware,
    }
    for name, table in tables.items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            publish("speed.md", name, table())


if __name__ == "__main__":
    main()
