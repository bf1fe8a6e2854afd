"""Steps 1 and 5: the β from which the proxies are built.

Least squares with many factors can absorb a regressor of low rank, such as a policy dummy, and
then gives it any coefficient at all. The first step is an instrumental variables estimate that
cannot do so.
"""

from __future__ import annotations

import numpy as np

from ..linalg.decompositions import signal_svd
from ..linalg.grids import Array, combine, inner_products
from ..linalg.projection import moments_net_of_factors, two_way_residual
from ..linalg.rank import proxy_rank
from ..moment.data import PanelArrays
from ..tuning import TUNING
from .noise import noise_share
from .spectra import Regressors


def first_step(
    data: PanelArrays, regressors: Regressors, rounds: int = TUNING.first_step_rounds
) -> Array:
    """Solve ⟨Z, (I − LL′)(Y − Xβ)(I − RR′)⟩ = 0, where Z is each regressor's own noise.

    Z depends on exogenous variables alone, so heterogeneity that is strong in X cannot bias it.
    L and R start at zero. They then shrink the leading directions of Y − Xβ to the size of the
    noise, but never remove one.
    """
    rank = regressors.rank
    basis = regressors.basis
    centred = regressors.centred
    positions, instruments = _own_noise(data, regressors)
    moments = inner_products(instruments, centred)
    # Deviations within cells are free of g, so they are their own instruments.
    within = (basis.mix @ data.within_gram @ basis.mix.T)[positions]
    squares = np.einsum("kit,kit->k", instruments, instruments) + np.diag(within[:, positions])
    lengths = np.sqrt(squares)[:, None] + 1e-300
    moments = moments + within
    variables = basis.coordinates(np.eye(len(centred))[: len(data.values)]).T

    variables[:, [at for at in basis.empty if at < len(data.values)]] = 0.0
    params = _solve(moments @ variables / lengths)
    spectrum = None
    residual = regressors.residual(params)
    may_stop_early = (
        regressors.all_noisy and not data.outcome_lags and rank >= proxy_rank(data.shape)
    )
    for _ in range(rounds):
        spectrum = signal_svd(residual, rank + 1, spectrum)
        shrinkage = np.sqrt(1 - np.sqrt(noise_share(spectrum, rank)))
        left, right = (side[:, :rank] * shrinkage for side in (spectrum.left, spectrum.right))
        net = moments_net_of_factors(instruments, centred, moments, left, right)
        params = _solve(net @ variables / lengths)
        previous = residual
        residual = regressors.residual(params)
        # Past the factors lies noise, and a change smaller than that cannot turn them.
        if may_stop_early and np.linalg.norm(residual - previous) ** 2 < spectrum.squares[rank]:
            break
    return params


def refreshed_slopes(data: PanelArrays, regressors: Regressors, params: Array) -> Array:
    """Return the new β, but keep the first step's coefficient of a regressor without noise.

    An error in that coefficient looks like a factor, whose removal would make the error grow.
    """
    if regressors.all_noisy:
        return params
    start = first_step(data, regressors)
    return start + regressors.noisy_part(data, params - start)


def _own_noise(data: PanelArrays, regressors: Regressors) -> tuple[list[int], Array]:
    """Return each exogenous variable with its strong factors faded out, then lagged outcomes.

    Their places in the stack of variables come first.
    """
    rank = regressors.rank
    exogenous = regressors.exogenous
    positions = [x.position for x in exogenous] + [1 + k for k in data.outcome_lags]
    instruments = regressors.centred[positions]
    lags = regressors.basis.coordinates(np.eye(len(data.stack))[positions[len(exogenous) :]])
    instruments[len(exogenous) :] = combine(lags, regressors.centred)

    for instrument, x in zip(instruments, exogenous, strict=False):
        kept = noise_share(x.spectrum, rank) ** (TUNING.fade / 2)
        faded = x.floor * (1 - kept) * np.sqrt(x.spectrum.squares[:rank])
        np.subtract(x.centred, x.spectrum.rebuild(faded), out=instrument)
    spare = [positions.index(at) for at in regressors.basis.pieces]
    # Pieces have the factors of their whole. A third stays, or a period that is a factor of its own
    # would leave its piece without an instrument.
    for x in regressors.noisy if spare else ():
        faded = np.sqrt(2 / 3 * x.floor * (1 - noise_share(x.spectrum, rank) ** (TUNING.fade / 2)))
        left, right = (side[:, :rank] * faded for side in (x.spectrum.left, x.spectrum.right))
        instruments[spare] = two_way_residual(instruments[spare], left, right)
    return positions, instruments


def _solve(moments: Array) -> Array:
    """Set the moments, a row per instrument and a column per variable, as near zero as can be."""
    units = np.linalg.norm(moments[:, 1:], axis=0)
    units[units == 0] = 1.0  # half of a sample split may lack a regressor altogether
    return np.linalg.lstsq(moments[:, 1:] / units, moments[:, 0], rcond=1e-12)[0] / units
