"""Everything that a fit found, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..inference.covariance import CovarianceRequest
from ..inference.instruments import ReducedForm
from ..inference.matrices import Covariance
from ..linalg.grids import Array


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
            variation_left=np.nan * params,
            cells=None,
            **changes,
        )
