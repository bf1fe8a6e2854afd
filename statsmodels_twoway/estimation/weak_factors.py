"""A correction for the part of a weak factor that its noisy proxy misses.

This is an extension, supported by simulation only. A factor s·uv′ of Y − Xβ is seen as ŝ·ûv̂′,
and near the noise û and v̂ stand at known angles to u and v (Benaych-Georges and Nadakuditi
2012). Removing ûv̂′ therefore leaves (s/(cos θᵤ cos θᵥ) − ŝ)·û′Xv̂ in the moment for β.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array, PanelArrays
from ..factors.rank import noise_edge
from ..factors.svd import Spectrum, top_square
from ..smoothers.geometry import Coordinates, Geometry, Proxies
from ..smoothers.matern import ridge_basis
from .estimate import Spent

CORRECTION_DOUBT = 0.7  # the standard deviation of the correction, as a share of its size
_CLEARANCE = 1.03  # times the loudest noise: the least that thinning may leave of a factor
_STRONG = 8.0  # times the noise floor: a factor this clear needs no correction


def leftover_moment(proxies: Proxies, data: PanelArrays, resid: Array, spent: Spent) -> Array:
    """Estimate what weak factors leave in X̌′Y̌, beyond X̌′X̌β, given the fit's residuals."""
    spectrum, nothing = proxies.spectrum, np.zeros(len(data.x))
    if spectrum is None:
        return nothing
    edge = noise_edge(spectrum, proxies.tuning["factors"])
    squares = spectrum.squares[: min(edge.rank, proxies.tuning["proxies"] - 1)]
    if edge.floor <= 1e-12 * spectrum.total or edge.spacing == 0:
        return nothing
    # From 0 one spacing inside the noise's edge to 1 at the edge.
    belief = np.clip((squares - edge.level) / edge.spacing + 1, 0.0, 1.0)
    n_strong, n_factors = int((squares > _STRONG * edge.floor).sum()), int((belief > 0).sum())
    if n_factors <= n_strong:
        return nothing

    # Without a gap in the spectrum, what passed for noise may be signal that the smoother went on
    # to remove. The residuals show how loud the true noise is.
    rows, columns = resid.shape
    room = np.sqrt(rows - spent.entity) + np.sqrt(columns - spent.time)
    loudest = top_square(resid) * ((rows**0.5 + columns**0.5) / room) ** 2
    belief *= min(loudest / edge.floor, 1.0) ** 4

    weak = slice(n_strong, n_factors)
    missed, left_cos2, right_cos2 = _angles(spectrum, n_factors, data.density)
    left, right = spectrum.left[:, weak], spectrum.right[:, weak]
    missed = (
        (belief[:n_factors] * missed)[weak]
        * _still_missed(left, left_cos2[weak], proxies.entity, n_strong)
        * _still_missed(right, right_cos2[weak], proxies.time, n_strong)
    )
    return np.einsum("kir,ir->k", data.x @ right, left * missed)


def _angles(spectrum: Spectrum, rank: int, share: float) -> tuple[Array, Array, Array]:
    """Return s/(cos θᵤ cos θᵥ) − ŝ, cos²θᵤ and cos²θᵥ, by the D-transform of the noise.

    A filled grid holds all of a factor but only the observed `share` of the noise.
    """
    sizes = [size - 1 - rank for size in spectrum.shape]
    noise = spectrum.squares[rank : rank + min(sizes)]
    if (unseen := min(sizes) - len(noise)) > 0:  # a truncated SVD knows only their sum
        noise = np.append(noise, np.full(unseen, spectrum.total - spectrum.squares.sum()) / unseen)
    seen = np.sqrt(spectrum.squares[:rank])
    seen = np.maximum(share * seen, np.minimum(seen, _CLEARANCE * np.sqrt(noise[0])))
    gaps = seen[:, None] ** 2 - noise
    level = (seen[:, None] / gaps).sum(axis=1)
    slope = -((seen[:, None] ** 2 + noise) / gaps**2).sum(axis=1)
    left, right = ((level + (size - len(noise)) / seen) / size for size in sizes)
    d_left, d_right = ((slope - (size - len(noise)) / seen**2) / size for size in sizes)
    transform, derivative = left * right, d_left * right + left * d_right
    missed = -derivative / (2 * transform**2) - seen
    cos2 = -2 * transform / derivative
    return np.clip(missed, 0.0, seen), cos2 * left, cos2 * right


def _still_missed(vectors: Array, cos2: Array, geometry: Geometry, n_strong: int) -> Array:
    """Return the share of each vector's error that the means and strong factors do not repair.

    A weak factor that is a smooth function of better proxies is removed through them.
    """
    size = len(vectors)
    better = Coordinates(geometry.values[:, : 1 + n_strong], weighted=True)
    basis = ridge_basis(better, min(1.6 * size**0.5, size / 2.5, 50))
    unexplained = 1 - basis.removed @ (basis.vectors.T @ vectors) ** 2
    unexplained = np.maximum(unexplained * (size - 1) / basis.residual_df, 1e-12)
    return np.clip((unexplained - 1 + cos2) / (cos2 * unexplained), 0.0, 1.0)
