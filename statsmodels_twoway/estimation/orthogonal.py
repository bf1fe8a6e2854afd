"""The one orthogonal routine: residualise every variable two ways, then pooled least squares."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._arrays import Array, PanelArrays, cross_products, inverse, residual, slopes
from ..factors.projection import demean
from ..proxies.base import Proxy
from ..smoothers.base import Smoother
from ..smoothers.geometry import Proxies
from .estimate import Estimate, observed
from .learning import Refresh, learn
from .noise import feedback, read_noise
from .residuals import TwoWayResidual
from .splitting import SplitResidual, learn_split
from .weak_factors import CORRECTION_DOUBT, leftover_moment


@dataclass(frozen=True)
class Method:
    """The interchangeable parts of the routine."""

    proxy: Proxy
    smoother: Smoother
    split: str | None = None
    refresh: Refresh = 0
    bias_correction: bool = False
    random_state: int = 0


@dataclass(frozen=True)
class OrthogonalFit:
    """An estimate, and what led to it.

    Attributes
    ----------
    proxies : list of Proxies
        One, or under a split those of the four training halves.
    tuning : dict
        What the proxy and the smoother chose; a tuple holds one value per side or per block.
    correction : ndarray
        What the correction for weak factors added to β.
    """

    estimate: Estimate
    proxies: list[Proxies]
    transform: TwoWayResidual | SplitResidual
    tuning: dict[str, Any]
    correction: Array

    def residualize(self, grids: Array) -> Array:
        """Apply the fit's weights to another stack of grids."""
        mask = self.estimate.mask
        if mask is not None and isinstance(self.transform, TwoWayResidual):
            return self.transform.fill(grids, mask)[1] * mask
        return self.transform(grids)


def fit_orthogonal(
    data: PanelArrays, method: Method, weights: Array | None = None
) -> OrthogonalFit:
    """Solve the Neyman-orthogonal moment Σ w X̌ (Y̌ − X̌′β) = 0.

    The weights enter here alone: as weighted least squares, with additive effects, on the
    residualised variables.
    """
    transform: TwoWayResidual | SplitResidual
    if method.split is None:
        learnt = learn(data, method.proxy, method.smoother, method.refresh)
        transform, proxies, converged = learnt.transform, [learnt.proxies], learnt.converged
        data, residuals = replace(data, values=learnt.filled), learnt.residuals
        spent, blocks = transform.spent(data.density), [transform]
        passes = {"refreshes": learnt.refreshes}
    else:
        transform, proxies, converged = learn_split(
            data, method.proxy, method.smoother, method.refresh, method.split, method.random_state
        )
        residuals, spent, passes = transform(data.values), transform.spent(), {}
        blocks = list(transform.blocks.values())

    residuals = observed(residuals, data.mask)
    gram, correction = cross_products(residuals), np.zeros(len(data.x))
    if isinstance(transform, TwoWayResidual) and (
        noise := read_noise(proxies[0], residuals, slopes(gram), spent)
    ):
        spent = replace(spent, feedback=feedback(noise, transform, data.density))
        if method.bias_correction:
            correction -= inverse(gram[1:, 1:]) @ leftover_moment(proxies[0], data, noise)
    if weights is not None:
        residuals = demean(residuals, "twoway", weights)
        gram = cross_products(residuals, weights)
    params = slopes(gram) + correction
    resid = residual(residuals, params)
    effects = data.residual(params) - resid
    regressors, resid = observed(residuals[1:], data.mask), observed(resid, data.mask)

    tuning = _gather([found.tuning for found in proxies])
    spent = replace(spent, n_factors=proxies[0].tuning.get("factors"))
    sides = [side for block in blocks for side in (block.entity, block.time)]
    tuning |= _gather([getattr(side, "tuning", {}) for side in sides]) | passes
    doubt = CORRECTION_DOUBT * correction
    estimate = Estimate(
        params, regressors, resid, effects, spent, data.mask, weights, converged, doubt
    )
    return OrthogonalFit(estimate, proxies, transform, tuning, correction)


def _gather(choices: list[dict[str, Any]]) -> dict[str, Any]:
    """Merge dicts; a key that stands in several gets the tuple of its values."""
    keys = dict.fromkeys(key for choice in choices for key in choice)
    gathered = {key: tuple(choice[key] for choice in choices if key in choice) for key in keys}
    return {key: values if len(choices) > 1 else values[0] for key, values in gathered.items()}
