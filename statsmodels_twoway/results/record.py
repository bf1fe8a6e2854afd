"""What a fit found, and the record of it that results show and save."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..covariance.allowances import Allowances
from ..covariance.clustering import residual_df
from ..covariance.instruments import ReducedForm
from ..covariance.matrices import Covariance
from ..covariance.resampling import Estimator
from ..covariance.sandwich import CovarianceRequest
from ..linalg.grids import Array, cross_products, observed
from ..linalg.projection import EFFECTS
from ..messages import some
from ..moment.estimate import Estimate, is_identified
from ..moment.recursion import Recursion

Parts = TypeVar("Parts")


@dataclass(frozen=True)
class Labelled:
    """Values with a row per entity (axis 0) or period (axis 1); a frame is made on request.

    `columns` is None if the columns are those same entities or periods.
    """

    values: Array
    axis: int
    columns: list[str] | None


@dataclass(frozen=True)
class Cells:
    """The part of a record that grows with the panel."""

    resid: Array
    effects: Array
    frames: dict[str, list[Labelled]]
    request: CovarianceRequest
    tables: dict[str, Any] = field(default_factory=dict, kw_only=True)  # of a policy study
    row_effects: Array | None = None  # ĝ on each row of a Poisson regression


@dataclass(frozen=True)
class Record:
    """The numbers behind a results object.

    Attributes
    ----------
    heterogeneity : str
        What the estimator allows for, in a few words.
    additive : (bool, bool)
        Whether that includes entity effects, and period effects.
    details : dict
        The estimator's own lines of the summary.
    df_inference : float
        The degrees of freedom of t and F tests.
    sampling_df : float or None
        See `Covariance`.
    joint_df : float or None
        The most degrees of freedom that a test of over two restrictions has;
        None for `df_inference`.
    checks : dict
        For each score test, its p-value for each regressor.
    bias_bound : ndarray or None
        A bias that intervals and p-values allow for.
    separate_steps, reads_proxies : bool
        Whether each variable had a first step of its own, and whether the weights used proxies.
    tests : dict
        The chi-squared statistic and the degrees of freedom of each test of a dynamic panel.
    recursion : Recursion or None
        How the lagged outcomes among the regressors follow from the past.
    weakness : float
        From 0 to 1: how far intervals and tests allow for weak instruments.
    fixed_effects : ndarray or None
        The two-way fixed effects estimate.
    """

    estimator: str
    heterogeneity: str
    additive: tuple[bool, bool]
    params: Array
    cov: Array
    cov_type: str
    cov_label: str
    use_t: bool
    df_inference: float
    df_resid: float
    effective_df: tuple[float, float]
    ssr: float
    rsquared: float
    variation_left: Array
    converged: bool
    tuning: dict[str, Any]
    details: dict[str, str]
    notes: list[str]
    cells: Cells | None
    sampling_df: float | None = None
    checks: dict[str, Array] = field(default_factory=dict)
    bias_bound: Array | None = None
    reduced_form: ReducedForm | None = None
    fixed_effects: Array | None = None
    joint_df: float | None = None
    separate_steps: bool = False
    reads_proxies: bool = True
    tests: dict[str, tuple[float, float]] = field(default_factory=dict)
    recursion: Recursion | None = None
    weakness: float = 0.0

    def derived(self, params: Array, found: Covariance, **changes: Any) -> Record:
        """Return the record of another regression on the fit's rows. It holds no data."""
        return replace(
            self,
            params=params,
            cov=found.matrix,
            cov_label=found.label,
            df_inference=found.df,
            sampling_df=found.sampling_df,
            joint_df=None,
            weakness=0.0,
            variation_left=np.nan * params,
            cells=None,
            **changes,
        )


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
    tests: dict[str, tuple[float, float]] = field(default_factory=dict)
    weakness: float = 0.0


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
    effects = estimate.effects
    absorbed = estimate.problem.absorbed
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
        cells=Cells(
            estimate.resid, effects, findings.frames, request, row_effects=findings.row_effects
        ),
        sampling_df=found.sampling_df,
        joint_df=max(found.df, found.sampling_df or 0.0),
        checks=findings.checks,
        bias_bound=findings.bias_bound,
        reduced_form=findings.reduced_form,
        fixed_effects=findings.fixed_effects,
        separate_steps=findings.separate_steps,
        reads_proxies=findings.reads_proxies,
        tests=findings.tests,
        recursion=estimate.problem.data.recursion,
        weakness=findings.weakness,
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
