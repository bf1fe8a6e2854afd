"""The default without each of its ingredients in turn."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import designs
import numpy as np
import pandas as pd
from common import changed, experiment, markdown, options

from statsmodels_twoway import RidgeSmoother
from statsmodels_twoway.proxies.eigenfunction import weighted_directions
from statsmodels_twoway.simulation import Draw
from statsmodels_twoway.smoothers.ridge import pruned_roots

DRAWS = 20
# For each ingredient: the options that remove it, or the name to replace and what with.
REMOVALS: dict[str, Any] = {
    "Nothing": {},
    "Even noise": ("harmless_spread", 1e9),
    "X's own noise as the first instrument": ("fade", 0),
    "Reweighting in the first step": ("first_step_rounds", 0),
    "Proxies from X": {"bias_correction": False},
    "Means among the proxies": (
        "proxies.eigenfunction.weighted_directions",
        lambda *given: weighted_directions(*given) * (np.arange(1 + given[2]) > 0),
    ),
    "One source for shared loadings": ("long_side", np.inf),
    "Merging the proxies": ("proxies.eigenfunction._principal_axes", lambda columns, rank: columns),
    "The noise floor": ("proxies.spectra.noise_floor", lambda *given: 1.0),
    "Pruning": {"smoother": RidgeSmoother(prune=False)},
    "The regressors' part in pruning": (
        "smoothers.ridge.pruned_roots",
        lambda entity, time, data, regressors, *rest: pruned_roots(
            entity, time, data, replace(regressors, exogenous=[]), *rest
        ),
    ),
    "Keeping more on the long side": ("smoothers.ridge._side_gains", lambda shape: (1.0, 1.0)),
    "Keeping more with holes": ("smoothers.ridge._boost_for_holes", lambda *given: 1.0),
    "The refresh": {"refresh": 0},
    "Holding low-rank coefficients in it": (
        "proxies.eigenfunction.refreshed_slopes",
        lambda data, regressors, params: params,
    ),
    "Feedback in the errors": ("feedback_per_vector", 0.0),
    "Drift in the errors": ("covariance.allowances._drift", lambda *given: None),
    "Every allowance in the errors": {"fit": {"df_correction": "directional"}},
}


def without(name: str, draw: Draw) -> Any:
    removal = REMOVALS[name]
    is_option = isinstance(removal, dict)
    with nullcontext() if is_option else changed(dict([removal])):
        return designs.default(draw, **removal if is_option else {})


def removals_table(run: Callable[..., pd.DataFrame]) -> str:
    every = designs.PAPER + designs.SIMULATED + designs.STRESSED + designs.PLACEBOS
    every += [design for design in designs.HOLES if design.name.startswith("radial")]
    chosen = [
        d for d in every if d.kind in ("sound", "covers", "few") and np.prod(d.shape) < 40_000
    ]
    estimators = {name: partial(without, name) for name in REMOVALS}
    results = pd.concat(
        {
            ", ".join(d.label): run(d.label, d.draw, estimators, DRAWS).groupby("estimator").head(1)
            for d in chosen
        }
    ).droplevel("regressor")
    failed = results["n_failed"].unstack().sum()
    bias, rmse, coverage = (results[column].unstack() for column in ("bias", "rmse", "coverage"))
    rows = []
    for name in REMOVALS:
        ratios = rmse[name] / rmse["Nothing"]
        rises = (bias[name].abs() - bias["Nothing"].abs()) / rmse["Nothing"]
        mean = f"{np.exp(np.log(ratios).mean()):.2f}"
        rows.append([name, mean, worst(ratios, 1), worst(rises, 0), f"{coverage[name].mean():.3f}"])
        rows[-1].append(f"{failed[name]:.0f}")
    header = ["Removed", "RMSE, mean ratio", "RMSE, worst ratio", "Bias, worst rise", "Coverage"]
    return markdown([*header, "Failed fits"], rows)


def worst(values: pd.Series, neutral: float) -> str:
    return f"{values.max():.2f}" if values.max() > neutral + 0.005 else ""


if __name__ == "__main__":
    print(removals_table(experiment(options(__doc__))))
