"""Proxies, then weights, then β, and again: the outer loop of the paper's Algorithm 1."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, PanelArrays, cross_products, residual
from .._geometry import Proxies
from .._messages import track
from ..default.exogenous import completed
from ..factors.completion import SPARSE
from ..proxies.base import Proxy
from ..smoothers.base import Smoother
from ..smoothers.operators import as_weights
from .dynamics import correct_for_lags
from .joint import joint_fill
from .problem import Problem
from .residuals import Fill, TwoWayResidual

Refresh = int | bool | None

_MOST_REFRESHES = 100
_SETTLED = 1e-4  # the last change of β, in standard errors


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
    return TwoWayResidual(as_weights(entity, data.shape[0]), as_weights(time, data.shape[1]))


def learn(
    problem: Problem,
    proxy: Proxy,
    smoother: Smoother,
    refresh: Refresh,
    dynamic: bool = False,
    start: Array | None = None,
) -> Learnt:
    """Run the first pass and `refresh` more, or until β settles if that is True.

    Every pass residualises the original data. With holes, or known effects that are not
    one-sided, there are at least two passes, since the first proxies rest on a provisional fit
    of those. With `dynamic`, each β is corrected for the lagged outcomes. A `start` stands for
    the β of all passes but the last, and saves them unless that pass needs their fill too.
    """
    data, known = problem.net_of_known, problem.known
    mask, stack = data.mask, data.stack
    provisional = mask is not None or not (known is None or known.is_one_sided)
    limit = _MOST_REFRESHES if refresh is True else max(int(refresh or 0), provisional)
    data = completed(data)
    params, converged, settled = None, True, False
    if start is not None and not (provisional and data.density >= SPARSE):
        params, limit = start, 0
    for passes in track(range(limit + 1), "passes"):
        proxies = find_proxies(proxy, data, params)
        transform = find_weights(smoother, proxies, data)
        if provisional:
            fill = joint_fill(transform, mask, known)
            stack, residuals, solved = _net_fill(fill, stack, params)
            # A fill that extrapolates far, or is built on its own past errors, would mislead the
            # proxies. So they get only the first, and on a sparse grid none.
            if mask is None or (passes == 0 and data.density >= SPARSE):
                data = data.with_stack(stack)
            converged = converged and solved
        else:
            residuals = transform(stack)
        converged = converged and proxies.converged
        if passes == limit:
            break
        gram = cross_products(residuals)
        previous, params = params, data.solve(gram)
        if dynamic:
            params = correct_for_lags(problem, residuals, gram, transform.time.square_root())[0]
        if refresh is True and (settled := _is_settled(residuals, gram, previous, params)):
            break
    converged = converged and (settled or refresh is not True)
    return Learnt(proxies, transform, stack, residuals, converged, passes)


def _net_fill(fill: Fill, stack: Array, params: Array | None) -> tuple[Array, Array, bool]:
    """Fill Y − Xβ in place of Y, so that the tolerance is relative to the errors, not to Xβ."""
    if params is None:
        return fill(stack)
    net = stack.copy()
    net[0] = residual(stack, params)
    filled, residuals, converged = fill(net)
    for part in (filled, residuals):
        part[0] = residual(part, -params)
    return filled, residuals, converged


def _is_settled(residuals: Array, gram: Array, previous: Array | None, params: Array) -> bool:
    if previous is None:
        return False
    change, among = params - previous, slice(1, 1 + len(params))
    variance = np.mean(residual(residuals, params) ** 2)
    return bool(change @ gram[among, among] @ change <= _SETTLED**2 * variance + 1e-22 * gram[0, 0])
