"""Proxies, then weights, then β, and again: the outer loop of the paper's Algorithm 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, PanelArrays, cross_products, inverse, residual, slopes
from .._messages import track
from ..factors.completion import complete
from ..proxies.base import Proxy
from ..smoothers.base import Smoother
from ..smoothers.geometry import Proxies
from ..smoothers.operators import as_operator
from .residuals import FILL_TOLERANCE, TwoWayResidual

Refresh = int | bool | None

_MOST_REFRESHES = 100
_SETTLED = 1e-4  # the last change of β, in standard errors
_PULL = 3.0  # times 1/N + 1/T: the share of its error that the proxies' β typically passes on
_WORTH_A_PASS = 0.15  # the change of a coefficient, in standard errors
_ROUGH_FILL_TOLERANCE = 5e-3  # for passes that only lead to better proxies


@dataclass(frozen=True)
class Learnt:
    """The last pass: its proxies and weights, the data as it filled them, and their residuals."""

    proxies: Proxies
    transform: TwoWayResidual
    filled: Array
    residuals: Array
    converged: bool
    refreshes: int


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
    """Call the smoother, which may be the user's own."""
    entity, time = smoother.fit(proxies, data.net_of(proxies.params))
    return TwoWayResidual(as_operator(entity, data.shape[0]), as_operator(time, data.shape[1]))


def learn(data: PanelArrays, proxy: Proxy, smoother: Smoother, refresh: Refresh) -> Learnt:
    """Run the first pass and `refresh` more: until β settles if True, once if needed if None.

    Every pass residualises the original data. With holes there are at least two passes, since the
    first proxies rest on a provisional fill.
    """
    mask, start = data.mask, data.values
    least = int(refresh is None or mask is not None)
    limit = _MOST_REFRESHES if refresh is True else max(int(refresh or 0), least)
    if mask is not None:
        data = replace(data, values=np.stack([complete(grid, mask) for grid in data.values]))
    params, converged, settled = None, True, False
    for passes in track(range(limit + 1), "passes"):
        proxies = find_proxies(proxy, data, params)
        converged = converged and proxies.converged
        transform = find_weights(smoother, proxies, data)
        if mask is None:
            residuals = transform(data.values)
        else:
            last = passes == limit or refresh is True
            tolerance = FILL_TOLERANCE if last else _ROUGH_FILL_TOLERANCE
            start, residuals, solved = _fill_net(transform, start, mask, params, tolerance)
            data, converged = replace(data, values=start), converged and (solved or not last)
        gram = cross_products(residuals)
        previous, params = params, slopes(gram)
        if refresh is True and (settled := _is_settled(residuals, gram, previous, params)):
            break
        optional = refresh is None and mask is None and passes < limit
        if optional and not _needs_refresh(gram, data.shape, proxies, params):
            break
    converged = converged and (settled or refresh is not True)
    return Learnt(proxies, transform, data.values, residuals, converged, passes)


def _fill_net(
    transform: TwoWayResidual, values: Array, mask: Array, params: Array | None, tolerance: float
) -> tuple[Array, Array, bool]:
    """Fill Y − Xβ in place of Y, so that the tolerance is relative to the errors, not to Xβ."""
    params = np.zeros(len(values) - 1) if params is None else params
    net = PanelArrays.of(values).net_of(params).values
    filled, residuals, converged = transform.fill(net, mask, tolerance)
    for stack in (filled, residuals):
        stack[0] = residual(stack, -params)
    return filled, residuals, converged


def _needs_refresh(gram: Array, shape: tuple[int, int], proxies: Proxies, params: Array) -> bool:
    """Say whether the β behind the proxies is far enough from `params` to have moved it."""
    if proxies.params is None:  # a subclass of the default proxy need not tell
        return True
    n_entities, n_periods = shape
    variance = max(gram[0, 0] - params @ gram[1:, 0], 0.0) / (n_entities * n_periods)
    errors = np.sqrt(variance * np.diag(inverse(gram[1:, 1:])))
    moves = _PULL * (1 / n_entities + 1 / n_periods) * np.abs(params - proxies.params)
    return bool((moves > _WORTH_A_PASS * errors).any())


def _is_settled(residuals: Array, gram: Array, previous: Array | None, params: Array) -> bool:
    if previous is None:
        return False
    change = params - previous
    variance = np.mean(residual(residuals, params) ** 2)
    return bool(change @ gram[1:, 1:] @ change <= _SETTLED**2 * variance + 1e-22 * gram[0, 0])
