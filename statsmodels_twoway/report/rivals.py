"""Synthetic difference-in-differences and Callaway-Sant'Anna, as diff-diff fits them."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..panel.panel import Panel
from ..treatment.cells import Cells, TreatmentSettings
from .columns import Column


@dataclass(frozen=True)
class RivalFit:
    """The ATT of another package under this library's names; `original` is its own results."""

    original: Any
    params: pd.Series
    bse: pd.Series

    @property
    def pvalues(self) -> pd.Series:
        return 2 * special.ndtr(-(self.params / self.bse).abs())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        margin = -special.ndtri(alpha / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def column(self, panel: Panel, estimator: str, covariance: str) -> Column:
        sample = panel.sample
        head = {"Dep. Variable": sample.outcome, "Estimator": estimator}
        head |= {"No. Observations": str(sample.nobs), "Cov. Est.": covariance}
        numbers = self.params, self.bse, self.pvalues, sample.nobs
        return Column(*numbers, panel.rows.index.pairs(), head, {}, [])


class CallawaySantAnnaFit(RivalFit):
    def event_study(
        self, leads: int = 5, *, window: tuple[int, int] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return its event study. Before adoption each row is the change from the period before."""
        found = self.original.aggregate("event_study").to_dataframe().set_index("event_time")
        first, last = window or (-leads, np.inf)
        found = found.rename(columns={"att": "estimate", "se": "std_error"}).loc[first:last]
        margin = -special.ndtri(alpha / 2) * found["std_error"]
        bounds = {"lower": found["estimate"] - margin, "upper": found["estimate"] + margin}
        return found[["estimate", "std_error"]].assign(**bounds)


def synthetic_did(panel: Panel, anticipation: int) -> tuple[RivalFit, Column]:
    """Fit the estimator of Arkhangelsky et al. (2021), with placebo or jackknife errors."""
    from diff_diff import SyntheticDiD

    data, covariates = _long_frame(panel)
    starts = data.loc[data["start"] > 0, "start"].unique()
    if len(starts) > 1 or panel.mask is not None or anticipation:
        raise ValueError("It needs a balanced panel, one date of adoption, and no anticipation.")
    data["ever"], after = 1 * (data["start"] > 0), data.loc[data["period"] >= starts[0], "period"]
    method = "placebo" if data["ever"].mean() < 0.5 else "jackknife"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its advice names arguments that cannot be passed here
        found = SyntheticDiD(variance_method=method, seed=0).fit(
            data, "outcome", "ever", "entity", "period", sorted(set(after)), covariates
        )
    fit = RivalFit(found, pd.Series({"ATT": found.att}), pd.Series({"ATT": found.se}))
    return fit, fit.column(panel, "diff-diff", method.capitalize())


def callaway_santanna(panel: Panel, anticipation: int) -> tuple[RivalFit, Column]:
    """Fit the estimator of Callaway and Sant'Anna (2021), against the never treated if any."""
    from diff_diff import CallawaySantAnna

    data, covariates = _long_frame(panel)
    controls = "never_treated" if (data["start"] == 0).any() else "not_yet_treated"
    found = CallawaySantAnna(controls, anticipation).fit(
        data, "outcome", "entity", "period", "start", covariates
    )
    att, error = (pd.Series({"ATT": value}) for value in (found.overall_att, found.overall_se))
    fit = CallawaySantAnnaFit(found, att, error)
    return fit, fit.column(panel, "diff-diff", "Cl. (entity)")


def _long_frame(panel: Panel) -> tuple[pd.DataFrame, list[str] | None]:
    """Return the rows with numbered labels, and the names of the covariates among the columns."""
    assert panel.auxiliary is not None
    if panel.weights is not None or panel.absorbed is not None or panel.row_data is not None:
        raise ValueError("It is not given weights, absorb, trend or repeated rows here.")
    cells, index, periods = Cells.of(panel.problem, TreatmentSettings(0)), panel.rows.index, 1 + panel.problem.steps
    start = np.where(cells.ever_treated, periods[cells.treated.argmax(axis=1)], 0)
    if (cells.untreated & (periods >= start[:, None]) & cells.ever_treated[:, None]).any():
        raise ValueError("It needs a treatment that never switches off.")
    dated = np.fmax.reduce(periods - cells.event_time, axis=1)
    start = np.where(cells.ever_treated & np.isfinite(dated), dated, start).astype(int)
    grids = {"outcome": panel.values[0]}
    grids |= {f"x{k}": grid for k, grid in enumerate([*panel.values[1:], *panel.auxiliary[2:]])}
    labels = {"entity": index.entity, "period": periods[index.period], "start": start[index.entity]}
    data = pd.DataFrame({name: grid.take(index.cells) for name, grid in grids.items()} | labels)
    return data, list(grids)[1:] or None
