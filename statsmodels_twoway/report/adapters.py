"""Results in the form that ``linearmodels.panel.compare`` insists on."""

from __future__ import annotations

from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..results.wrapper import TwoWayResultsWrapper
from .columns import effect_names


def to_linearmodels(results: TwoWayResultsWrapper) -> Any:
    """Return a view of the results that ``linearmodels.panel.compare`` accepts.

    It is meant for that table alone. The within, between and overall R², which this library does
    not define, are left blank.

    Examples
    --------
    >>> import linearmodels.panel
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import report
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("main", 60, 40).data
    >>> results = twf.twoway("y ~ x", data).fit()
    >>> table = linearmodels.panel.compare({"Default": report.to_linearmodels(results)})
    """
    if not isinstance(results, TwoWayResultsWrapper):
        raise TypeError(
            f"to_linearmodels takes results of statsmodels_twoway, not {type(results).__name__}."
        )
    return _adapter_class()(results)


@cache
def _adapter_class() -> type:
    """Define the subclass on first use, since linearmodels is slow to import."""
    from linearmodels.panel.results import PanelResults

    class AdaptedResults(PanelResults):
        def __init__(self, results: Any) -> None:
            record = results._record
            forwarded = ["params", "std_errors", "tstats", "pvalues", "cov", "nobs", "rsquared"]
            self._shown = {name: getattr(results, name) for name in forwarded} | {
                "summary": results.summary,
                "f_statistic": results.f_statistic,
                "name": record.estimator,
                "_cov_type": record.cov_label,  # the table reads this name and no public one
                "model": SimpleNamespace(
                    dependent=SimpleNamespace(vars=[results.model.endog_names])
                ),
                "included_effects": [
                    *effect_names(record.additive),
                    *filter(None, [record.heterogeneity]),
                ],
                **dict.fromkeys(
                    ["rsquared_within", "rsquared_between", "rsquared_overall"], np.nan
                ),
            }

        def __getattribute__(self, name: str) -> Any:
            shown = object.__getattribute__(self, "__dict__").get("_shown", {})
            return shown[name] if name in shown else object.__getattribute__(self, name)

    return AdaptedResults
