"""Every public call on a small and a large real panel, beside a baseline. Writes docs/speed.md."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyfixest
from common import SEED, markdown, publish
from diff_diff import ImputationDiD
from real_panels import load
from speed import seconds

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators, load_results

FORMULA, INDEX = "y ~ x + z", ("entity", "time")
PANELS = {
    "guns": {"y": "log(violent)", "x": "log(prisoners)", "z": "log(income)", "count": "murder"},
    "county murders": {"y": "murdrate", "x": "log(rpcpersinc)", "z": "density", "count": "murders"},
}
Task = Callable[[], Any]


def frame(name: str, missing: float) -> pd.DataFrame:
    """Add a made-up law, and drop a share of the rows."""
    data = pd.DataFrame({key: load(name).eval(text) for key, text in PANELS[name].items()})
    entity, time = data.index.codes
    start = np.where(entity % 3 == 0, 9 + entity % 4, 0)
    data = data.assign(start=start, law=1 * (start > 0) * (time >= start), group=entity % 9)
    data = data.assign(entity=entity.astype(int), time=time.astype(int)).reset_index(drop=True)
    return data.dropna().sample(frac=1 - missing, random_state=SEED).sort_index()


def calls(data: pd.DataFrame) -> Iterator[tuple[str, Task, str, Task]]:
    """Yield each call's name and task, and those of its baseline."""

    def fit(model: Any, formula: str = FORMULA, **options: Any) -> Task:
        return lambda: model(formula, data, index=INDEX, **options).fit()

    def fixest(peer: Any, formula: str) -> tuple[str, Task]:
        return f"`{peer.__name__}`", partial(peer, formula, data, {"CRV1": "entity"})

    linear = fixest(pyfixest.feols, f"{FORMULA} | entity + time")
    poisson = fixest(pyfixest.fepois, "count ~ x + z | entity + time")
    imputation = partial(ImputationDiD().fit, data, "y", *INDEX, "start")
    default, policy = fit(twf.twoway), partial(fit, twf.treatment_effects, treatment="law")
    for name in ("twoway", "fixed_effects", "interactive_fe", "cce"):
        yield name, fit(getattr(twf, name)), *linear
    yield "twoway, absorb", fit(twf.twoway, absorb="group:time"), *linear
    yield "twoway, instrument", fit(twf.twoway, "y ~ [x ~ z]"), *linear
    yield "twoway, Poisson", fit(twf.twoway, "count ~ x + z", family="poisson"), *poisson
    yield "impulse_response", fit(twf.impulse_response, impulse="x", horizon=2), *linear
    yield "dynamic_panel", fit(twf.dynamic_panel, "y ~ lag(y) + x"), *linear
    yield "treatment_effects", policy("y ~ 1"), "`ImputationDiD`", imputation
    counts = policy("count ~ 1", family="poisson")
    yield "treatment_effects, Poisson", counts, "`ImputationDiD`", imputation

    results, effects = default(), policy("y ~ 1")()
    methods = {
        "summary": lambda: str(results.summary()),
        "diagnostics": lambda: default().diagnostics(),
        "marginal_effects": partial(results.marginal_effects, "x"),
        "by_span": partial(results.by_span, "x"),
        "specification_test": partial(results.specification_test, "twfe"),
        "sensitivity": results.sensitivity,
        "compare_estimators": partial(compare_estimators, FORMULA, data, index=INDEX),
        "save, load_results": partial(saved_and_opened, results),
        "event_study": effects.event_study,
        "honest_bounds": effects.honest_bounds,
        "placebo_test": effects.placebo_test,
    }
    for name, task in methods.items():
        yield name, task, "`twoway`", default


def saved_and_opened(results: Any) -> Any:
    results.save(file := io.BytesIO())
    return load_results(io.BytesIO(file.getvalue()))


def ratio(task: Task, baseline: Task) -> str:
    try:
        own, other = seconds(task, baseline, budget=0)
    except ValueError:
        return "refused"
    return f"{own / other:.1f}"


def main() -> None:
    warnings.simplefilter("ignore")
    header, rows = ["Call", "Baseline"], {}
    for panel in PANELS:
        for missing in (0.0, 0.1):
            data = frame(panel, missing)
            shape = "{:,} × {}".format(*data[list(INDEX)].nunique())
            header.append(shape + ", holes" * bool(missing))
            for name, task, against, baseline in calls(data):
                rows.setdefault(name, [name, against]).append(ratio(task, baseline))
    publish("speed.md", "sweep", markdown(header, list(rows.values()), 2))


if __name__ == "__main__":
    main()
