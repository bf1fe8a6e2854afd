"""The one routine: proxies, weights, two-way residuals, and the orthogonal moment."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, NoReturn

import numpy as np

from ..linalg.grids import Array, combine, cross_products, observed, residual
from ..linalg.holes import complete
from ..tuning import TUNING
from .basis import basis_of
from .data import Basis, PanelArrays, Problem
from .estimate import EffectiveDF, Estimate
from .lags import correct_for_lags
from .parts import Proxies, Proxy, Smoother, Weights, as_weights
from .residuals import Transform, TwoWayResidual, joint_fill

Split = Literal["smoother", "standard"]
Refresh = int | bool | None  # a number of further passes, or True to repeat until β settles


@dataclass(frozen=True)
class Method:
    """The interchangeable parts of the routine; see `TwoWayNonparametricPanel`."""

    proxy: Proxy
    smoother: Smoother
    split: Split | None = None
    refresh: Refresh = 0
    bias_correction: bool = False
    random_state: int = 0
    n_splits: int = 1

    def corrects_lags(self, data: PanelArrays) -> bool:
        """Say whether β̂ is corrected for the bias from lagged outcomes."""
        return self.bias_correction and bool(data.outcome_lags)


@dataclass(frozen=True, kw_only=True)
class OrthogonalFit(Estimate):
    """An estimate, and what led to it.

    Attributes
    ----------
    proxies : list of Proxies
        One, or under a split those of the four training halves.
    transform : Transform
        The weights.
    residuals : ndarray of shape (1 + K + L, N, T)
        The residualised outcome, regressors and instruments.
    tuning : dict
        What the proxy and the smoother chose; a tuple holds one value per side or per block.
    correction : ndarray
        What the correction for lagged outcomes added to β.
    first_proxies : Proxies or None
        Those that saw the whole panel before any weights refilled it.
    shown : PanelArrays or None
        The variables as the last proxies saw them.
    splits : tuple of Estimate
        If it is the median over several sample splits, the estimate of each.
    """

    proxies: list[Proxies]
    transform: Transform
    residuals: Array
    tuning: dict[str, Any]
    correction: Array
    first_proxies: Proxies | None = None
    shown: PanelArrays | None = None
    splits: tuple[Estimate, ...] = ()

    def residualize(self, grids: Array) -> Array:
        """Apply the fit's weights to another stack of grids."""
        return self.transform.on(self.mask)(grids)[1]


def fit_orthogonal(problem: Problem, method: Method) -> OrthogonalFit:
    """Run the paper's Algorithm 1 with any proxy and any smoother.

    The smoother gives weights W₁ over entities and W₂ over periods. Each variable Z, an N × T
    matrix, becomes Ž = (I − W₁) Z (I − W₂)′, and β̂ solves Σ X̌ (Y̌ − X̌′β) = 0. A refresh repeats
    this with proxies that know β̂.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    section 2.
    """
    data = data_for_proxies(problem)
    filled = problem.net_of_absorbed.stack
    corrects_lags = method.corrects_lags(data)
    n_passes = _count_passes(problem, method.refresh)
    params: Array | None = None
    first = None
    converged = True
    done = 0

    while True:
        # Step 1: proxies for the unobserved effects α and γ.
        proxies = find_proxies(method.proxy, data, params)

        # Step 2: weights W₁ over entities and W₂ over periods.
        weights = find_weights(method.smoother, proxies, data)

        # Step 3: the two-way residual of every variable.
        filled, residuals, solved = _residualize(problem, weights, filled, basis_of(data), params)
        converged = converged and solved and proxies.converged
        done += 1
        if done == n_passes:
            converged = converged and method.refresh is not True
            break

        # A refresh: a new β, and a new fill of any holes, for the next proxies.
        previous = params
        params = _interim_slopes(problem, weights, residuals, basis_of(data), corrects_lags)
        if method.refresh is True and _has_settled(residuals, params, previous):
            break
        if _fill_informs_proxies(problem, done):
            first = first or proxies
            data = data.with_stack(filled)
        del proxies, weights, residuals  # on a long panel they outweigh the data

    # Step 4: least squares on the residuals.
    fit = solve_moment(problem, [proxies], weights, filled, residuals, corrects_lags)
    tuning = fit.tuning | {"refreshes": done - 1}
    first = first or proxies
    return replace(fit, converged=converged, tuning=tuning, first_proxies=first, shown=data)


def data_for_proxies(problem: Problem) -> PanelArrays:
    """Return the variables with their basis, and with a provisional fill in any holes.

    Each combination of the basis is filled from its own factors. Such a fill is not linear, so
    filling the user's own variables would make it depend on how the model was written.
    """
    data = problem.net_of_absorbed
    basis = basis_of(data)
    return completed(data, basis.mix).noting(basis=basis)


def completed(data: PanelArrays, mix: Array) -> PanelArrays:
    """Return the panel with the holes of each combination filled from its own factor structure."""
    if data.mask is None:
        return data
    grids = np.stack([complete(grid, data.mask) for grid in combine(mix, data.stack)])
    return data.with_stack(combine(np.linalg.inv(mix), grids))


def find_proxies(proxy: Proxy, data: PanelArrays, params: Array | None) -> Proxies:
    """Call the proxy, which may be the user's own, and check its answer."""
    proxies = proxy.fit(data, params)
    if not isinstance(proxies, Proxies):
        raise TypeError(
            f"{type(proxy).__name__}.fit returned a {type(proxies).__name__}. "
            "Return Proxies(entity, time), from statsmodels_twoway.proxies."
        )
    if (sizes := (len(proxies.entity), len(proxies.time))) != data.shape:
        raise ValueError(
            f"The proxy describes {sizes[0]} entities and {sizes[1]} periods, but the data it was "
            f"given has {data.shape[0]} and {data.shape[1]}. Return one row for each."
        )
    return proxies


def find_weights(smoother: Smoother, proxies: Proxies, data: PanelArrays) -> TwoWayResidual:
    """Call the smoother, which may be the user's own, and check its answer."""
    entity, time = smoother.fit(proxies, data.net_of(proxies.params))
    return TwoWayResidual(as_weights(entity, data.shape[0]), as_weights(time, data.shape[1]))


def solve_moment(
    problem: Problem,
    proxies: list[Proxies],
    transform: Transform,
    filled: Array,
    residuals: Array,
    corrects_lags: bool = False,
) -> OrthogonalFit:
    """Solve the Neyman-orthogonal moment Σ w Ž (Y̌ − X̌′β) = 0, with Z = X unless instrumented.

    `filled` holds the variables with the weights' prediction in their holes, and `residuals` their
    two-way residuals. Regression weights w enter here alone, along with the known effects.
    """
    data = problem.data
    if problem.weights is not None and not isinstance(transform, FirstSteps):
        residuals = problem.within(residuals)
        if problem.absorbed is None and data.mask is not None:  # the holes follow those effects
            filled = filled - residuals * ~data.mask
        residuals = observed(residuals, data.mask)

    gram = cross_products(residuals, problem.weights)
    params = uncorrected = data.solve(gram)
    amplification = None
    if corrects_lags:
        root = transform.sides[1].square_root()
        params, amplification = correct_for_lags(problem, residuals, gram, root)

    resid = residual(residuals, params)
    regressors = residuals[1 : len(data.values)]
    if data.endogenous:
        regressors = combine(data.first_stage(gram).T, residuals)
    tuning = _gather([found.tuning for found in proxies])
    n_factors = proxies[0].tuning.get("factors") if proxies else None
    return OrthogonalFit(
        problem,
        params,
        regressors,
        resid,
        effects=_with_absorbed_effects(problem, residual(filled, params), params) - resid,
        effective_df=replace(transform.effective_df(data.density), n_factors=n_factors),
        amplification=amplification,
        within_cells=data.within_cells,
        proxies=proxies,
        transform=transform,
        residuals=residuals,
        tuning=tuning | _gather([side.tuning for side in transform.sides]),
        correction=params - uncorrected,
    )


def with_same_weights(fit: OrthogonalFit, problem: Problem) -> OrthogonalFit:
    """Solve the moment for other variables on the same cells, with the weights of a fit."""
    stack = problem.net_of_absorbed.stack
    assert isinstance(fit.transform, TwoWayResidual)
    filled, residuals, solved = joint_fill(fit.transform, fit.mask, problem.absorbed)(stack)
    found = solve_moment(problem, fit.proxies, fit.transform, filled, residuals)
    return replace(found, converged=solved)


def restarted(fit: OrthogonalFit, method: Method) -> Array:
    """Return the β of one more pass, whose proxies are built at the fit's own."""
    assert fit.shown is not None
    problem = fit.problem
    data = fit.shown.noting(slopes=fit.params)
    proxies = find_proxies(method.proxy, data, fit.params)
    weights = find_weights(method.smoother, proxies, data)
    filled, residuals, _ = _residualize(problem, weights, data.stack, basis_of(data), fit.params)
    return solve_moment(problem, [], weights, filled, residuals, method.corrects_lags(data)).params


def is_provisional(problem: Problem) -> bool:
    """Say whether the first proxies rest on a provisional fit of holes or of absorbed effects."""
    absorbed = problem.absorbed
    return problem.data.mask is not None or not (absorbed is None or absorbed.is_one_sided)


def _count_passes(problem: Problem, refresh: Refresh) -> int:
    """Return the most passes to make. After a provisional fit there are at least two."""
    if refresh is True:
        return 1 + TUNING.most_refreshes
    return 1 + max(int(refresh or 0), is_provisional(problem))


def _fill_informs_proxies(problem: Problem, done: int) -> bool:
    """Say whether the next proxies are to see the variables as the last weights filled them.

    A fill that extrapolates far, or is built on its own past errors, would mislead them. So of the
    holes they get only the first fill, and on a sparse grid none.
    """
    if problem.data.mask is None:
        return is_provisional(problem)
    return done == 1 and problem.data.density >= TUNING.sparse_below


def _residualize(
    problem: Problem, weights: TwoWayResidual, stack: Array, basis: Basis, params: Array | None
) -> tuple[Array, Array, bool]:
    """Apply Z ↦ (I − W₁) Z (I − W₂)′ to every variable; the answer is that of a `Fill`."""
    if not is_provisional(problem):
        return stack, weights(stack), True
    # Y − Xβ is filled in place of Y, so that the tolerance is relative to the errors, not to Xβ.
    mix = basis.mix.copy()
    if params is not None:
        mix[0, 1 : 1 + len(params)] = -params
    fill = joint_fill(weights, problem.data.mask, problem.absorbed)
    filled, residuals, solved = fill(combine(mix, stack))
    back = np.linalg.inv(mix)
    return combine(back, filled), combine(back, residuals), solved


def _interim_slopes(
    problem: Problem, weights: TwoWayResidual, residuals: Array, basis: Basis, corrects_lags: bool
) -> Array:
    """Estimate β from the residuals of a pass, for the proxies of the next."""
    varies = ~np.isin(np.arange(len(residuals)), basis.empty)  # by more than rounding error
    gram = cross_products(residuals) * np.outer(varies, varies)
    if corrects_lags:
        return correct_for_lags(problem, residuals, gram, weights.time.square_root())[0]
    return problem.data.solve(gram)


def _has_settled(residuals: Array, params: Array, previous: Array | None) -> bool:
    """Say whether a pass moved β by a negligible share of its standard error."""
    if previous is None:
        return False
    errors = residual(residuals, params)
    change = errors - residual(residuals, previous)
    rounding = 1e-22 * np.vdot(residuals[0], residuals[0])
    return bool(
        np.vdot(change, change) <= TUNING.refresh_tolerance**2 * np.mean(errors**2) + rounding
    )


def _with_absorbed_effects(problem: Problem, filled: Array, params: Array) -> Array:
    """Return Y − Xβ with its holes filled, given the fill of it net of the absorbed effects."""
    if problem.absorbed is None:
        return filled
    whole = problem.data.residual(params)
    if problem.data.mask is None:
        return whole
    gaps = problem.absorbed.residual((whole - filled)[None])[0]
    return np.where(problem.data.mask, whole, whole - gaps)


def _gather(choices: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge dicts; a key that stands in several gets the tuple of its values."""
    keys = dict.fromkeys(key for choice in choices for key in choice)
    gathered = {key: tuple(choice[key] for choice in choices if key in choice) for key in keys}
    return {key: values if len(choices) > 1 else values[0] for key, values in gathered.items()}


@dataclass(frozen=True)
class FirstSteps:
    """Each variable less its estimated conditional mean. No one linear map does that.

    Attributes
    ----------
    filled, residuals : ndarray
        The variables with those means in their holes, and the differences, which are zero there.
    df : EffectiveDF
        That of the outcome's first step.
    """

    filled: Array
    residuals: Array
    df: EffectiveDF
    sides: list[Weights]
    proxies: list[Proxies]
    converged: bool = True

    def effective_df(self, density: float = 1.0) -> EffectiveDF:
        return self.df

    def on(self, *_: Any) -> NoReturn:
        raise ValueError(
            "This needs weights that all variables share, and here each has a first step of its "
            "own. Set the estimates side by side with compare()."
        )

    of_product = on


def fit_separately(problem: Problem, method: Method) -> OrthogonalFit:
    """Solve the moment with a smoother that has a method ``first_steps``.

    With Ž = Z − Ê[Z | α, γ] for each variable Z, β̂ solves Σ X̌ (Y̌ − X̌′β) = 0.

    References
    ----------
    Freeman and Kristensen, Inference on linear regressions with two-way unobserved heterogeneity,
    Theorem 1.
    """
    smoother: Any = method.smoother
    steps: FirstSteps = smoother.first_steps(problem, method)
    fit = solve_moment(problem, steps.proxies, steps, steps.filled, steps.residuals)
    return replace(fit, converged=steps.converged)
