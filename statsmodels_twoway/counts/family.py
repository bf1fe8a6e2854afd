"""``family="poisson"``: what it reads, which rows it keeps, and what it refuses."""

from __future__ import annotations

from ..estimation.traits import SmootherTraits
from ..panel.panel import Panel
from ..regression.families import FAMILIES, Family
from ..regression.presets import Settings
from .fitter import PoissonFitter
from .offsets import Offsets
from .results import PoissonResults
from .sample import with_finite_solution


class Poisson(Family):
    plain_name, fitter, results = "Two-way Poisson", PoissonFitter, PoissonResults

    def extras(self, offset: object, exposure: object) -> Offsets:
        return Offsets(offset, exposure)

    def usable_rows(self, panel: Panel) -> Panel:
        return with_finite_solution(panel)

    def prepared(self, panel: Panel, settings: Settings, seasons: int | bool | None) -> Panel:
        sample, method = panel.sample, settings.method
        unsupported = {
            "instruments": sample.instruments,
            "a lagged outcome": sample.using_outcome or panel.problem.data.outcome_lags,
            "trend": sample.trend,
            "split": method.split,
            "a first step for each variable": SmootherTraits.of(method.smoother).is_separate,
            "seasons (absorb them, as in absorb='firm:month')": seasons,
        }
        for name, is_used in unsupported.items():
            if is_used:
                raise ValueError(f"family='poisson' does not support {name}. Leave that out.")
        return panel


FAMILIES["poisson"] = Poisson()
