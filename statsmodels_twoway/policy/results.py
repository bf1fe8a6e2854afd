"""The results of `TwoWayTreatmentEffects`."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..covariance.matrices import critical_value
from ..exceptions import PanelStructureWarning, TwoWayWarning
from ..linalg.grids import Array
from ..linalg.threads import threads_for
from ..messages import (
    check_alpha,
    check_choice,
    check_count,
    check_flag,
    check_positive,
    muted,
    showing_progress,
    warn,
)
from ..results import hypotheses
from ..results.base import TwoWayResults
from ..results.hypotheses import estimate_table
from ..results.record import Findings
from ..results.saving import saveable
from ..results.wrapper import TwoWayResultsWrapper
from . import effect_tables
from .assignment import Assignment
from .averages import Averager
from .cohorts import Cohorts, permutation_pvalue, subgroups
from .effect_tables import LEADS, regress_effects
from .estimator import TreatmentFit
from .fitter import TreatmentFitter
from .sample import as_dummy
from .timeline import EventStudy, RelativeMagnitudes, Timeline, Window, event_study, exit_study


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
    x    1.93  2.08
    """

    _fitter: TreatmentFitter
    _findings: Findings[TreatmentFit]
    _kept_timeline: Timeline | None = None
    _instead_of_linear = "For a policy study, see counterfactual and aggregate()."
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

    def aggregate(self, by: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean effect in groups of the treated cells.

        Parameters
        ----------
        by : {"cohort", "time", "entity"}, the name of a column, or a Series
            By default cohorts, each named by the period in which it is first treated, or
            "unknown". If you name a column of the data, that is used, even if it is called
            "cohort".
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
        groups, labels = self._subgroups(by)

        def means() -> dict[str, Array]:
            is_by_period = (groups == groups.max(axis=0))[groups >= 0].all()
            averager = self._averager if is_by_period else self._averager.for_groups(groups)
            found = averager(groups, averager.fit.cells.treated)
            columns = {"groups": found.labels, "values": found.values, "counts": found.counts}
            return columns | {"variances": found.spread.variances, "dfs": found.dfs}

        found = self._table(f"means {_fingerprint(groups)}", means)
        dfs = found["dfs"] if self.use_t else None
        table = estimate_table(
            labels[found["groups"]], found["values"], found["variances"], dfs, alpha
        )
        return table.assign(n_cells=found["counts"])

    def regress(self, formula: str, data: Any = None) -> TwoWayResultsWrapper:
        """Regress the treated cells' effects on doses or traits, with the fit's weights.

        The forecast is first allowed to depend on these terms, since entities with other doses or
        traits may have been on other paths anyway. The errors are of the fit's kind.

        Parameters
        ----------
        formula : str
            The right-hand side, such as ``"dose + west"``. It has an intercept, and may use
            ``event_time``.
        data : DataFrame, optional
            Further or newer columns, matched by entity and period. Saved results need it, as they
                hold only the columns that the fit used.

        Returns
        -------
        results
            With ``params``, ``bse``, ``conf_int()``, ``wald_test()`` and ``summary()``.

        Examples
        --------
        >>> print(effects.regress("event_time").params.round(1).to_dict())
        {'Intercept': 0.9, 'event_time': 0.0}
        """
        scope = patsy.EvalEnvironment.capture(1).namespace
        with threads_for(self._panel.shape):
            return regress_effects(self, self._averager, formula, data, scope)

    def event_study(
        self,
        leads: int = LEADS,
        *,
        window: tuple[int, int] | None = None,
        bin: bool = False,
        balance: int | bool | None = None,
        by: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return the mean effect by periods since the first treatment, which is period 0.

        Parameters
        ----------
        leads : int, default 5
            The periods before adoption to show. The last five are always held out together, and
            imputed as if they were treated; an entity gives up at most half of its history for
            that. Earlier ones are imputed backwards from those five.
        window : (int, int), optional
            The first and the last event time to show, in place of `leads`.
        bin : bool, default False
            Let the two ends of the window also hold all that lies beyond them.
        balance : int or True, optional
            Use only the entities that are seen in every event time from 0 to this one; or, if
            True, in every event time of the window.
        by : str or Series, optional
            Subgroups, as in `aggregate`. The rows are then indexed by (group, event time).
        alpha : float, default 0.05
            One minus the coverage: of each interval, and of the band from ``band_lower`` to
            ``band_upper``, which holds for all rows at once.

        Examples
        --------
        >>> print(effects.event_study(window=(-2, 1), bin=True)["estimate"].round(1).to_dict())
        {-2: -0.0, -1: 0.2, 0: 1.0, 1: 1.0}
        """
        check_alpha(alpha)
        study, labels = self._event_study(leads, window, bin, balance, by)
        return effect_tables.event_table(study, labels, self.use_t, alpha)

    def event_covariance(
        self,
        leads: int = LEADS,
        *,
        window: tuple[int, int] | None = None,
        bin: bool = False,
        balance: int | bool | None = None,
        by: Any = None,
    ) -> pd.DataFrame:
        """Return the covariance of the estimates of `event_study`, which has the same arguments.

        Examples
        --------
        >>> effects.event_covariance(window=(-2, 1)).shape
        (4, 4)
        """
        study, labels = self._event_study(leads, window, bin, balance, by)
        return pd.DataFrame(study.cov, labels, labels)

    def pretrend_test(
        self, leads: int = LEADS, *, kind: str = "mean", margin: float | None = None
    ) -> hypotheses.Contrast:
        """Test the held-out effects before adoption, which `event_study` shows.

        Parameters
        ----------
        leads : int, default 5
            How many of them, before any that `anticipation` sets aside.
        kind : {"mean", "joint", "equivalence"}
            The null is that their mean is zero, which keeps its size with few treated entities;
            that each is zero; or that some lies outside ± `margin`, so that a small p-value is
            evidence *for* the model.
        margin : float, optional
            In units of the outcome. By default 0.36 times the residual standard error of additive
                effects in the untreated cells (Hartman and Hidalgo 2018), as in fect.

        Examples
        --------
        >>> print(effects.pretrend_test(kind="joint").pvalue.round(2))
        0.67
        """
        check_count("leads", leads, 1)
        margin = self._margin(kind, margin)
        base = -1 - self._fitter.settings.anticipation
        window = Window(base + 1 - leads, base)
        study = self._table(f"events {window}", lambda: event_study(self._timeline, window))
        if study is None:
            raise ValueError(effect_tables.NOTHING_HELD_OUT)
        return effect_tables.zero_test(study, kind, margin, self.use_t)

    def exit_study(
        self, periods: int | None = None, *, bin: bool = False, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the mean effect by periods since an exit; the first untreated period is 0.

        Every period after an exit is held out and imputed, whatever `carryover` is. So an entity
        counts only if it was seen untreated before its first treatment.

        Parameters
        ----------
        periods : int, optional
            How many to show; by default all.
        bin : bool, default False
            Let the last one also hold all later ones.
        alpha : float, default 0.05
            As in `event_study`, whose columns the table has.

        Examples
        --------
        >>> ended = data["law"] & (time < 17)
        >>> repealed = twf.treatment_effects("y ~ x", data, treatment=ended, carryover=3).fit()
        >>> repealed.exit_study()["n_cells"].to_dict()
        {0: 12, 1: 12, 2: 12}
        """
        check_alpha(alpha)
        check_flag("bin", bin)
        check_count("periods", 1 if periods is None else periods, 1)
        study = self._exit_study(Window(0, np.inf if periods is None else periods - 1, bin))
        labels = pd.Index(study.times, name="exit_time")
        return effect_tables.event_table(study, labels, self.use_t, alpha)

    def carryover_test(
        self, periods: int = LEADS, *, kind: str = "mean", margin: float | None = None
    ) -> hypotheses.Contrast:
        """Test that no effect lingers in the first periods after an exit that serve as controls.

        Parameters
        ----------
        periods : int, default 5
            How many rows of `exit_study` to test, after those that a number in `carryover` sets
                aside.
        kind, margin
            As in `pretrend_test`.

        Examples
        --------
        >>> repealed = twf.treatment_effects("y ~ x", data, treatment=data["law"] & (time < 17))
        >>> print(repealed.fit().carryover_test().pvalue < 0.05)  # the effect of 1 has not ended
        True
        """
        check_count("periods", periods, 1)
        margin = self._margin(kind, margin)
        first = np.nan_to_num(self._fitter.settings.carryover, posinf=0)
        study = self._exit_study(Window(first, first + periods - 1))
        return effect_tables.zero_test(study, kind, margin, self.use_t)

    def honest_bounds(
        self,
        m: float | Sequence[float] = (0.0, 0.5, 1.0, 1.5, 2.0),
        *,
        leads: int = LEADS,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Return intervals for the ATT that allow the model to fail (Rambachan and Roth 2023).

        As theirs do, they measure effects from the last period before adoption. So the interval at
        m = 0 is not the fit's own, which uses the whole history.

        Parameters
        ----------
        m : float or sequence of float
            From one treated period to the next, the bias may change by up to m times its largest
            change from one period to the next before adoption.
        leads : int, default 5
            The number of those periods, the base period included.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper`` for each m. Its ``attrs["breakdown"]`` is the least m at which
            the interval holds zero, and ``attrs["estimate"]`` the effect so measured.

        Examples
        --------
        >>> effects.honest_bounds(m=[0, 0.5]).round(1)
             lower  upper
        m
        0.0    0.2    1.8
        0.5   -2.1    4.1
        """
        check_alpha(alpha)
        check_count("leads", leads, 1)
        magnitudes = effect_tables.magnitudes(m)
        self._check_dates()
        bounds = self._table(
            f"bounds {leads}", lambda: RelativeMagnitudes.of(self._timeline, leads)
        )
        if bounds is None:
            raise ValueError(effect_tables.NOTHING_HELD_OUT)
        critical = critical_value(alpha, bounds.df if self.use_t else None)
        rows = [bounds.interval(magnitude, critical) for magnitude in magnitudes]
        table = pd.DataFrame(rows, pd.Index(magnitudes, name="m"), ["lower", "upper"])
        table.attrs = {"breakdown": bounds.breakdown(critical), "estimate": float(bounds.values[0])}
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
            found = permutation_pvalue(self._averager, self._cohorts.members)
        return effect_tables.PlainTest("permutation", *found)

    @property
    def fitted_values(self) -> pd.Series:
        """ATT × D + Xβ̂ on the user's rows."""
        effect = self._record.params[0] * self._treatment
        return super().fitted_values + self._panel.to_series(effect, "fitted_values")

    def remove_data(self) -> None:
        """Drop everything that grows with the panel."""
        super().remove_data()
        self._kept_timeline = None

    @property
    def _slopes(self) -> Array:
        return self._record.params[1:]

    def _predicted(self, frame: pd.DataFrame, regressors: Array, cells: Array | None) -> pd.Series:
        """Add the ATT where the new rows are treated; without that column, where the fit's were."""
        untreated = super()._predicted(frame, regressors, cells)
        name = self._sample.treatment
        if name is not None and name in frame.columns:
            return untreated + self._record.params[0] * as_dummy(frame[name])
        return (
            untreated
            if cells is None
            else untreated + self._record.params[0] * self._treatment.take(cells)
        )

    @property
    def _treatment(self) -> Array:
        assert self._panel.auxiliary is not None
        return self._panel.auxiliary[0]

    @property
    def _timeline(self) -> Timeline:
        if self._kept_timeline is None:
            with threads_for(self._panel.shape):
                main = self._fitter.averager(self._findings.parts, self._cells.request)
            self._kept_timeline = Timeline(main, self._fitter.settings)
        return self._kept_timeline

    @property
    def _averager(self) -> Averager:
        return self._timeline.main

    @property
    def _cohorts(self) -> Cohorts:
        return Cohorts.of(self._panel, self._assignment)

    @cached_property
    def _assignment(self) -> Assignment:
        return Assignment.of(self._panel.problem, self._fitter.settings)

    def _residual_error(self) -> float:
        fit = self._averager.fit
        residuals = fit.grid[fit.cells.untreated]
        df = len(residuals) - sum(fit.grid.shape) + 1 - len(self._slopes)
        return float(np.sqrt(residuals @ residuals / max(df, 1)))

    def _table(self, key: str, compute: Callable[[], Any]) -> Any:
        """Return the numbers behind a table. They are computed once, and saved with the results."""
        tables = self._cells.tables
        if key not in tables:
            with threads_for(self._panel.shape):
                tables[key] = compute()
        return tables[key]

    def saved_state(self) -> dict[str, Any]:
        """Compute the usual tables first, so that a later release shows the same ones."""
        if self._record.cells is not None and self._kept_findings is not None:
            usual: list[Callable[[], object]] = [
                self.event_study,
                self.pretrend_test,
                self.honest_bounds,
            ]
            usual += [self.exit_study, self.carryover_test]
            usual += [partial(self.aggregate, by) for by in (None, "time", "entity")]
            for table in usual:
                with suppress(ValueError), muted(TwoWayWarning):  # a study may lack some
                    table()
        return super().saved_state()

    def _check_dates(self) -> None:
        cohorts = self._cohorts
        if not len(cohorts.labels):
            raise ValueError(f"{cohorts.note} No cohort is left; use aggregate('time').")
        if cohorts.note:
            warn(cohorts.note, PanelStructureWarning)

    def _subgroups(self, by: Any) -> tuple[Array, pd.Index]:
        return subgroups(self._cohorts, self._assignment, by)

    def _margin(self, kind: str, margin: float | None) -> float:
        """Check the arguments of a test of held-out effects."""
        check_choice("kind", kind, ["mean", "joint", "equivalence"])
        if margin is None:
            return 0.36 * self._table("residual error", self._residual_error) + 1e-300
        if kind != "equivalence":
            raise ValueError("margin belongs to kind='equivalence'. Leave it out.")
        check_positive("margin", margin)
        return margin

    def _event_study(
        self, leads: int, window: Any, bin: bool, balance: Any, by: Any
    ) -> tuple[EventStudy, pd.Index]:
        shown = effect_tables.read_window(leads, window, bin, balance)
        self._check_dates()
        groups, names = (None, None) if by is None else self._subgroups(by)
        key = f"events {shown}" if groups is None else f"events {shown} {_fingerprint(groups)}"
        study = self._table(key, lambda: event_study(self._timeline, shown, groups))
        if study is None:
            last = np.nanmax(self._assignment.event_time)
            raise ValueError(
                f"No treated entity is seen in that window, or throughout that balance. Event time "
                f"runs up to {last:.0f}; choose values within that."
            )
        times = pd.Index(study.times, name="event_time")
        return study, times if names is None else pd.MultiIndex.from_arrays(
            [names[study.groups], times]
        )

    def _exit_study(self, window: Window) -> EventStudy:
        if not np.isfinite(self._assignment.exit_time).any():
            raise ValueError("The treatment never switches off, so there is no exit to study.")
        study = self._table(f"exits {window}", lambda: exit_study(self._timeline, window))
        if study is None and window.first > 0:
            raise ValueError(
                "No period beyond those that carryover sets aside can be held out, so there is "
                "nothing to test. See exit_study()."
            )
        if study is None:
            raise ValueError(
                "No entity that leaves treatment is seen untreated before it, so the periods after "
                "an exit cannot be held out. Add earlier periods."
            )
        return study


def _fingerprint(groups: Array) -> str:
    return hashlib.sha256(groups.astype("<i8").tobytes()).hexdigest()[:16]
