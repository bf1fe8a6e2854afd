"""The β from which the default's proxies are built.

Least squares with many factors can absorb a regressor of low rank, such as a policy dummy, and
then gives it any coefficient at all. The first step is an instrumental variables estimate that
cannot do so.
"""

from __future__ import annotations

import numpy as np

from ..linalg.decompositions import signal_svd
from ..linalg.grids import Array, combine, inner_products, paired_products
from ..linalg.projection import moments_net_of_factors, two_way_residual
from ..linalg.rank import proxy_rank
from ..moment.data import PanelArrays
from ..tuning import TUNING
from .noise import noise_share
from .spectra import Regressors


class FirstStep:
    """The moments ⟨Z, (I − LL′)(Y − Xβ)(I − RR′)⟩ = 0, where Z is each regressor's own noise.

    Z depends on exogenous variables alone, so heterogeneity that is strong in X cannot bias it.

    Attributes
    ----------
    start : ndarray
        Their solution with L and R at zero.
    """

    def __init__(self, data: PanelArrays, regressors: Regressors) -> None:
        self.data = data
        self.regressors = regressors
        basis = regressors.basis
        positions, self.instruments = _own_noise(data, regressors)
        # Deviations within cells are free of g, so they are their own instruments.
        within = (basis.mix @ data.within_gram @ basis.mix.T)[positions]
        self.moments = inner_products(self.instruments, regressors.centred) + within
        squares = paired_products(self.instruments, self.instruments)
        self.lengths = np.sqrt(squares + np.diag(within[:, positions]))[:, None] + 1e-300
        self.variables = basis.coordinates(np.eye(len(basis.mix))[: len(data.values)]).T
        self.variables[:, [at for at in basis.empty if at < len(data.values)]] = 0.0
        self.start = self._solve(self.moments)

    def slopes(self) -> Array:
        """Return β once L and R shrink the leading directions of Y − Xβ to the size of the noise.

        They never remove one.
        """
        data = self.data
        regressors = self.regressors
        rank = regressors.rank
        centred = regressors.centred
        params = self.start
        spectrum = None
        residual = regressors.residual(params)
        may_stop_early = (
            regressors.all_noisy and not data.outcome_lags and rank >= proxy_rank(data.shape)
        )
        for _ in range(TUNING.first_step_rounds):
            spectrum = signal_svd(residual, rank + 1, spectrum)
            shrinkage = np.sqrt(1 - np.sqrt(noise_share(spectrum, rank)))
            left, right = (side[:, :rank] * shrinkage for side in (spectrum.left, spectrum.right))
            net = moments_net_of_factors(self.instruments, centred, self.moments, left, right)
            params = self._solve(net)
            previous = residual
            residual = regressors.residual(params)
            # Past the factors lies noise, and a change smaller than that cannot turn them.
            if may_stop_early and np.linalg.norm(residual - previous) ** 2 < spectrum.squares[rank]:
                break
        return params

    def _solve(self, moments: Array) -> Array:
        """Set the moments, a row per instrument and a column per variable, nearest to zero."""
        moments = moments @ self.variables / self.lengths
        units = np.linalg.norm(moments[:, 1:], axis=0)
        units[units == 0] = 1.0  # half of a sample split may lack a regressor altogether
        return np.linalg.lstsq(moments[:, 1:] / units, moments[:, 0], rcond=1e-12)[0] / units


def refreshed_slopes(data: PanelArrays, regressors: Regressors, params: Array) -> Array:
    """Return the new β, but keep the first step's coefficient of a regressor without noise.

    An error in that coefficient looks like a factor, whose removal would make the error grow.
    """
    if regressors.all_noisy:
        return params
    start = FirstStep(data, regressors).slopes()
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
