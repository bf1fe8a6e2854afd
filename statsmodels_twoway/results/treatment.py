"""The results of `TwoWayTreatmentEffects`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..exceptions import PanelStructureWarning
from ..linalg.grids import Array
from ..linalg.threads import threads_for
from ..messages import (
    check_alpha,
    check_choice,
    check_count,
    check_positive,
    showing_progress,
    warn,
)
from ..panel.layout import cell_constants
from ..panel.policy import as_dummy
from ..treatment import events, placebos
from ..treatment.bounds import RelativeMagnitudes
from ..treatment.means import Averager
from . import effect_tables, hypotheses
from .base import TwoWayResults
from .cohorts import Cohorts
from .effect_tables import LEADS, mean_test
from .saving import saveable


@saveable
class TreatmentResults(TwoWayResults):
    """The average effect on the treated, as ``params["ATT"]``, and the effects behind it.

    Tables of effects have the columns ``estimate``, ``std_error``, ``pvalue``, ``lower``,
    ``upper`` and ``n_cells``. After a jackknife or a bootstrap their errors are clustered.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("factor", 60, 20).data
    >>> entity, time = data.index.codes
    >>> data["law"] = (entity < 12) & (time >= 14 + entity % 2)
    >>> data["y"] += data["law"]  # a true effect of 1
    >>> effects = twf.treatment_effects("y ~ x", data, treatment="law").fit()
    >>> effects.conf_int().round(2)
            0     1
    ATT  0.57  1.39
    x    1.93  2.07
    """

    _legend = (
        "Donors: the untreated entities in the period of a treated cell, on average.",
        "Pre-trend test: that the mean effect in held-out periods before adoption is zero.",
    )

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
            A cohort is named by the period in which it is first treated, or "unknown". If the data
            has a column of one of these names, that column is used.
        alpha : float, default 0.05
            One minus the coverage of the intervals.

        Examples
        --------
        >>> effects.aggregate("cohort")[["estimate", "std_error"]].round(2)
                estimate  std_error
        cohort
        14          0.92       0.27
        15          1.05       0.28
        """
        check_alpha(alpha)
        panel, index = self._panel, self._panel.rows.index
        chosen = self._averager.fit.cells.treated
        sides = {"entity": (index.entity, index.entities), "time": (index.period, index.periods)}
        is_built_in = isinstance(by, str) and by not in panel.rows.frame.columns
        if is_built_in and by in sides:
            codes, labels = sides[by]
        elif is_built_in and by == "cohort":
            cohorts = self._cohorts
            codes, labels = cohorts.numbers[index.entity] % len(cohorts.names), cohorts.names
        else:
            series = panel.rows.align_one(by, "by")
            codes, labels = pd.factorize(series, sort=True)
            labels = pd.Index(labels, name=series.name)
            if (lacking := np.flatnonzero((codes < 0) & chosen.take(index.cells))).size:
                raise ValueError(
                    f"by is missing in treated rows: {index.describe(lacking)}. Fill it in."
                )
        means = self._averager(cell_constants(panel.rows, codes, "by"), chosen)
        parts = means.values, means.spread.variances, means.counts
        return effect_tables.table(labels[means.labels], *parts, self._reference(means.df), alpha)

    def event_study(
        self,
        leads: int = LEADS,
        *,
        window: tuple[int, int] | None = None,
        bin: bool = False,
        balance: int | bool | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the mean effect by periods since the first treatment, which is period 0.

        Parameters
        ----------
        leads : int, default 5
            The periods before adoption to show. They are held out together, and imputed as if
            they were treated. An entity gives up at most half of its history for that.
        window : (int, int), optional
            The first and the last event time to show, in place of `leads`.
        bin : bool, default False
            Let the two ends of the window also hold all that lies beyond them.
        balance : int or True, optional
            Use only the entities that are seen in every event time from 0 to this one; or, if
            True, in every event time of the window.
        alpha : float, default 0.05
            One minus the coverage: of each interval, and of the band from ``band_lower`` to
            ``band_upper``, which holds for all rows at once.

        Examples
        --------
        >>> print(effects.event_study(window=(-2, 1), bin=True)["estimate"].round(1).to_dict())
        {-2: -0.1, -1: 0.3, 0: 1.0, 1: 1.0}
        """
        check_alpha(alpha)
        study = self._event_study(leads, window, bin, balance)
        return effect_tables.event_table(study, self._reference(study.df), alpha)

    def event_covariance(
        self,
        leads: int = LEADS,
        *,
        window: tuple[int, int] | None = None,
        bin: bool = False,
        balance: int | bool | None = None,
    ) -> pd.DataFrame:
        """Return the covariance of the estimates of `event_study`, which has the same arguments.

        Examples
        --------
        >>> effects.event_covariance(window=(-2, 1)).shape
        (4, 4)
        """
        study = self._event_study(leads, window, bin, balance)
        labels = pd.Index(study.times, name="event_time")
        return pd.DataFrame(study.cov, labels, labels)

    def pretrend_test(
        self, leads: int = LEADS, *, kind: str = "mean", margin: float | None = None
    ) -> hypotheses.Contrast:
        """Test the held-out effects before adoption, which `event_study` shows.

        Parameters
        ----------
        leads : int, default 5
            The periods to hold out, before any that `anticipation` sets aside.
        kind : {"mean", "joint", "equivalence"}
            The null is that their mean is zero, which keeps its size with few treated entities;
            that each is zero; or that some lies outside ± `margin`, so that a small p-value is
            evidence *for* the model.
        margin : float, optional
            In units of the outcome. By default 0.36 times the standard deviation of the untreated
            cells net of additive effects (Hartman and Hidalgo 2018).

        Examples
        --------
        >>> print(effects.pretrend_test(kind="joint").pvalue.round(2))
        0.67
        """
        check_count("leads", leads, 1)
        check_choice("kind", kind, ["mean", "joint", "equivalence"])
        if margin is not None and kind != "equivalence":
            raise ValueError("margin belongs to kind='equivalence'. Leave it out.")
        if kind == "mean":
            with threads_for(self.nobs):
                before = events.pretrend(self._averager, self.model._settings, leads)
            if before is None:
                raise ValueError(effect_tables.NOTHING_HELD_OUT)
            return mean_test(before)
        study = self._with_leads(leads)
        study, fit = study.part(study.is_held_out), self._averager.fit
        if kind == "joint":
            return hypotheses.wald_test(study.values, study.cov, study.df, study.df)
        margin = 0.36 * fit.grid[fit.cells.untreated].std() + 1e-300 if margin is None else margin
        check_positive("margin", margin)
        return effect_tables.equivalence_test(study, margin)

    def honest_bounds(
        self,
        m: float | Sequence[float] = (0.0, 0.5, 1.0, 1.5, 2.0),
        *,
        leads: int = LEADS,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return intervals for the ATT that allow the model to fail (Rambachan and Roth 2023).

        Parameters
        ----------
        m : float or sequence of float
            From one treated period to the next, the bias may change by up to m times its largest
            change among the held-out periods before adoption.
        leads : int, default 5
            The number of those periods.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` for each m. Its ``attrs["breakdown"]`` is the least m at which
            the interval holds zero.

        Examples
        --------
        >>> effects.honest_bounds(m=[0, 0.5]).round(1)
             lower  upper
        m
        0.0    0.6    1.4
        0.5   -2.0    4.0
        """
        check_alpha(alpha)
        check_count("leads", leads, 1)
        magnitudes = effect_tables.magnitudes(m)
        bounds = RelativeMagnitudes.of(self._with_leads(leads))
        if not self._cohorts.undated.any():
            bounds = bounds.with_error(self.bse.iloc[0])
        critical = hypotheses.critical_value(alpha, self._df())
        rows = [bounds.interval(magnitude, critical) for magnitude in magnitudes]
        table = pd.DataFrame(rows, pd.Index(magnitudes, name="m"), ["lower", "upper"])
        table.attrs["breakdown"] = bounds.breakdown(critical)
        return table

    def donor_weights(self, *, progress: bool = False) -> pd.DataFrame:
        """Return who stands in for each cohort: a row per donor, and a column per cohort.

        A donor's weight is the sum of those that the cohort's mean counterfactual puts on its
        untreated outcomes in the cohort's treated periods. Each column sums to one, and a weight
        may be negative.

        Examples
        --------
        >>> effects.donor_weights().sum().round(6).tolist()
        [1.0, 1.0]
        """
        with showing_progress(progress):
            return self._cohorts.weights(self._averager.fit, axis=0)

    def period_weights(self, *, progress: bool = False) -> pd.DataFrame:
        """Return which of its own periods stand in for each cohort; a row per period.

        A period's weight is that of the cohort's own untreated outcomes in it. Each column sums to
        one, and a weight may be negative.

        Examples
        --------
        >>> effects.period_weights().sum().round(6).tolist()
        [1.0, 1.0]
        """
        with showing_progress(progress):
            return self._cohorts.weights(self._averager.fit, axis=1)

    def placebos(
        self, cohort: Any = None, *, history: bool = False, progress: bool = False
    ) -> pd.Series:
        """Return each donor's error when it is left out and imputed as if it were treated.

        Parameters
        ----------
        cohort : label, optional
            The cohort whose dates the donors are given. By default, each cell's errors are
            averaged over the cohorts that are treated in its period.
        history : bool, default False
            Also give each earlier period's error, when it is forecast from the rest of the history.
        progress : bool, default False
            Show a progress bar.

        Examples
        --------
        >>> effects.placebos(cohort=14).unstack().shape
        (48, 6)
        """
        with showing_progress(progress):
            return self._cohorts.placebos(self._averager, cohort, history)

    def placebo_test(self, *, progress: bool = False) -> hypotheses.Contrast:
        """Test for no effect by ranking the treated entities' mean effect among the `placebos`.

        This permutation test assumes that adoption was as good as random, so that the treated
        would have erred like the donors. It gives every entity equal weight, and ignores clusters.

        Examples
        --------
        >>> print(effects.placebo_test().pvalue.round(2))
        0.0
        """
        with showing_progress(progress):
            found = placebos.permutation_pvalue(self._averager, self._cohorts.members)
        return effect_tables.plain_test("permutation", *found)

    @property
    def fitted_values(self) -> pd.Series:
        """ATT × D + Xβ̂ on the user's rows."""
        effect = self._record.params[0] * self._treatment
        return super().fitted_values + self._panel.to_series(effect, "fitted_values")

    def remove_data(self) -> None:
        """Drop everything that grows with the panel."""
        super().remove_data()
        self._kept_averager = None

    @property
    def _slopes(self) -> Array:
        return self._record.params[1:]

    def _policy_effect(self, frame: pd.DataFrame, cells: Array | None) -> Array | float:
        effect, name = self._record.params[0], self.model._sample.treatment
        if name is not None and name in frame.columns:
            return effect * as_dummy(frame[name])
        return 0.0 if cells is None else effect * self._treatment.take(cells)

    @property
    def _treatment(self) -> Array:
        assert self._panel.auxiliary is not None
        return self._panel.auxiliary[0]

    _kept_averager: Averager | None = None

    @property
    def _averager(self) -> Averager:
        if self._kept_averager is None:
            with threads_for(self.nobs):
                self._kept_averager = self._fitter.averager(
                    self._outcome.parts, self._cells.request
                )
        return self._kept_averager

    @property
    def _cohorts(self) -> Cohorts:
        return Cohorts.of(self._panel, self._outcome.parts.cells)

    def _reference(self, df: float) -> float | None:
        return df if self.use_t else None

    def _check_dates(self) -> None:
        cohorts = self._cohorts
        if not len(cohorts.labels):
            raise ValueError(f"{cohorts.note} No cohort is left; use aggregate('time').")
        if cohorts.note:
            warn(cohorts.note, PanelStructureWarning)

    def _event_study(
        self, leads: int, window: Any = None, bin: bool = False, balance: Any = None
    ) -> events.EventStudy:
        shown = effect_tables.read_window(leads, window, bin, balance)
        self._check_dates()
        with threads_for(self.nobs):
            study = events.event_study(self._averager, self.model._settings, shown)
        if study is None:
            last = np.nanmax(self._averager.fit.cells.event_time)
            raise ValueError(
                f"No treated entity is seen in that window, or throughout that balance. Event time "
                f"runs up to {last:.0f}; choose values within that."
            )
        return study

    def _with_leads(self, leads: int) -> events.EventStudy:
        study = self._event_study(leads + self.model._settings.anticipation)
        if not study.is_held_out.any():
            raise ValueError(effect_tables.NOTHING_HELD_OUT)
        return study
