"""Monte Carlo experiments on joblib."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..exceptions import IdentificationWarning, TwoWayWarning
from ..linalg.threads import run_tasks
from ..messages import check_count, muted, warn
from ..models.twoway import TwoWayNonparametricPanel
from ..report.columns import interval
from .designs import Draw, simulate

Estimator = Mapping[str, Any] | Callable[[Draw], Any]


def monte_carlo(
    design: str | Callable[..., Draw],
    estimators: Mapping[str, Estimator] | None = None,
    *,
    n_draws: int = 500,
    alpha: float = 0.05,
    random_state: int = 0,
    n_jobs: int | None = None,
    progress: bool = True,
    **design_options: Any,
) -> pd.DataFrame:
    """Fit estimators on many draws of a design, and summarise their errors.

    Each draw has a seed of its own and one BLAS thread, so the results do not depend on the
    number of workers.

    Parameters
    ----------
    design : str or callable
        The name of a design, or a function that takes ``random_state`` and returns a `Draw`.
    estimators : dict, optional
        By name: keywords of `TwoWayNonparametricPanel`, or a function from a `Draw` to results
        of this library, statsmodels or linearmodels. By default, the default estimator.
    n_draws : int, default 500
    alpha : float, default 0.05
        One minus the coverage of the intervals.
    random_state : int, default 0
    n_jobs : int, optional
        Workers, on joblib's active backend, which may be Dask.
    progress : bool, default True
        Show a progress bar.
    **design_options
        Passed to `simulate`, or to the function: ``n_entities``, ``theta`` and so on.

    Returns
    -------
    DataFrame
        A row per estimator and regressor: ``bias``, ``rmse`` and ``coverage``, each with its
        Monte Carlo error (``bias_mcse`` and so on); ``sd``, the spread of the estimates,
        ``mean_se`` and the intervals' ``mean_length``; ``error_low`` and ``error_high``, the
        quantiles of the error at `alpha`/2 in each tail; ``warned``, the share of fits with an
        `IdentificationWarning`, and ``silent_misses``, the share that neither cover nor warn; and
        the counts ``n_draws``, ``n_failed`` (raised an error, or gave no finite interval; left out
        of the figures) and ``n_unconverged`` (kept in).

    Examples
    --------
    >>> from statsmodels_twoway.simulation import monte_carlo
    >>> table = monte_carlo("main", n_entities=40, n_draws=20, progress=False)
    >>> table[["bias", "coverage"]].round(2)
                         bias  coverage
    estimator regressor
    default   x           0.0       1.0
    """
    check_count("n_draws", n_draws, 1)
    estimators = {"default": {}} if estimators is None else dict(estimators)
    generate = partial(simulate, design) if isinstance(design, str) else design
    task = partial(_one_draw, partial(generate, **design_options), estimators, alpha)
    seeds = np.random.SeedSequence(random_state).spawn(n_draws)
    draws = run_tasks(task, seeds, n_jobs=n_jobs, progress=progress, label="draws")

    records = pd.DataFrame([row for draw in draws for row in draw])
    for name, failures in records.groupby("estimator", sort=False)["failure"]:
        if failures.notna().any():
            warn(
                f"{name} failed on some draws, first with: {failures.dropna().iloc[0]}",
                TwoWayWarning,
            )
    groups = records.groupby(["estimator", "regressor"], sort=False)
    rows = {key: _summarize(group, alpha) for key, group in groups}
    return pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=groups.keys))


class _Score(NamedTuple):
    """How one estimator did on one coefficient of one draw."""

    estimator: str
    regressor: str
    error: float = np.nan
    se: float = np.nan
    length: float = np.nan
    covered: float = np.nan
    converged: bool = True
    warned: bool = False
    failure: str | None = None


def _one_draw(
    generate: Callable[..., Draw], estimators: dict[str, Estimator], alpha: float, seed: Any
) -> list[_Score]:
    draw = generate(random_state=seed)
    rows = []
    for name, estimator in estimators.items():
        try:
            rows += _scores(name, estimator, draw, alpha)
        except Exception as error:  # whatever an estimator raises is counted and reported
            failure = f"{type(error).__name__}: {error}"
            rows += [_Score(name, term, failure=failure) for term in draw.params.index]
    return rows


def _fit(estimator: Estimator, draw: Draw) -> Any:
    if callable(estimator):
        return estimator(draw)
    return TwoWayNonparametricPanel.from_formula(draw.formula, draw.data, **estimator).fit()


def _scores(name: str, estimator: Estimator, draw: Draw, alpha: float) -> list[_Score]:
    with muted(TwoWayWarning) as caught:
        results = _fit(estimator, draw)
        bounds = interval(results, alpha).loc[draw.params.index].to_numpy()
    if not np.isfinite(bounds).all():
        raise ValueError("The interval is not finite.")
    errors = results.bse if hasattr(results, "bse") else results.std_errors
    return [
        _Score(
            name,
            term,
            error=results.params[term] - truth,
            se=errors[term],
            length=high - low,
            covered=float(low <= truth <= high),
            converged=getattr(results, "converged", True),
            warned=IdentificationWarning in caught,
        )
        for (term, truth), (low, high) in zip(draw.params.items(), bounds, strict=True)
    ]


def _summarize(records: pd.DataFrame, alpha: float) -> dict[str, float]:
    good = records[records["failure"].isna()]
    errors = good["error"]
    root = np.sqrt(max(len(good), 1))
    rmse = np.sqrt((errors**2).mean())
    coverage = good["covered"].mean()
    return {
        "bias": errors.mean(),
        "bias_mcse": errors.std() / root,
        "rmse": rmse,
        "rmse_mcse": (errors**2).std() / root / (2 * rmse or 1.0),
        "coverage": coverage,
        "coverage_mcse": np.sqrt(coverage * (1 - coverage)) / root,
        "sd": errors.std(),
        "mean_se": good["se"].mean(),
        "mean_length": good["length"].mean(),
        "error_low": errors.quantile(alpha / 2),
        "error_high": errors.quantile(1 - alpha / 2),
        "warned": good["warned"].mean(),
        "silent_misses": (~good["warned"].astype(bool) & (good["covered"] == 0)).mean(),
        "n_draws": len(records),
        "n_failed": len(records) - len(good),
        "n_unconverged": int((~records["converged"].astype(bool)).sum()),
    }
