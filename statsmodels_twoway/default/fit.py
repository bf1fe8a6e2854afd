"""The default estimator: the five steps of docs/default.md, in order."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from ..estimation.data import PanelArrays
from ..estimation.geometry import Proxies
from ..estimation.orthogonal import OrthogonalFit, find_weights, solve_moment
from ..estimation.passes import Pass, Refresh, count_passes, residualize, update_slopes
from ..estimation.problem import Problem
from ..estimation.residuals import TwoWayResidual
from ..estimation.weights import Smoother
from ..linalg.grids import Array
from ..messages import track
from ..tuning import TUNING
from .basis import Basis
from .first_step import first_step, refreshed_slopes
from .proxies import weighted_proxies
from .pruning import pruned_weights
from .rank import choose_proxy_rank
from .regressors import Regressors, describe_regressors
from .ridge import RidgeOptions, ridge_bases
from .warm_start import COLD, WarmStart


@dataclass(frozen=True)
class DefaultOptions:
    """What a user may change about the default.

    Attributes
    ----------
    n_factors : int, str or None
        R₁, as in `EigenfunctionProxy`.
    joint : bool
        Whether the proxies come from the regressors too.
    smoother : Smoother or None
        Another smoother, to take the place of steps 3 and 4.
    """

    refresh: Refresh = 1
    corrects_lags: bool = False
    n_factors: int | str | None = None
    joint: bool = True
    ridge: RidgeOptions = field(default_factory=RidgeOptions)
    smoother: Smoother | None = None
    warm: WarmStart = COLD


def fit_default(
    problem: Problem, options: DefaultOptions, start: Array | None = None
) -> tuple[OrthogonalFit, Regressors]:
    """Return the fit, and what it first learnt about the regressors.

    A `start` is a β from which to build the proxies, in place of steps 1 and 5.
    """
    basis = options.warm.basis or Basis.of(problem.net_of_absorbed)
    done, n_passes = Pass.before_any(problem, basis.mix), count_passes(problem, options.refresh)
    if start is not None and problem.data.density < TUNING.sparse_below:
        done, n_passes = replace(done, params=start), 1  # a second pass would see the same data

    data = done.data
    regressors = described = split_regressors(data, options, basis)

    # Step 1: a first β, from each regressor's own noise.
    params = first_step(data, regressors) if start is None else start
    for _ in track(range(n_passes), "passes"):
        # Steps 2 to 4: proxies, and from them the weights.
        proxies, weights = learn_weights(data, regressors, params, options, done.count == 0)
        done = residualize(problem, weights, done)
        del weights  # on a long panel they outweigh the data
        if done.count == n_passes:
            break

        # Step 5: refresh. Steps 2 to 4 are repeated from the new β.
        done = update_slopes(problem, done, options.corrects_lags)
        if options.refresh is True and done.settled:
            break
        if done.data is not data:  # the weights have refilled its holes
            data, regressors = done.data, split_regressors(done.data, options, basis)
        if start is None and done.params is not None:
            params = refreshed_slopes(data, regressors, done.params)

    fit = solve_moment(problem, done, [proxies], options.corrects_lags, options.refresh is True)
    return fit, described


def split_regressors(data: PanelArrays, options: DefaultOptions, basis: Basis) -> Regressors:
    """Split each regressor into its leading factors and its own noise."""
    rank = choose_proxy_rank(data, options.n_factors, basis)
    return describe_regressors(data, rank, basis, options.warm)


def learn_weights(
    data: PanelArrays,
    regressors: Regressors,
    params: Array,
    options: DefaultOptions,
    is_first: bool,
) -> tuple[Proxies, TwoWayResidual]:
    """Return the proxies at β = `params`, and the weights W₁ and W₂ that they give."""
    # Step 2: proxies, from the leading directions of Y − Xβ and of the regressors.
    warm = options.warm
    proxies, outcome = weighted_proxies(data, regressors, params, options.joint, is_first, warm)
    if options.smoother is not None:
        return proxies, find_weights(options.smoother, proxies, data)
    # Step 3: kernel ridge regression on the proxies, on each side of the panel.
    bases = ridge_bases(proxies, data, options.ridge, warm)
    # Step 4: keep the smooth directions along which some variable stands out.
    return proxies, pruned_weights(bases, data, regressors, params, outcome, options.ridge.prune)


def usual_refreshes(shape: tuple[int, int], corrects_lags: bool) -> int:
    """Return how often step 5 is taken unless the user says otherwise."""
    if corrects_lags:
        return TUNING.dynamic_refreshes
    return int(1 / shape[0] + 1 / shape[1] > TUNING.refresh_above)
