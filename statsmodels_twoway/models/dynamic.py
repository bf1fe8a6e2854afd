"""Short panels whose regressors respond to past errors: the model, its fit and its results."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from ..covariance.clustering import whole_units
from ..covariance.matrices import Covariance, critical_value
from ..covariance.sandwich import CovarianceRequest
from ..exceptions import IdentificationWarning
from ..linalg.dummies import group_sums
from ..linalg.grids import Array, inverse, residual, seen_cells
from ..linalg.regressions import number_rows
from ..messages import check_alpha, check_count, some, warn
from ..moment.data import Problem
from ..moment.estimate import EffectiveDF, Estimate
from ..panel.panel import Panel
from ..panel.table import Selection
from ..results.base import TwoWayResults
from ..results.coefficients import NotApplicable
from ..results.hypotheses import Contrast, estimate_table, respelt, wald_test
from ..results.record import Findings
from ..results.saving import saveable
from ..tuning import DYNAMIC, TUNING
from .base import PanelModel
from .dynamic_gmm import AtRank, DynamicData, fit_at_rank, fit_ranks
from .fitter import Fitter

_FEWEST_ENTITIES = 30
_FEWEST_PERIODS = 3
_MOST_ENTRIES = 1e8  # of the matrices of all patterns of observed periods
_SHIFTED = re.compile(r"(lag|lead|diff)\((.+?)(, *[\[\]\d, ]+)?\)(\[\w+\])?")


@dataclass(frozen=True)
class Ranks:
    """The fits that share the estimate, their weights, and each one's fit with a further factor."""

    weights: Array
    fits: list[AtRank]
    further: list[Array]

    @classmethod
    def of(cls, settings: dict[str, Any], problem: Problem) -> Ranks:
        data = DynamicData.of(problem, settings["exogenous"])
        if (rank := settings["n_factors"]) is not None:
            if rank > data.most_factors:
                raise ValueError(
                    f"These periods can show at most {data.most_factors} factors. Lower n_factors."
                )
            fit = fit_at_rank(data, rank)
            return cls(np.ones(1), [fit], [fit.params])
        weights, fits = zip(*fit_ranks(data), strict=True)
        has_room = data.patterns.seen.sum(axis=1).max() - 3
        further = [fit_at_rank(data, f.rank + 1, f) if f.rank < has_room else f for f in fits]
        return cls(np.array(weights), list(fits), [fit.params for fit in further])

    @property
    def main(self) -> AtRank:
        return self.fits[self.weights.argmax()]

    @property
    def strength(self) -> float:
        return float(self.weights @ [min(fit.strength, 1.0) for fit in self.fits])

    @property
    def influence(self) -> Array:
        return np.tensordot(self.weights, [fit.influence for fit in self.fits], 1)

    def estimate(self, problem: Problem) -> Estimate:
        params = self.weights @ [fit.params for fit in self.fits]
        paths = self.main.paths
        errors = residual(paths.values, params)
        factors = paths.factors
        # In a hole, Y − Xβ holds the additive fit, from which the factors deviate.
        resid = errors - factors.loadings(errors) @ factors.values.T
        df = EffectiveDF(1.0, 1.0 + self.main.rank, self.main.rank)
        found = Estimate.of(problem, params, paths.within[1:], resid, df)
        return replace(found, converged=self.main.has_converged)


def _refit(settings: dict[str, Any], problem: Problem) -> Estimate:
    return Ranks.of(settings, problem).estimate(problem)


class DynamicFitter(Fitter[Ranks]):
    """Fits `DynamicPanel`."""

    remedy = "Use fewer factors or regressors, or more periods."
    name = "Dynamic GMM"
    settings: dict[str, Any]

    def default_request(self) -> CovarianceRequest:
        return CovarianceRequest(clusters=("entity",))

    def faults(self) -> list[str]:
        return []

    def estimate(self) -> Findings[Ranks]:
        problem = self.panel.problem
        ranks = Ranks.of(self.settings, problem)
        if not ranks.strength >= DYNAMIC.least_strength:
            raise ValueError(
                f"The coefficients are not identified (strength {ranks.strength:.2f}, under "
                f"{DYNAMIC.least_strength}): with {ranks.main.rank} factors the past predicts too "
                "little of the regressors' later changes. Add entities or periods, name strictly "
                "exogenous regressors in exogenous=, or assume fewer factors with n_factors=."
            )
        heterogeneity = "factors" if ranks.main.rank else "additive"
        refit = partial(_refit, self.settings)
        findings = Findings(ranks.estimate(problem), ranks, refit, self.name, heterogeneity)
        findings.tuning = {"factors": ranks.main.rank}
        findings.details = {
            "Factors": str(ranks.main.rank),
            "Identification": f"{ranks.strength:.2f}",
        }
        weights = problem.weights
        if weights is not None and (weights * (weights < weights.max(axis=1)[:, None])).any():
            findings.notes.append(
                "Each entity counts by its first weight, since later ones may respond to its "
                "errors."
            )
        return findings

    def analytic(self, findings: Findings[Ranks], request: CovarianceRequest) -> Covariance:
        """Return Σ ψψ′/s² + dd′, with ψ a cluster's influence on β̂ and s the strength.

        A further factor may be too faint for the test, so d is what it would change.
        """
        ranks = findings.parts
        groups = self._groups(request)
        sums = group_sums(ranks.influence, groups)
        count = len(sums)
        moves = np.array(ranks.further) - [fit.params for fit in ranks.fits]
        matrix = count / (count - 1) * sums.T @ sums / ranks.strength**2
        matrix += moves.T * ranks.weights @ moves
        label = f"Clustered ({request.sides})"
        return Covariance(matrix, count - 1, label, sampling_df=count - 1)

    def _groups(self, request: CovarianceRequest) -> Array | None:
        """Return each entity's cluster; None if each is its own."""
        units = [whole_units(clusters, self.panel.mask) for clusters in request.clusters]
        is_clustered = request.without_refits.kind in ("clustered", "robust")
        if not is_clustered or len(units) != 1 or units[0] is None or units[0][0] == 1:
            raise ValueError(
                "A dynamic panel has too few periods for that covariance: its errors are clustered "
                "by entity. Leave out cov_type, or give one column of groups of entities in "
                "clusters=."
            )
        return units[0][1]

    def scores(self, findings: Findings[Ranks]) -> Array:
        seen = findings.parts.main.data.patterns.mask
        influence = findings.parts.influence / findings.parts.strength
        return influence.T[..., None] * seen / seen.sum(axis=1, keepdims=True)

    def check(
        self, findings: Findings[Ranks], request: CovarianceRequest, found: Covariance, left: Array
    ) -> Covariance:
        fit = findings.parts.main
        groups = self._groups(request)
        findings.tests = {"Hansen's J": _hansen(fit, groups)}
        for order in (1, 2):
            findings.tests[f"Serial correlation {order}"] = _serial_correlation(fit, order, groups)
        pvalues = {name: special.chdtrc(df, value) for name, (value, df) in findings.tests.items()}
        pvalues["Fit of the factors"] = fit.misfit_pvalue
        findings.details |= {f"{name} (p)": f"{pvalue:.4f}" for name, pvalue in pvalues.items()}
        worst = min(pvalues, key=lambda name: np.nan_to_num(pvalues[name], nan=1.0))
        if pvalues[worst] < TUNING.check_level / 2:
            factors = "" if self.settings["n_factors"] is None else ", or leave out n_factors"
            message = (
                f"A test rejects the model ({worst}, p = {pvalues[worst]:.1g}). If the errors are "
                "serially correlated, the past is no valid instrument. Add a lag of the outcome "
                f"and of the regressors{factors}."
            )
            findings.notes.append(warn(message, IdentificationWarning))
        return found


def _hansen(fit: AtRank, groups: Array | None) -> tuple[float, float]:
    """Return the statistic of the one moment that β does not use up, and its df."""
    slopes = fit.root @ fit.terms.slopes
    spare = np.linalg.svd(slopes)[0][:, slopes.shape[1] :].T @ fit.root
    return _squared_t(spare @ fit.moments, fit.scores @ spare.T, groups)


def _serial_correlation(fit: AtRank, order: int, groups: Array | None) -> tuple[float, float]:
    """Return that of the errors' autocovariance at a lag, net of what removing F gives it."""
    terms = fit.paths.memory(1.0 * (fit.data.distances == order))
    mean = fit.paths.weights @ terms.by_entity
    scores = (terms.by_entity - mean) * fit.paths.weights[:, None] + fit.influence @ terms.slopes.T
    remaining = terms.slopes @ fit.solver(fit.root) @ fit.moments
    return _squared_t(mean + remaining, scores, groups)


def _squared_t(mean: Array, scores: Array, groups: Array | None) -> tuple[float, float]:
    sums = group_sums(scores, groups)
    return float(mean @ inverse(sums.T @ sums) @ mean * (1 - 1 / len(sums))), 1.0


@saveable
class DynamicResults(TwoWayResults):
    """The results of `DynamicPanel`.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("factor", 400, 10).data  # the effect of 2 is immediate
    >>> results = twf.dynamic_panel("y ~ lag(y) + x", data, exogenous=["x"]).fit()
    >>> results.n_factors
    2
    """

    _legend = (
        "Identification: 1 if the moments reject other coefficients as firmly as a t test says.",
    )

    @property
    def n_factors(self) -> int:
        """The number of factors, beside the additive effects."""
        return self.tuning["factors"]

    @property
    def j_stat(self) -> Contrast:
        """Hansen's test that the past and the errors' lack of memory give the same β."""
        return self._test("Hansen's J")

    def serial_correlation_test(self, order: int = 1) -> Contrast:
        """Test that errors 1 or 2 periods apart are uncorrelated, once the factors are removed.

        Order 1 in these levels corresponds to Arellano and Bond's order 2 in differences.

        Examples
        --------
        >>> bool(results.serial_correlation_test().pvalue > 0.01)
        True
        """
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        return self._test(f"Serial correlation {order}")

    @property
    def _reduced_form(self) -> NoReturn:
        raise NotApplicable(
            "A dynamic panel has a first stage for each period. The summary's Identification says "
            "how strong they are together."
        )

    def _test(self, name: str) -> Contrast:
        return wald_test(np.sqrt([self._record.tests[name][0]]), np.eye(1), None, None)

    def long_run(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effect of a lasting rise in each regressor, once the outcome has adjusted.

        That is (β₀ + β₁ + ...)/(1 − ρ₁ − ρ₂ − ...), over the lags that the formula gives the
        regressor and the outcome, with errors by the delta method. In ``diff(y) ~ lag(y) + x`` it
        is the effect on the level of y. If a unit root cannot be rejected, no interval is
        bounded (Fieller 1954).

        Examples
        --------
        >>> print(results.long_run()["estimate"].round(1).to_dict())
        {'x': 2.0}
        """
        check_alpha(alpha)
        recursion = self._record.recursion
        lagged = [] if recursion is None else recursion.positions
        sample = self._sample
        if unknown := set(sample.using_outcome) & set(np.delete(sample.regressors, lagged)):
            raise ValueError(
                f"{some(sorted(unknown))} is not a linear function of earlier outcomes, so the "
                "long run depends on where it starts. Simulate it from the coefficients."
            )
        sums = _lasting_changes(sample.regressors, lagged)
        params = self._record.params
        effects = sums.to_numpy() @ params
        slopes = sums.to_numpy()
        is_bounded = True
        if recursion is not None:
            if (persistence := recursion.persistence(params)) >= 1:
                raise ValueError(
                    f"The outcome's persistence is {persistence:.2f}, so it never settles and has "
                    "no long run. Report the coefficients."
                )
            steps = 1e-5 * self.bse.to_numpy()
            gradient = approx_fprime(params, recursion.multiplier, 2 * steps, centered=True)
            doubt = critical_value(alpha, self._df()) * np.sqrt(
                gradient @ self._record.cov @ gradient
            )
            is_bounded = doubt < abs(recursion.multiplier(params))
            slopes = recursion.multiplier(params) * slopes + np.outer(effects, gradient)
            effects = recursion.multiplier(params) * effects
        variances = np.einsum("jk,kl,jl->j", slopes, self._record.cov, slopes)
        table = estimate_table(sums.index, effects, variances, self._df(), alpha)
        return table if is_bounded else table.assign(lower=-np.inf, upper=np.inf)


def _lasting_changes(names: list[str], lagged: list[int]) -> pd.DataFrame:
    """Return a row for each variable: what a lasting rise of one in it adds to each regressor."""
    terms: dict[str, dict[str, float]] = {}
    for name in np.delete(names, lagged).tolist():
        variable, change = name, 1.0
        while found := _SHIFTED.fullmatch(variable):
            variable, change = found[2], change * (found[1] != "diff")
        terms.setdefault(variable, {})[name] = change
    rows = {}
    for variable, changes in terms.items():
        if len(changes) > 1 and any(changes.values()):
            rows[variable] = changes
        else:  # its level is not in the model, so the first of its terms is what rises
            rows[next(iter(changes))] = dict.fromkeys(changes, 1.0)
    return pd.DataFrame(list(rows.values()), list(rows), names, dtype=float).fillna(0.0)


@saveable
class DynamicPanel(PanelModel):
    """GMM for short panels with lagged outcomes or feedback, under interactive heterogeneity.

    This is an extension of the paper, supported by simulation only. It approximates g by additive
    effects and a few factors. Build it with ``twf.dynamic_panel``.

    Parameters
    ----------
    endog, exog : Series or DataFrame
        The outcome and the regressors, with an (entity, time) MultiIndex. Each regressor is
        predetermined: it may respond to earlier errors, but not to the present one. So is each
        instrument of a formula, as in ``y ~ lag(y) + [x ~ lag(x)]``.
    exogenous : list of str, optional
        The terms that respond to no error at all, which buys precision.
    n_factors : int, optional
        By default the fewest that explain the errors' covariance over time. Zero gives the
        additive effects that Arellano and Bond assume.
    weights : str, Series or array_like, optional
        Each entity counts by its first weight.
    subset, missing, drop_absorbed
        As in `TwoWayNonparametricPanel`.

    Notes
    -----
    The errors must be serially uncorrelated; their variance may differ by entity and by period.
    Each period's error is taken net of the factors as fitted on that period and the later ones, so
    that the past stays a valid instrument. The factors are those of the errors' covariance over
    time. Standard errors are clustered by entity, and count the learning of the factors.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway.simulation import simulate
    >>> twf.dynamic_panel("y ~ lag(y) + x", simulate("factor", 400, 10).data).exog_names
    ['lag(y)', 'x']
    """

    _settings: dict[str, Any]

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exogenous: str | Sequence[str] = (),
        n_factors: int | None = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        drop_absorbed: bool = False,
        **unknown: Any,
    ) -> None:
        if n_factors is not None:
            check_count("n_factors", n_factors, 0)
        selection = Selection(
            weights=weights, subset=subset, missing=missing, drop_absorbed=drop_absorbed
        )
        panel = self._read(endog, exog, "twoway", 2, selection, unknown)
        _check_size(panel, n_factors)
        settings = {
            "exogenous": _places(
                panel, [exogenous] if isinstance(exogenous, str) else exogenous or ()
            ),
            "n_factors": n_factors,
        }
        self._attach(panel, settings)

    def _classes(self) -> tuple[type[Fitter], type[TwoWayResults]]:
        return DynamicFitter, DynamicResults


def _check_size(panel: Panel, n_factors: int | None) -> None:
    seen = seen_cells(panel.mask, panel.shape)
    needed = _FEWEST_PERIODS + (n_factors != 0)
    count = int((seen.sum(axis=1) >= needed).sum())
    if count < (fewest := _FEWEST_ENTITIES + 2 * len(panel.sample.regressors)):
        raise ValueError(
            f"A dynamic panel needs {fewest} entities with {needed} periods each, once the lags "
            f"are taken, and this has {count}. With few entities over many periods, use "
            "twf.twoway. With n_factors=0, three periods are enough."
        )
    if len(number_rows(seen)[0]) * panel.shape[1] ** 2 > _MOST_ENTRIES or panel.shape[1] > 200:
        raise ValueError(
            f"{panel.shape[1]} periods are too many for a dynamic panel with these holes. Shorten "
            "the panel, or use twf.twoway, which corrects for a lagged outcome on long panels."
        )


def _places(panel: Panel, exogenous: Sequence[str]) -> list[int]:
    """Return the places, in the stack of the variables, of the terms that are named."""
    sample = panel.sample
    columns = [*sample.regressors, *sample.instruments]
    terms = [*sample.terms, *sample.instruments]
    lagged = [sample.regressors[at] for at in panel.problem.data.outcome_lags]
    places = set()
    for given in exogenous:
        name = respelt(str(given), columns + terms)
        if not (
            own := [at for at, pair in enumerate(zip(columns, terms, strict=True)) if name in pair]
        ):
            raise ValueError(f"exogenous names {given!r}, but the terms are {some(columns, 8)}.")
        if {columns[at] for at in own} & {*lagged, *sample.using_outcome, *sample.endogenous}:
            raise ValueError(
                f"{name} responds to the errors, so it cannot be exogenous. Leave it out of "
                "exogenous=."
            )
        places |= {1 + at for at in own}
    return sorted(places)
