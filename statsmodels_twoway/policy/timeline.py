"""The fits that estimate effects outside the treated cells, each holding some cells out.

Which cells a fit holds out depends on the data alone, never on what is displayed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from ..estimation.absorbed_fit import free_terms
from ..estimation.problem import Problem
from ..linalg.grids import Array, whitener
from .assignment import TreatmentSettings, least_untreated
from .estimator import NothingToImputeError, fit_treatment
from .means import Averager, Means
from .tuning import POLICY

# Means of one fit's cells.
Part = tuple[Averager, Means]


@dataclass(frozen=True)
class Timeline:
    """The main fit, and its refits. Each of those is None if it can impute nothing."""

    main: Averager
    settings: TreatmentSettings

    @property
    def base_period(self) -> int:
        """The last event time that the treatment cannot have reached."""
        return -1 - self.settings.anticipation

    @property
    def first_near_lead(self) -> int:
        """The first event time that `near_leads` holds out."""
        return self.base_period + 1 - POLICY.held_out_leads

    @cached_property
    def near_leads(self) -> Averager | None:
        """The last periods before adoption, forecast together from the history before them."""
        return self._refit(self._before_adoption(self._last_of_history(self.first_near_lead)))

    @cached_property
    def far_leads(self) -> Averager | None:
        """All earlier periods, imputed backwards in time from those last ones."""
        cells = self.main.fit.cells
        problem = self._before_adoption(cells.history & (cells.event_time < self.first_near_lead))
        backwards = problem.take(np.arange(problem.data.shape[1])[::-1], 1)
        return self._refit(replace(backwards, steps=backwards.steps[0] - backwards.steps))

    @cached_property
    def anchored(self) -> Averager | None:
        """The treated cells and the base period, forecast together."""
        base, fit = self._last_of_history(self.base_period), self.main.fit
        mask = fit.cells.untreated | fit.cells.treated
        return self._refit(_pretending(fit.estimate.problem, fit.cells.treated | base, mask))

    @cached_property
    def after_exits(self) -> Averager | None:
        """The fit in which no period after an exit serves as a control."""
        if np.isinf(self.settings.carryover):
            return self.main
        settings = replace(self.settings, carryover=np.inf)
        return self._refit(self.main.fit.estimate.problem, settings)

    def holding_out(self, times: Sequence[int]) -> Averager | None:
        """Return the fit that imputes these event times from the rest of the history."""
        cells = self.main.fit.cells
        return self._refit(self._before_adoption(cells.history & np.isin(cells.event_time, times)))

    def _last_of_history(self, first: int) -> Array:
        """Flag the history from an event time on, but never over half of an entity's."""
        fit = self.main.fit
        degree = free_terms(fit.estimate.problem).shape[1] - 1
        history, least = fit.cells.history, least_untreated(self.settings.rank, degree)[0]
        kept = np.maximum((history.sum(axis=1, keepdims=True) + 1) // 2, least)
        return history & (fit.cells.event_time >= first) & (history.cumsum(axis=1) > kept)

    def _before_adoption(self, pretended: Array) -> Problem:
        fit = self.main.fit
        mask = fit.cells.untreated & ~(fit.cells.event_time >= 0)
        return _pretending(fit.estimate.problem, pretended, mask)

    def _refit(
        self, problem: Problem, settings: TreatmentSettings | None = None
    ) -> Averager | None:
        main, settings = self.main, settings or TreatmentSettings(self.settings.rank)
        try:
            fit = fit_treatment(problem, settings, main.fit.estimate.params[1:])
        except NothingToImputeError:
            return None
        averager = Averager.of(fit, main.clusters, main.params_cov, main.counts_spread)
        if main.cell_variances is None:
            return averager
        return replace(averager, cell_variances=averager.on_own_cells(main.cell_variances))

    def covariance(self, parts: Sequence[Part]) -> Array:
        """Return the joint covariance of means from several fits, which share their noise."""
        blocks = [means.spread.matrix for _, means in parts]
        ends = np.cumsum([0, *map(len, blocks)])
        cross = np.zeros((ends[-1],) * 2)
        for first, second in combinations(range(len(parts)), 2):
            rows, columns = (slice(*ends[at : at + 2]) for at in (first, second))
            cross[rows, columns] = self._cross_covariance(parts[first], parts[second])
        cross += cross.T
        # Each block has allowances of its own, so the correlations between them could reach one.
        whiten = block_diag(*(whitener(block, 1e-10) for block in blocks))
        strongest = -np.linalg.eigvalsh(whiten @ cross @ whiten.T)[0]
        return block_diag(*blocks) + cross / max(strongest / POLICY.most_correlation, 1.0)

    def _cross_covariance(self, first: Part, second: Part) -> Array:
        """Return the covariance of two fits' means.

        Both are linear in the data. So one mean's covariance with every cell, put through the other
        imputation, is its covariance with the other means.
        """
        if len(first[1].values) > len(second[1].values):
            return self._cross_covariance(second, first).T
        (own, means), (other, theirs), main = first, second, self.main
        matrix, data = main.fit.imputer.forecast.covariance.matrix, own.fit.estimate.problem.data
        noise, rows = matrix @ main.placebos.spread @ matrix, []
        for number in range(len(means.values)):
            weights, on_gaps = np.zeros(main.fit.grid.shape), means.weights[[number]].toarray()
            on_cells = own.fit.imputer.cell_weights(on_gaps.reshape(data.shape))
            weights[np.ix_(data.entities, data.periods)] = on_cells
            if main.cell_variances is None:
                with_cells = main.placebos.scales[:, None] * weights @ noise
            else:
                with_cells = weights * main.cell_variances
            rows.append(
                theirs.weights @ other.fit.imputer.gaps(other.on_own_cells(with_cells)).ravel()
            )
        return np.array(rows) + means.slopes @ main.params_cov @ theirs.slopes.T


def _pretending(problem: Problem, treated: Array, mask: Array) -> Problem:
    """Return the study in which these cells are treated, and only those of the `mask` are seen."""
    assert problem.auxiliary is not None
    return replace(
        problem,
        data=replace(problem.data, values=problem.data.values * mask, mask=mask),
        weights=None if problem.weights is None else problem.weights * mask,
        absorbed=problem.absorbed and replace(problem.absorbed, mask=mask),
        auxiliary=np.concatenate([1.0 * treated[None], problem.auxiliary[1:]]),
    )
