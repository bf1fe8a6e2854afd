"""The estimators of a policy's effect that `compare_estimators` sets side by side."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from ..covariance.matrices import critical_value, two_sided
from ..exceptions import IdentificationWarning, TwoWayWarning
from ..messages import muted, some, warn
from ..models.twoway import TwoWayNonparametricPanel
from ..panel.panel import Panel
from ..panel.table import Variable
from ..policy.assignment import Assignment, TreatmentSettings
from ..policy.model import TwoWayTreatmentEffects, policy_settings
from ..policy.sample import with_imputable_cells, with_usable_covariates
from .columns import Column, ColumnMaker, column_of

_FEWEST_TREATED = 5


@dataclass(frozen=True)
class RivalFit:
    """The ATT of another package under this library's names; `original` is its own results."""

    original: Any
    params: pd.Series
    bse: pd.Series

    @property
    def pvalues(self) -> pd.Series:
        return two_sided(self.params / self.bse, None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        margin = critical_value(alpha, None) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def column(self, panel: Panel, covariance: str, notes: list[str]) -> Column:
        sample = panel.sample
        head = {"Dep. Variable": sample.outcome, "Estimator": "diff-diff"}
        head |= {"No. Observations": str(sample.nobs), "Cov. Est.": covariance}
        rows = panel.rows.index.pairs()
        return Column(self.params, self.bse, self.pvalues, sample.nobs, head, rows, notes=notes)


class CallawaySantAnnaFit(RivalFit):
    def event_study(
        self, leads: int = 5, *, window: tuple[int, int] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return its event study. Every row is measured from the last period before adoption."""
        with _collecting():
            found = self.original.aggregate("event_study").to_dataframe().set_index("event_time")
        first, last = window or (-leads, np.inf)
        found = found.rename(columns={"att": "estimate", "se": "std_error"}).loc[first:last]
        found = found[["estimate", "std_error"]].dropna(subset="estimate").fillna(0.0)
        if self.bse.isna().all():
            found["std_error"] = np.nan
        margin = critical_value(alpha, None) * found["std_error"]
        return found.assign(lower=found["estimate"] - margin, upper=found["estimate"] + margin)


def synthetic_did(panel: Panel, anticipation: int) -> tuple[RivalFit, Column]:
    """Fit the estimator of Arkhangelsky et al. (2021), with placebo or jackknife errors."""
    from diff_diff import SyntheticDiD

    data, _ = _long_frame(panel)
    starts = data.loc[data["start"] > 0, "start"].unique()
    if len(starts) > 1 or panel.mask is not None or anticipation:
        raise ValueError("It needs a balanced panel, one date of adoption, and no anticipation.")
    after = data.loc[data["period"] >= starts[0], "period"]
    data["ever"] = 1 * (data["start"] > 0)
    own = []
    if count := len(panel.values) - 1:
        with muted(TwoWayWarning):
            slopes = TwoWayTreatmentEffects(panel, None, heterogeneity="additive").fit().params[1:]
        data["outcome"] -= data[[f"x{k}" for k in range(count)]].to_numpy() @ slopes.to_numpy()
        own.append(
            "The covariates were first removed with their two-way fixed-effects slopes in the "
            "untreated cells (Kranz 2022). R's synthdid fits them jointly with the weights."
        )
    if panel.sample.traits:
        own.append(f"It makes no use of {some(panel.sample.traits)}, which is fixed over time.")
    method = "placebo" if data["ever"].mean() < 0.5 else "jackknife"
    with _collecting() as notes:
        found = SyntheticDiD(variance_method=method, seed=0).fit(
            data, "outcome", "ever", "entity", "period", sorted(set(after))
        )
    fit = RivalFit(found, pd.Series({"ATT": found.att}), pd.Series({"ATT": found.se}))
    return fit, fit.column(panel, method.capitalize(), own + notes)


def callaway_santanna(panel: Panel, anticipation: int) -> tuple[RivalFit, Column]:
    """Fit the estimator of Callaway and Sant'Anna (2021), against the never treated if any."""
    from diff_diff import CallawaySantAnna

    data, covariates = _long_frame(panel)
    controls = "never_treated" if (data["start"] == 0).any() else "not_yet_treated"
    with _collecting() as notes:
        found = CallawaySantAnna(controls, anticipation, base_period="universal").fit(
            data, "outcome", "entity", "period", "start", covariates
        )
    att, error = (pd.Series({"ATT": value}) for value in (found.overall_att, found.overall_se))
    own = _conventions(data, anticipation, bool(covariates))
    if (count := data.loc[data["start"] > 0, "entity"].nunique()) < _FEWEST_TREATED:
        error[:] = np.nan
        own.append(
            "It has no standard error: that comes from the spread among the treated entities, of "
            f"which there are only {count}. R's did asks for at least five."
        )
    fit = CallawaySantAnnaFit(found, att, error)
    for note in notes:
        warn(f"Callaway-Sant'Anna: {note}", IdentificationWarning)
    return fit, fit.column(panel, "Cl. (entity)", own + notes)


def _conventions(data: pd.DataFrame, anticipation: int, has_covariates: bool) -> list[str]:
    """Say where Callaway and Sant'Anna's sample or adjustment differs from the other columns'."""
    starts = data.groupby("entity")["start"].first()
    treated = int((starts > 0).sum())
    never = int((starts == 0).sum())
    periods = np.unique(data["period"])
    bases = np.append(0, periods)[np.searchsorted(periods, data["start"] - anticipation)]
    lost = treated - data.loc[data["period"] == bases, "entity"].nunique()
    notes = {
        f"It leaves out {lost} of the {treated} treated entities, which are not seen in the last "
        "period before adoption.": lost,
        "No entity is never treated, so its controls are those not yet treated.": not never,
        f"Its controls are the never treated, who number only {never}. R's did asks for at least "
        "five.": 0 < never < 5,
        "It conditions on the covariates' values in the last period before adoption, and does not "
        "adjust for their later changes.": has_covariates,
    }
    return [note for note, applies in notes.items() if applies]


@contextmanager
def _collecting() -> Iterator[list[str]]:
    """Turn the warnings of diff-diff into notes: the first sentence of each kind, once."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield notes
    kinds: dict[str, list[str]] = {}
    for each in caught:
        if issubclass(each.category, UserWarning):
            sentence = re.split(r"(?<=\.)\s+(?=[A-Z])", str(each.message))[0].rstrip(".")
            kinds.setdefault(re.sub(r"[^a-z]", "", sentence)[:30], []).append(sentence)
    for first, *others in kinds.values():
        notes.append(
            f'A warning of diff-diff says "{first}"'
            + (f", and {len(others)} alike" if others else "")
            + "."
        )


def _long_frame(panel: Panel) -> tuple[pd.DataFrame, list[str] | None]:
    """Return the rows with numbered labels, and the names of the covariates among the columns."""
    assert panel.auxiliary is not None
    if panel.weights is not None or panel.absorbed is not None or panel.row_data is not None:
        raise ValueError("It is not given weights, absorb, trend or repeated rows here.")
    cells = Assignment.of(panel.problem, TreatmentSettings(0))
    index = panel.rows.index
    periods = 1 + panel.problem.steps
    start = np.where(cells.ever_treated, periods[cells.treated.argmax(axis=1)], 0)
    if (cells.untreated & (periods >= start[:, None]) & cells.ever_treated[:, None]).any():
        raise ValueError("It needs a treatment that never switches off.")
    dated = np.fmax.reduce(periods - cells.event_time, axis=1)
    start = np.where(cells.ever_treated & np.isfinite(dated), dated, start).astype(int)
    grids = {"outcome": panel.values[0]}
    grids |= {f"x{k}": grid for k, grid in enumerate([*panel.values[1:], *panel.auxiliary[3:]])}
    # Entities are numbered by their outcomes, so that no random draw depends on their names.
    entity = np.argsort(np.lexsort(panel.values[0].T))[index.entity]
    labels = {"entity": entity, "period": periods[index.period], "start": start[index.entity]}
    data = pd.DataFrame({name: grid.take(index.cells) for name, grid in grids.items()} | labels)
    return data.sort_values(["entity", "period"], ignore_index=True), list(grids)[1:] or None


def _dummy_regression(
    panel: Panel, options: dict[str, Any], fit_options: dict[str, Any], family: str = "gaussian"
) -> tuple[Any, Column]:
    """Regress on the treatment with two-way fixed effects, clustered by entity by default."""
    if panel.sample.traits:
        raise ValueError(f"Its entity effects absorb {', '.join(panel.sample.traits)}.")
    table = panel.to_table()
    treatment = table.beside[table.auxiliary[0]]
    table.auxiliary = []
    cells = Assignment.of(panel.problem, policy_settings(0, **options))
    table.values = np.insert(table.values, 1, treatment, axis=0)
    table.variables = [Variable("ATT", "ATT"), *table.variables]
    table.keep_rows((cells.treated | cells.untreated).take(panel.rows.index.cells))
    panel = Panel.of(table, "twoway", False, 2)
    model = TwoWayNonparametricPanel(panel, None, smoother="average", family=family)
    chosen = dict(fit_options)
    if chosen.get("cov_type") == "placebo":
        del chosen["cov_type"]
    with muted(IdentificationWarning):  # which would point to the other columns of this table
        fit = model.fit(**(chosen or {"cluster_entity": True}))
    return fit, column_of("TWFE", fit)


def _imputation(
    heterogeneity: str,
    panel: Panel,
    options: dict[str, Any],
    fit_options: dict[str, Any],
    family: str = "gaussian",
) -> tuple[Any, Column]:
    model = TwoWayTreatmentEffects(
        panel, None, heterogeneity=heterogeneity, family=family, **options
    )
    fit = model.fit(**fit_options)
    return fit, column_of(heterogeneity, fit)


def _rival(
    function: Callable[[Panel, int], tuple[Any, Column]],
    panel: Panel,
    options: dict[str, Any],
    fit_options: dict[str, Any],
) -> tuple[Any, Column]:
    if find_spec("diff_diff") is None:
        raise ValueError("It needs the package diff-diff: pip install diff-diff.")
    return function(panel, options.get("anticipation", 0))


POLICY_ESTIMATORS: dict[str, tuple[str, ColumnMaker]] = {
    "twfe": ("TWFE", _dummy_regression),
    "additive": ("Additive", partial(_imputation, "additive")),
    "ife": ("Factor model", partial(_imputation, "interactive")),
    "nonparametric": ("Nonparametric", partial(_imputation, "nonparametric")),
    "sdid": ("Synthetic DID", partial(_rival, synthetic_did)),
    "cs": ("Callaway-Sant'Anna", partial(_rival, callaway_santanna)),
}
COUNT_POLICY_ESTIMATORS: dict[str, tuple[str, ColumnMaker]] = {
    "twfe": ("Two-way Poisson", partial(_dummy_regression, family="poisson")),
    "additive": ("Additive", partial(_imputation, "additive", family="poisson")),
    "nonparametric": ("Nonparametric", partial(_imputation, "nonparametric", family="poisson")),
}


def usual_policy_estimators() -> list[str]:
    """Return this library's four, and those of diff-diff if it is installed."""
    installed = find_spec("diff_diff") is not None
    return [name for name in POLICY_ESTIMATORS if installed or name not in ("sdid", "cs")]


def shared_sample(panel: Panel, drop_absorbed: bool, **set_aside: Any) -> Panel:
    """Return the rows that additive effects can impute, which every estimator gets."""
    settings = policy_settings(0, **set_aside)
    return with_usable_covariates(with_imputable_cells(panel, settings), settings, drop_absorbed)
