"""What a model found, before any covariance is chosen, and the record that is made of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..estimation.estimate import Estimate, is_identified
from ..inference.allowances import Allowances
from ..inference.corrections import residual_df
from ..inference.covariance import CovarianceRequest
from ..inference.instruments import ReducedForm
from ..inference.matrices import Covariance
from ..inference.resampling import Estimator
from ..linalg.grids import Array, cross_products, observed
from ..linalg.projection import EFFECTS
from ..messages import some
from .record import Cells, Labelled, Record

Parts = TypeVar("Parts")


@dataclass
class Findings(Generic[Parts]):
    """An estimate, and what its model has to say about it.

    Attributes
    ----------
    parts : Parts
        The model's own account of the fit, which its covariance and its checks read.
    refit : callable
        Repeats the whole estimator on another `Problem`. It must pickle.

    residuals : ndarray, optional
        The residualised outcome, regressors and instruments, if there are instruments.
    fixed_effects : ndarray, optional
        The two-way fixed effects estimate, to show beside this one.
    checks, reduced_form, df_resid
        These depend on the covariance, as further details and notes do. `Fitter.fit` adds them to a
        copy, so that another covariance needs no new estimate.
    row_effects, rsquared : optional
        In a Poisson regression, ĝ on each row, and the share of the deviance that is explained.
    """

    estimate: Estimate
    parts: Parts
    refit: Estimator
    estimator: str
    heterogeneity: str
    details: dict[str, str] = field(default_factory=dict)
    tuning: dict[str, Any] = field(default_factory=dict)
    frames: dict[str, list[Labelled]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    allowances: Allowances | None = None
    residuals: Array | None = None
    bias_bound: Array | None = None

    fixed_effects: Array | None = None
    row_effects: Array | None = None
    rsquared: float | None = None
    checks: dict[str, Array] = field(default_factory=dict)
    reduced_form: ReducedForm | None = None
    df_resid: float | None = None
    separate_steps: bool = False
    reads_proxies: bool = True


def to_record(
    findings: Findings[Parts],
    found: Covariance,
    request: CovarianceRequest,
    use_t: bool,
    left: Array,
) -> Record:
    """Gather the numbers behind a results object; `left` is the regressors' variation left."""
    estimate = findings.estimate
    explained = float(estimate.params @ estimate.gram @ estimate.params)
    ssr = estimate.ssr
    if estimate.within_cells is not None and findings.row_effects is None:
        weights = np.append(1.0, -estimate.params)
        ssr += float(weights @ estimate.within_cells.gram @ weights)
    if findings.residuals is not None:  # with instruments, Y̌'s sum of squares does not split
        outcome_ss = cross_products(
            observed(findings.residuals[:1], estimate.mask), estimate.weights
        )
        explained = outcome_ss.item() - ssr
    rsquared = explained / (explained + ssr or 1.0)
    if findings.row_effects is None:  # a cell's weight counts its rows relative to the mean cell
        ssr *= 1 + estimate.problem.extra_rows[0] / estimate.nobs
    effects, absorbed = estimate.effects, estimate.problem.absorbed
    if absorbed is not None and absorbed.groups and estimate.mask is not None:
        effects = np.where(estimate.mask, effects, np.nan)  # a hole has no absorbed level
    return Record(
        estimator=findings.estimator,
        heterogeneity=findings.heterogeneity,
        additive=EFFECTS[estimate.problem.effects],
        params=estimate.params,
        cov=found.matrix,
        cov_type=request.kind,
        cov_label=found.label,
        use_t=use_t,
        df_inference=float(found.df),
        df_resid=findings.df_resid
        or residual_df(estimate) + estimate.extra_rows - len(estimate.params),
        effective_df=(float(estimate.effective_df.entity), float(estimate.effective_df.time)),
        ssr=ssr,
        rsquared=rsquared if findings.rsquared is None else findings.rsquared,
        variation_left=left,
        converged=bool(estimate.converged),
        tuning=findings.tuning,
        details=findings.details,
        notes=findings.notes,
        cells=Cells(estimate.resid, effects, findings.frames, request, findings.row_effects),
        sampling_df=found.sampling_df,
        joint_df=max(found.df, found.sampling_df or 0.0),
        checks=findings.checks,
        bias_bound=findings.bias_bound,
        reduced_form=findings.reduced_form,
        fixed_effects=findings.fixed_effects,
        separate_steps=findings.separate_steps,
        reads_proxies=findings.reads_proxies,
    )


def above_rounding(found: Covariance, estimate: Estimate) -> Covariance:
    """In an exact fit, raise the covariance so that rounding error is never significant."""
    outcome = estimate.problem.data.y
    rounding = 1e-26 * float(np.vdot(outcome, outcome))
    if estimate.ssr > rounding or estimate.within_cells is not None:
        return found
    return replace(found, matrix=found.matrix + 100 * rounding * estimate.bread)


def check_identified(estimate: Estimate, within: Array, names: list[str], remedy: str) -> None:
    """Refuse an estimate that rests on no observations, or on no variation."""
    if residual_df(estimate) + estimate.extra_rows < len(estimate.params) + 1:
        raise ValueError(
            "The panel is too small, or the fit too flexible: heterogeneity and regressors use "
            f"all {estimate.nobs} observations. {remedy}"
        )
    if not is_identified(estimate, within):
        scale = np.sqrt(within)
        weakest = np.linalg.eigh(estimate.gram / np.outer(scale, scale))[1][:, 0]
        raise ValueError(
            f"The estimated heterogeneity has absorbed {some(np.array(names)[abs(weakest) > 0.05])}"
            f": no variation is left to estimate a coefficient from. Drop it from the model. "
            f"{remedy}"
        )
