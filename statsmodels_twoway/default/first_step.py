"""Steps 1 and 5: the β from which the proxies are built.

Least squares with many factors can absorb a regressor of low rank, such as a policy dummy, and
then gives it any coefficient at all. The first step is an instrumental variables estimate that
cannot do so.
"""

from __future__ import annotations

import numpy as np

from ..estimation.data import PanelArrays
from ..factors.rank import generous_rank
from ..linalg.grids import Array, combine, inner_products
from ..linalg.projection import moments_net_of_factors
from ..linalg.svd import Spectrum, signal_svd
from ..linalg.threads import parallel_map
from ..tuning import TUNING
from .regressors import Regressors


def first_step(data: PanelArrays, regressors: Regressors) -> Array:
    """Solve ⟨Z, (I − LL′)(Y − Xβ)(I − RR′)⟩ = 0, where Z is each regressor's own noise.

    Z depends on exogenous variables alone, so heterogeneity that is strong in X cannot bias it.
    L and R start at zero. They then shrink the leading directions of Y − Xβ to the size of the
    noise, but never remove one.
    """
    rank, variables = regressors.rank, regressors.centred[: len(data.values)]
    outcome, x, instruments = variables[0], variables[1:], _own_noise(data, regressors)
    lengths = np.sqrt(np.einsum("kit,kit->k", instruments, instruments))[:, None] + 1e-300
    moments = inner_products(instruments, variables)
    if data.within_cells is not None:  # deviations within cells are free of g
        within = np.asarray(data.within_gram)
        moments, lengths = moments + within[1:], np.hypot(lengths, np.diag(within)[1:, None] ** 0.5)
    params, spectrum = _solve(moments / lengths), None
    fitted = combine(params[None], x)[0]
    all_noisy = all(each.floor == 1 for each in regressors.exogenous) and not data.outcome_lags
    may_stop_early = all_noisy and rank >= generous_rank(data.shape)
    for _ in range(TUNING.first_step_rounds):
        spectrum = signal_svd(outcome - fitted, rank + 1, spectrum)
        shrinkage = np.sqrt(1 - np.sqrt(_noise_share(spectrum, rank)))
        left, right = (side[:, :rank] * shrinkage for side in (spectrum.left, spectrum.right))
        params = _solve(
            moments_net_of_factors(instruments, variables, moments, left, right) / lengths
        )
        previous, fitted = fitted, combine(params[None], x)[0]
        # Past the factors lies noise, and a change smaller than that cannot turn them.
        if may_stop_early and np.linalg.norm(fitted - previous) ** 2 < spectrum.squares[rank]:
            break
    return params


def refreshed_slopes(data: PanelArrays, regressors: Regressors, params: Array) -> Array:
    """Return the new β, but keep the first step's coefficient of a regressor without noise.

    An error in that coefficient looks like a factor, whose removal would make the error grow.
    """
    floors = regressors.floors(len(params))
    if floors.min() == 1:
        return params
    return floors * params + (1 - floors) * first_step(data, regressors)


def _own_noise(data: PanelArrays, regressors: Regressors) -> Array:
    """Return each exogenous variable with its strong factors faded out, then lagged outcomes."""
    rank, exogenous = regressors.rank, regressors.exogenous
    instruments = regressors.centred[
        [x.position for x in exogenous] + [1 + k for k in data.outcome_lags]
    ]

    def fade(number: int) -> None:
        spectrum, floor = exogenous[number].spectrum, exogenous[number].floor
        kept = _noise_share(spectrum, rank) ** (TUNING.fade / 2)
        instruments[number] -= spectrum.rebuild(
            floor * (1 - kept) * np.sqrt(spectrum.squares[:rank])
        )

    parallel_map(fade, range(len(exogenous)))
    return instruments


def _noise_share(spectrum: Spectrum, rank: int) -> Array:
    """Return s₀²/s² for each of the leading singular values s, with s₀ the next one."""
    squares = spectrum.squares[: rank + 1] + 1e-8 * spectrum.squares[0] + 1e-300
    return squares[rank] / squares[:rank]


def _solve(moments: Array) -> Array:
    """Set the moments, a row per instrument and a column per variable, as near zero as can be."""
    units = np.maximum(np.linalg.norm(moments[:, 1:], axis=0), 1e-300)
    return np.linalg.lstsq(moments[:, 1:] / units, moments[:, 0], rcond=1e-12)[0] / units
