"""The results of `TwoWayTreatmentEffects`."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from .._arrays import Array
from .._messages import check_alpha, check_count, some
from .._parallel import threads_for
from ..panel.panel import to_grid
from ..treatment.estimator import adoption_steps, fit_treatment, held_out, split_cells
from . import hypotheses
from .base import TwoWayResults
from .saving import saveable

_LEADS, _BAND_DRAWS = 5, 20_000


@saveable
class TreatmentResults(TwoWayResults):
    """The average effect on the treated, as ``params["ATT"]``, and the effects behind it.

    Tables of effects have the columns ``estimate``, ``std_error``, ``pvalue``, ``lower``,
    ``upper`` and ``n_cells``. After a jackknife or a bootstrap their errors are clustered.
    """

    @property
    def counterfactual(self) -> pd.DataFrame:
        """The outcome without treatment, a row per entity and a column per period.

        It is imputed in treated cells, fitted in the others, and NaN where there is no data.
        """
        panel = self._panel
        grid = self._cells.effects + np.tensordot(self._slopes, panel.values[1:], 1)
        grid = grid if panel.mask is None else np.where(panel.mask, grid, np.nan)
        return pd.DataFrame(grid, panel.labels(0), panel.labels(1))

    def aggregate(self, by: Any = "cohort", *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean effect in groups of the treated cells.

        Parameters
        ----------
        by : {"cohort", "time", "entity"}, the name of a column, or a Series
            A cohort is named by the period in which it is first treated.
        alpha : float, default 0.05
            One minus the coverage of the intervals.
        """
        panel, index = self._panel, self._panel.rows.index
        treated = split_cells(panel.problem)[1]
        built_in = {
            "entity": (index.entity, index.entities),
            "time": (index.period, index.periods),
            "cohort": (treated.argmax(axis=1)[index.entity], index.periods.rename("cohort")),
        }
        if isinstance(by, str) and by in built_in:
            codes, labels = built_in[by]
        else:
            series = panel.rows.align_one(by, "by")
            codes, labels = pd.factorize(series, sort=True)
            labels = pd.Index(labels, name=series.name)
            if (lacking := np.flatnonzero((codes < 0) & treated.take(index.cells))).size:
                raise ValueError(
                    f"by is missing in treated rows: {index.describe(lacking)}. Fill it in."
                )
        used, means, cov, df, counts = self._means(self._outcome.parts, to_grid(panel.rows, codes))
        return self._table(labels[used], means, cov, df, counts, alpha)

    def event_study(self, leads: int = _LEADS, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean effect by periods since the first treatment, which is period 0.

        Parameters
        ----------
        leads : int, default 5
            The periods before adoption to show. They are held out together, and imputed as if
            they were treated. An entity gives up at most half of its history for that.
        alpha : float, default 0.05
            One minus the coverage: of each interval, and of the band from ``band_lower`` to
            ``band_upper``, which holds for all rows at once.
        """
        check_count("leads", leads, 0)
        parts = [*self._before(leads), self._by_event_time(self._outcome.parts)]
        times, means, covs, dfs, counts = zip(*parts, strict=True)
        # Taking the two parts as independent can only widen the band (Šidák's inequality).
        cov, df = block_diag(*covs), min(dfs)
        labels = pd.Index(np.concatenate(times), name="event_time")
        table = self._table(labels, np.concatenate(means), cov, df, np.concatenate(counts), alpha)
        margin = _largest_t(cov, df, alpha) * table["std_error"]
        return table.assign(
            band_lower=table["estimate"] - margin, band_upper=table["estimate"] + margin
        )

    def pretrend_test(self, leads: int = _LEADS) -> hypotheses.Contrast:
        """Test that the mean held-out effect before adoption, as in `event_study`, is zero.

        One degree of freedom keeps its size with few treated entities, where a joint test does
        not. For a pattern whose mean is zero, see the band of `event_study`.
        """
        check_count("leads", leads, 1)
        for _, means, cov, df, counts in self._before(leads):
            shares = counts[None] / counts.sum()
            return hypotheses.wald_test(shares @ means, shares @ cov @ shares.T, df)
        raise ValueError(
            f"The treated entities ({some(self.aggregate('entity').index)}) have too few periods "
            "before adoption to hold any out."
        )

    @property
    def fitted_values(self) -> pd.Series:
        """ATT × D + Xβ̂ on the user's rows."""
        return super().fitted_values + self._panel.to_series(
            self._beyond_slopes - self._cells.effects, "fitted_values"
        )

    @property
    def _slopes(self) -> Array:
        return self._record.params[1:]

    @property
    def _beyond_slopes(self) -> Array:
        return self._cells.effects + self._record.params[0] * split_cells(self._panel.problem)[1]

    def _before(self, leads: int) -> list[tuple[Any, ...]]:
        """Return `_by_event_time` for the held-out periods; nothing if there are none."""
        problem, rank = self._panel.problem, self.model._settings.rank
        earlier = held_out(problem, leads, rank)
        if not split_cells(earlier)[1].any():
            return []
        with threads_for(problem.data.y.size):
            return [self._by_event_time(fit_treatment(earlier, rank, self._slopes))]

    def _by_event_time(self, fit: Any) -> tuple[Any, ...]:
        part = fit.estimate.problem
        adoption = adoption_steps(self._panel.problem)[part.data.entities]
        since = np.nan_to_num(part.steps - adoption[:, None]).astype(np.int64)
        used, *found = self._means(fit, since - since.min())
        return used + since.min(), *found

    def _means(self, fit: Any, codes: Array) -> tuple[Any, ...]:
        """Return the codes of the treated cells, their means, covariance, df and sizes."""
        treated = fit.imputation.treated
        used, counts = np.unique(codes[treated], return_counts=True)
        labels = np.where(treated, np.searchsorted(used, codes), -1)
        means, cov, _, df = self.model._means(fit, labels, self._cells.request, self._outcome.parts)
        return used, means, cov, df, counts

    def _table(
        self, labels: pd.Index, means: Array, cov: Array, df: float, counts: Array, alpha: float
    ) -> pd.DataFrame:
        check_alpha(alpha)
        errors, reference = np.sqrt(np.diag(cov)), df if self.use_t else None
        margin = hypotheses.critical_value(alpha, reference) * errors
        pvalues = hypotheses.two_sided(hypotheses.ratio(means, errors), reference)
        columns = {"estimate": means, "std_error": errors, "pvalue": pvalues}
        return pd.DataFrame(
            columns | {"lower": means - margin, "upper": means + margin, "n_cells": counts}, labels
        )


def _largest_t(cov: Array, df: float, alpha: float) -> float:
    """Return the critical value of the largest of correlated t statistics, by simulation."""
    errors = np.sqrt(np.diag(cov)) + 1e-300
    values, vectors = np.linalg.eigh(cov / errors[:, None] / errors)
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((_BAND_DRAWS, len(cov))) * np.sqrt(values.clip(0)) @ vectors.T
    # Each statistic has an estimated error of its own, so the level is carried over to t.
    largest = np.quantile(np.abs(draws).max(axis=1), 1 - alpha)
    return hypotheses.critical_value(min(float(hypotheses.two_sided(largest, None)), alpha), df)
