"""The values of ``family=``. Each feature that adds one enters it in `FAMILIES`."""

from __future__ import annotations

from ..panel.panel import Panel
from ..panel.table import Extras
from .fitter import NonparametricFitter, PlanFitter
from .presets import Settings
from .results import NonparametricResults
from .seasons import with_seasons


class Family:
    """The linear regression. Another family overrides what it does differently."""

    plain_name = "TWFE"
    fitter: type[PlanFitter] = NonparametricFitter
    results: type[NonparametricResults] = NonparametricResults

    def extras(self, offset: object, exposure: object) -> Extras | None:
        """Return what the family reads beside the formula."""
        if not (offset is None and exposure is None):
            raise ValueError("offset and exposure belong to family='poisson'. Pass that too.")
        return None

    def usable_rows(self, panel: Panel) -> Panel:
        """Drop the rows that the family cannot use, and say so."""
        return panel

    def prepared(self, panel: Panel, settings: Settings, seasons: int | bool | None) -> Panel:
        """Refuse what the family does not support, and return the panel to fit."""
        return with_seasons(panel, settings.method, seasons)


FAMILIES: dict[str, Family] = {"gaussian": Family()}
