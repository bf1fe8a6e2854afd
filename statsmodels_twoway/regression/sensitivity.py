"""The estimate across numbers of factors and degrees of flexibility."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..estimation.orthogonal import Method
from ..exceptions import TwoWayWarning
from ..fitting.findings import check_identified
from ..inference.covariance import CovarianceRequest
from ..inference.distributions import critical_value
from ..linalg.grids import Array
from ..linalg.threads import run_tasks
from ..messages import muted, warn
from ..output.results import TwoWayResults
from ..panel.panel import Panel
from ..proxies.eigenfunction import EigenfunctionProxy
from .fitter import OrthogonalFitter
from .presets import Settings

Setting = tuple[int | None, float]  # a number of factors, and a multiple of the flexibility


class Refit(NamedTuple):
    """The estimate at one setting; by default, none."""

    params: Array | float = np.nan
    errors: Array | float = np.nan
    df: float = 1.0
    converged: bool = False
    failure: str = ""


def varied_methods(
    method: Method, results: TwoWayResults, ranks: Any, multiples: Any
) -> dict[Setting, Method]:
    """Return the method at each number of factors and each multiple of its flexibility."""
    has_rank = isinstance(method.proxy, EigenfunctionProxy)
    has_flexibility = hasattr(method.smoother, "flexibility")
    if ranks is not None and not has_rank:
        raise ValueError("n_factors applies to proxy='eigenfunction' only. Leave it out.")
    if (multiples is not None or not has_rank) and not has_flexibility:
        raise ValueError(
            "This smoother has no flexibility to vary. The smoothers 'ridge', 'additive', "
            "'kernel' and 'multi-index' have."
        )
    if ranks is None and has_rank:
        used = int(np.max(results.tuning["factors"]))
        most = min(results._panel.shape) // (4 if method.split else 2)
        ranks = sorted({used} | {r for r in (1, 2, used // 2, used * 3 // 2) if 0 < r <= most})
    if multiples is None:
        multiples = [0.5, 0.75, 1.0, 1.25] if has_flexibility else [1.0]
    settings = product(np.ravel(ranks).tolist(), np.ravel(multiples).tolist())
    return {setting: _vary(method, *setting) for setting in settings}


def _vary(method: Method, rank: int | None, multiple: float) -> Method:
    proxy: Any = method.proxy
    smoother: Any = method.smoother
    if rank is not None:
        proxy = replace(proxy, n_factors=rank)
    if multiple != 1:
        smoother = replace(smoother, flexibility=smoother.flexibility * multiple)
    return replace(method, proxy=proxy, smoother=smoother)


def refit_each(
    fitter: OrthogonalFitter[Any],
    request: CovarianceRequest,
    methods: dict[Setting, Method],
    n_jobs: int | None,
    progress: bool,
) -> dict[Setting, Refit]:
    """Fit the fitter's panel by each method."""
    panel = replace(fitter.panel, formula=None)  # which workers could not be sent
    task = partial(_fit, type(fitter), panel, request.without_refits)
    settings = [replace(fitter.settings, method=method) for method in methods.values()]
    fits = run_tasks(task, settings, n_jobs=n_jobs, progress=progress, label="sensitivity")
    return dict(zip(methods, fits, strict=True))


def _fit(
    fitter_class: type[OrthogonalFitter[Any]],
    panel: Panel,
    request: CovarianceRequest,
    settings: Settings,
) -> Refit:
    try:
        with muted(TwoWayWarning):
            fitter = fitter_class(panel, settings, panel.sample)
            findings = fitter.estimate()
            estimate, names = findings.estimate, panel.sample.regressors
            check_identified(estimate, panel.within, names, "Leave this setting out.")
            found = fitter.analytic(findings, request)
    except ValueError as error:
        return Refit(failure=str(error))
    return Refit(estimate.params, np.sqrt(np.diag(found.matrix)), found.df, estimate.converged)


def sensitivity_table(
    fits: dict[Setting, Refit], names: list[str], alpha: float, use_t: bool
) -> pd.DataFrame:
    """Return a row for each regressor and setting, and warn of the settings that failed."""
    rows = []
    for (rank, multiple), fit in fits.items():
        if fit.failure:
            warn(
                f"n_factors={rank}, flexibility={multiple} gives NaN. {fit.failure}", TwoWayWarning
            )
        margin = fit.errors * critical_value(alpha, fit.df if use_t else None)
        columns: dict[str, object] = {
            "regressor": names,
            "n_factors": rank,
            "flexibility": multiple,
        }
        columns |= {"estimate": fit.params, "std_error": fit.errors}
        columns |= {"lower": fit.params - margin, "upper": fit.params + margin}
        rows.append(pd.DataFrame(columns | {"converged": fit.converged}))
    return pd.concat(rows).sort_index(kind="stable").reset_index(drop=True)
