"""Results in the form that ``linearmodels.panel.compare`` insists on."""

from __future__ import annotations

from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import special

from ..output.wrapper import TwoWayResultsWrapper
from .columns import effect_names

_OTHER_RSQUARED = ("rsquared_within", "rsquared_between", "rsquared_overall")


def to_linearmodels(results: TwoWayResultsWrapper) -> Any:
    """Return a view of the results that ``linearmodels.panel.compare`` accepts.

    It is meant for that table alone. Its F statistic is the homoskedastic one, as that row is for
    linearmodels' own fits. What a fit does not define is left blank.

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


def _homoskedastic_f(results: Any) -> SimpleNamespace:
    if results._instead_of_linear or results.model._sample.instruments:
        return SimpleNamespace(stat=np.nan, pval=np.nan)
    dfs = results.df_model, results.df_resid
    statistic = results.rsquared / (1 - results.rsquared or 1e-300) * dfs[1] / dfs[0]
    return SimpleNamespace(stat=statistic, pval=special.fdtrc(*dfs, statistic))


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
                "f_statistic": _homoskedastic_f(results),
                "name": record.estimator,
                "_cov_type": record.cov_label,  # the table reads this name and no public one
                "model": SimpleNamespace(
                    dependent=SimpleNamespace(vars=[results.model.endog_names])
                ),
                "included_effects": [
                    *effect_names(record.additive),
                    *filter(None, [record.heterogeneity]),
                ],
                **{name: getattr(results, name, np.nan) for name in _OTHER_RSQUARED},
            }

        def __getattribute__(self, name: str) -> Any:
            shown = object.__getattribute__(self, "__dict__").get("_shown", {})
            return shown[name] if name in shown else object.__getattribute__(self, name)

    return AdaptedResults
