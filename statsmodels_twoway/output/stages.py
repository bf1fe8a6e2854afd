"""The regressions behind a fit with instruments, all under that fit's weights."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..estimation.estimate import Estimate
from ..fitting.record import Record
from ..inference.allowances import Allowances
from ..inference.corrections import residual_df
from ..inference.covariance import CovarianceRequest, covariance
from ..linalg.grids import Array, cross_products, observed


@dataclass(frozen=True)
class Stages:
    """A fit, with its residualised outcome, regressors and instruments."""

    record: Record
    estimate: Estimate
    residuals: Array
    request: CovarianceRequest
    allowances: Allowances | None

    def on_instruments(self, position: int) -> Record:
        """Regress the variable at this position on the exogenous regressors and the instruments."""
        return self._regress(position, self.residuals[self.estimate.problem.data.predetermined])

    def with_first_stage_residuals(self) -> Record:
        """Regress the outcome on all regressors, and then on what their first stages leave."""
        data = self.estimate.problem.data
        regressors, endogenous = self.residuals[1 : len(data.values)], list(data.endogenous)
        left = (regressors - self.estimate.regressors)[endogenous]
        return self._regress(0, np.concatenate([regressors, left]))

    def _regress(self, position: int, regressors: Array) -> Record:
        mask, weights = self.estimate.mask, self.estimate.weights
        outcome, regressors = observed(self.residuals[position], mask), observed(regressors, mask)
        stage = replace(self.estimate, regressors=regressors, amplification=None)
        params = np.tensordot(stage.outcome_weights, outcome, 2)
        stage = replace(stage, params=params, resid=outcome - np.tensordot(params, regressors, 1))
        allowances = self.allowances and replace(self.allowances, drift=None)
        return self.record.derived(
            params,
            covariance(stage, self.request, allowances),
            cov_type=self.request.kind,
            df_resid=residual_df(stage) - len(params),
            ssr=stage.ssr,
            rsquared=1 - stage.ssr / cross_products(outcome[None], weights).item(),
            notes=[],
            checks={},
            reduced_form=None,
            fixed_effects=None,
        )
