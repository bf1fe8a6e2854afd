"""The estimate across numbers of factors and degrees of flexibility."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..estimation.orthogonal import Method
from ..estimation.traits import ProxyTraits
from ..exceptions import TwoWayWarning
from ..fitting.findings import check_identified
from ..inference.covariance import RESAMPLED, CovarianceRequest
from ..linalg.threads import run_tasks
from ..messages import check_alpha, muted, warn
from ..output.hypotheses import critical_value
from ..output.results import TwoWayResults
from ..panel.panel import Panel


def sensitivity_grid(
    results: TwoWayResults,
    fitter: Any,
    n_factors: Sequence[int] | None,
    flexibility: Sequence[float] | None,
    alpha: float,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """See `NonparametricResults.sensitivity`."""
    check_alpha(alpha)
    panel, method = results._panel, fitter.plan.method
    ranks, multiples = _axes(results, method, n_factors, flexibility)
    settings = list(product(ranks, multiples))
    methods = [_vary(method, *setting) for setting in settings]
    names, request = panel.sample.regressors, results._cells.request
    if request.kind in RESAMPLED:
        request = replace(request, kind="clustered")
    task = partial(_fit, type(fitter), replace(panel, formula=None), fitter.settings, request)
    fits = run_tasks(task, methods, n_jobs=n_jobs, progress=progress, label="sensitivity")

    rows = []
    for (rank, multiple), found in zip(settings, fits, strict=True):
        if isinstance(found, str):
            warn(f"n_factors={rank}, flexibility={multiple} gives NaN. {found}", TwoWayWarning)
            found = np.nan, np.nan, 1.0, False
        params, errors, df, converged = found
        margin = errors * critical_value(alpha, df if results.use_t else None)
        columns = {"regressor": names, "n_factors": rank, "flexibility": multiple}
        columns |= {"estimate": params, "std_error": errors}
        columns |= {"lower": params - margin, "upper": params + margin, "converged": converged}
        rows.append(pd.DataFrame(columns))
    return pd.concat(rows).sort_index(kind="stable").reset_index(drop=True)


def _axes(
    results: TwoWayResults, method: Method, ranks: Any, multiples: Any
) -> tuple[list[Any], list[float]]:
    """Return the numbers of factors and the multiples of the flexibility to try."""
    has_rank = ProxyTraits.of(method.proxy).has_rank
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
    return [None] if ranks is None else np.ravel(ranks).tolist(), np.ravel(multiples).tolist()


def _vary(method: Method, rank: int | None, multiple: float) -> Method:
    proxy: Any = method.proxy
    smoother: Any = method.smoother
    if rank is not None:
        proxy = replace(proxy, n_factors=rank)
    if multiple != 1:
        smoother = replace(smoother, flexibility=smoother.flexibility * multiple)
    return replace(method, proxy=proxy, smoother=smoother)


def _fit(
    fitter_class: Any, panel: Panel, settings: Any, request: CovarianceRequest, method: Method
) -> Any:
    """Return the estimate, its errors, their df and convergence; or why there are none."""
    try:
        with muted(TwoWayWarning):
            fitter = fitter_class(panel, replace(settings, method=method), panel.sample)
            outcome = fitter.estimate()
            estimate, names = outcome.estimate, panel.sample.regressors
            check_identified(estimate, panel.within, names, "Leave this setting out.")
            found = fitter.analytic(outcome, request).covariance
    except ValueError as error:
        return str(error)
    return estimate.params, np.sqrt(np.diag(found.matrix)), found.df, estimate.converged
