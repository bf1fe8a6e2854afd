"""A correction for the part of a weak factor that its noisy proxy misses.

This is an extension, supported by simulation only. A factor s·uv′ of Y − Xβ is seen as ŝ·ûv̂′,
and near the noise û and v̂ stand at known angles to u and v (Benaych-Georges and Nadakuditi
2012). Removing ûv̂′ therefore leaves (s/(cos θᵤ cos θᵥ) − ŝ)·û′Xv̂ in the moment for β.
"""

from __future__ import annotations

import numpy as np

from .._arrays import Array, PanelArrays
from ..factors.svd import Spectrum
from ..smoothers.geometry import Coordinates, Geometry, Proxies
from ..smoothers.matern import spline_basis
from .noise import Noise

CORRECTION_DOUBT = 0.5  # the standard deviation of the correction, as a share of its size
_STRONG = 8.0  # times the noise floor: a factor this clear needs no correction


def leftover_moment(proxies: Proxies, data: PanelArrays, noise: Noise) -> Array:
    """Estimate what weak factors leave in X̌′Y̌, beyond X̌′X̌β."""
    spectrum, edge = noise.spectrum, noise.edge
    squares = spectrum.squares[: noise.n_vectors]
    # From 0 one spacing inside the noise's edge to 1 at the edge.
    belief = np.clip((squares - edge.level) / edge.spacing + 1, 0.0, 1.0)
    n_strong, n_factors = int((squares > _STRONG * edge.floor).sum()), int((belief > 0).sum())
    if n_factors <= n_strong:
        return np.zeros(len(data.x))

    weak = slice(n_strong, n_factors)
    missed, left_cos2, right_cos2 = _angles(spectrum, n_factors)
    left, right = spectrum.left[:, weak], spectrum.right[:, weak]
    missed = (
        (noise.genuine * belief[:n_factors] * missed)[weak]
        * _still_missed(left, left_cos2[weak], proxies.entity, n_strong)
        * _still_missed(right, right_cos2[weak], proxies.time, n_strong)
    )
    return np.einsum("kir,ir->k", data.x @ right, left * missed)


def _angles(spectrum: Spectrum, rank: int) -> tuple[Array, Array, Array]:
    """Return s/(cos θᵤ cos θᵥ) − ŝ, cos²θᵤ and cos²θᵥ, by the D-transform of the noise."""
    sizes = [size - 1 - rank for size in spectrum.shape]
    noise = spectrum.squares[rank : rank + min(sizes)]
    if (unseen := min(sizes) - len(noise)) > 0:  # a truncated SVD knows only their sum
        rest = _white_spectrum(*sorted(sizes))[-unseen:]
        rest *= (spectrum.total - spectrum.squares.sum()) / rest.sum()
        noise = np.append(noise, np.minimum(rest, noise[-1]))
    seen = np.sqrt(spectrum.squares[:rank])
    gaps = seen[:, None] ** 2 - noise
    level = (seen[:, None] / gaps).sum(axis=1)
    slope = -((seen[:, None] ** 2 + noise) / gaps**2).sum(axis=1)
    left, right = ((level + (size - len(noise)) / seen) / size for size in sizes)
    d_left, d_right = ((slope - (size - len(noise)) / seen**2) / size for size in sizes)
    transform, derivative = left * right, d_left * right + left * d_right
    missed = -derivative / (2 * transform**2) - seen
    cos2 = -2 * transform / derivative
    return np.clip(missed, 0.0, seen), cos2 * left, cos2 * right


def _white_spectrum(short: int, long: int) -> Array:
    """Return the falling squared singular values of white noise, by the Marchenko-Pastur law."""
    root, angles = (short / long) ** 0.5, np.linspace(0, np.pi, 1000, endpoint=False)
    squares = 1 + root**2 + 2 * root * np.cos(angles)
    mass = np.cumsum(np.sin(angles) ** 2 / squares)
    return np.interp((np.arange(short) + 0.5) / short, mass / mass[-1], squares)


def _still_missed(vectors: Array, cos2: Array, geometry: Geometry, n_strong: int) -> Array:
    """Return the share of each vector's error that the other proxies do not repair.

    A weak factor that is a smooth function of other proxies is removed through them. Every second
    one is regressed on the means, the strong factors and the weak ones between.
    """
    size, count = vectors.shape
    known, weak = np.split(geometry.values[:, : 1 + n_strong + count], [1 + n_strong], axis=1)
    unexplained = np.empty(count)
    for half in range(min(count, 2)):
        others = Coordinates(np.hstack([known, weak[:, 1 - half :: 2]]), weighted=True)
        basis = spline_basis(others.standardized(), int(min(1.6 * size**0.5, size / 2.5, 50)))
        rest = 1 - ((basis.T @ vectors[:, half::2]) ** 2).sum(axis=0)
        unexplained[half::2] = np.maximum(rest * (size - 1) / (size - basis.shape[1]), 1e-12)
    return np.clip((unexplained - 1 + cos2) / (cos2 * unexplained), 0.0, 1.0)
