"""From an estimate to the record of a fit: its covariance, its checks and its warnings."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array
from .._messages import some, warn
from ..estimation.corrections import residual_df
from ..estimation.covariance import Covariance, CovarianceRequest, covariance
from ..estimation.estimate import Estimate
from ..exceptions import ConvergenceWarning, CovarianceWarning, IdentificationWarning
from ..factors.projection import EFFECTS
from ..panel.panel import Panel
from ..results.record import Cells, Labelled, Record

_LITTLE_VARIATION = 0.01


@dataclass
class Outcome:
    """An estimate, and what its model has to say about it."""

    estimate: Estimate
    estimator: str
    heterogeneity: str
    details: dict[str, str]
    tuning: dict[str, Any] = field(default_factory=dict)
    frames: dict[str, list[Labelled]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    covariance: Covariance | None = None  # if the estimator has one of its own
    df_resid: float | None = None
    effects: str = "twoway"


def to_record(
    panel: Panel, outcome: Outcome, request: CovarianceRequest, use_t: bool, remedy: str
) -> Record:
    """Add the covariance, and warn about anything doubtful; `remedy` says what to try."""
    estimate = outcome.estimate
    left = check_identified(estimate, panel.within, panel.sample.regressors, remedy)
    found = outcome.covariance or covariance(estimate, request)
    explained = float(estimate.params @ estimate.gram @ estimate.params)
    df_resid = outcome.df_resid or residual_df(estimate) - len(estimate.params)
    details = dict(outcome.details)
    if outcome.covariance is None:
        details["Df correction"] = request.df_correction
    return Record(
        estimator=outcome.estimator,
        heterogeneity=outcome.heterogeneity,
        additive=EFFECTS[outcome.effects],
        params=estimate.params,
        cov=found.matrix,
        cov_type=request.kind,
        cov_label=found.label,
        use_t=use_t,
        df_inference=float(found.df),
        df_resid=df_resid,
        effective_df=(float(estimate.spent.entity), float(estimate.spent.time)),
        ssr=estimate.ssr,
        rsquared=explained / (explained + estimate.ssr or 1.0),
        variation_left=left,
        converged=bool(estimate.converged),
        tuning=outcome.tuning,
        details=details,
        notes=outcome.notes + _warn(panel, estimate, found, left, remedy),
        cells=Cells(estimate.resid, estimate.effects, outcome.frames, request),
    )


def check_identified(estimate: Estimate, within: Array, names: list[str], remedy: str) -> Array:
    """Return the share of each regressor's sum of squares `within` that is left, if enough is."""
    if residual_df(estimate) < len(estimate.params) + 1:
        raise ValueError(
            "The panel is too small, or the fit too flexible: heterogeneity and regressors use "
            f"all {estimate.nobs} observations. {remedy}"
        )
    scale = np.sqrt(within)
    shares = estimate.gram / np.outer(scale, scale)
    values, vectors = np.linalg.eigh(shares)
    if values[0] < 1e-13:
        absorbed = np.array(names)[np.abs(vectors[:, 0]) > 0.05]
        raise ValueError(
            f"The estimated heterogeneity has absorbed {some(absorbed)}: no variation is left "
            f"to estimate a coefficient from. Drop it from the model. {remedy}"
        )
    return np.diag(shares).copy()


def _warn(
    panel: Panel, estimate: Estimate, found: Covariance, left: Array, remedy: str
) -> list[str]:
    notes = []
    if not estimate.converged:
        message = f"The fit did not converge, so the estimates may be off. {remedy}"
        notes.append(warn(message, ConvergenceWarning))
    if found.repaired:
        message = (
            "The two-way clustered covariance was not positive semi-definite. It was repaired "
            "upwards, by limiting how far each direction of clustering can lower a variance. "
            "One-way clustering (cluster_entity=True) never needs this."
        )
        notes.append(warn(message, CovarianceWarning))
    if len(thin := np.array(panel.sample.regressors)[left < _LITTLE_VARIATION]):
        message = (
            f"Almost none (under {_LITTLE_VARIATION:.0%}) of the variation in {some(thin)} "
            f"survives the removal of the heterogeneity. {remedy}"
        )
        notes.append(warn(message, IdentificationWarning))
    return notes
