"""Results in the forms that ``linearmodels.panel.compare`` and maketables ask for."""

from __future__ import annotations

from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..results.summary import specification_rows
from ..results.wrapper import TwoWayResultsWrapper
from .columns import cluster_counts, effect_names, outcome_mean

_OTHER_RSQUARED = ("rsquared_within", "rsquared_between", "rsquared_overall")
_MAKETABLES_STATISTICS = {
    "N": "nobs",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "r2_within": "rsquared_within",
    **{name: name for name in ("fvalue", "f_pvalue", "df_model", "df_resid")},
}
_MAKETABLES_LABELS = {
    "n_entities": "Entities",
    "n_periods": "Periods",
    "mean": "Mean of outcome",
    "estimator": "Estimator",
}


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
    return _adapter_class()(_checked(results, "to_linearmodels"))


def to_maketables(results: TwoWayResultsWrapper) -> Any:
    """Return a view of the results for ``maketables.ETable``, through that package's plug-in hooks.

    Given the results themselves, maketables takes them for least squares without fixed effects.
    The view adds the effects and the heterogeneity as rows, and offers these ``model_stats``:
    "N", "n_entities", "n_periods", "n_clusters", "mean", "estimator", "se_type", "fstat_1st", "r2",
    "adj_r2", "r2_within", "fvalue", "f_pvalue", "df_model" and "df_resid".

    Examples
    --------
    >>> from maketables import ETable
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import report
    >>> from statsmodels_twoway.simulation import simulate
    >>> results = twf.twoway("y ~ x", simulate("main", 60, 40).data).fit()
    >>> table = ETable([report.to_maketables(results)], model_stats=["N", "n_entities"])
    """
    fit: Any = _checked(results, "to_maketables")
    record = fit._record
    sample = fit._sample
    table = pd.DataFrame({"b": fit.params, "se": fit.bse, "t": fit.tvalues, "p": fit.pvalues})
    for level in (95, 90):
        table[[f"ci{level}l", f"ci{level}u"]] = np.asarray(fit.conf_int(1 - level / 100))
    if hasattr(fit, "irf"):  # maketables would read x[1] as the level 1 of a category
        table.index = table.index.str.replace(r"\[(-?\d+\+?)\]$", r", horizon \1", regex=True)
    effects = [name for name, has in zip(sample.index_names, record.additive, strict=True) if has]
    effects += sample.absorbed
    if sample.trend:
        effects.append(f"{sample.index_names[0]} trends")
    statistics = {key: getattr(fit, name, None) for key, name in _MAKETABLES_STATISTICS.items()}
    statistics |= {
        "n_entities": int(fit.entity_info["total"]),
        "n_periods": int(fit.time_info["total"]),
        "n_clusters": cluster_counts(fit) or None,
        "mean": outcome_mean(fit),
        "estimator": record.estimator,
        "se_type": record.cov_label,
        "fstat_1st": specification_rows(fit)["First-stage F"] or None,
    }
    return SimpleNamespace(
        __maketables_coef_table__=table,
        __maketables_depvar__=fit.model.endog_names,
        __maketables_fixef_string__="+".join(filter(None, [*effects, record.heterogeneity]))
        or None,
        __maketables_stat__=statistics.get,
        __maketables_stat_labels__=_MAKETABLES_LABELS,
    )


def _checked(results: TwoWayResultsWrapper, function: str) -> TwoWayResultsWrapper:
    if not isinstance(results, TwoWayResultsWrapper):
        raise TypeError(
            f"{function} takes results of statsmodels_twoway, not {type(results).__name__}."
        )
    return results


def _homoskedastic_f(results: Any) -> SimpleNamespace:
    if results._instead_of_linear or results._sample.instruments:
        return SimpleNamespace(stat=np.nan, pval=np.nan)
    dfs = results.df_model, results.df_resid
    value = results.rsquared / (1 - results.rsquared or 1e-300) * dfs[1] / dfs[0]
    return SimpleNamespace(stat=value, pval=special.fdtrc(*dfs, value))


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
