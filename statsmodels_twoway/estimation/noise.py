"""Which eigenfunction proxies may be mere noise, and what smoothing on them does to β̂.

This is an extension, supported by simulation only.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._arrays import Array, residual
from ..factors.rank import NoiseEdge, noise_edge
from ..factors.svd import Spectrum, top_square
from ..smoothers.geometry import Proxies
from ..smoothers.operators import Operator
from .estimate import Spent
from .residuals import TwoWayResidual

# First-order perturbation gives 2/√(NT) for each noise vector that is projected out. A smoother
# also removes functions of that vector; the larger constant is from simulation.
_FEEDBACK_PER_VECTOR, _MOST_FEEDBACK = 3.5, 0.35


@dataclass(frozen=True)
class Noise:
    """The spectrum of Y − Xβ, read against its noise.

    Attributes
    ----------
    n_vectors : int
        How many of the leading singular vectors are proxies.
    genuine : float
        From 0 to 1: how far the residuals confirm that what lies under the edge is noise. Without
        a gap in the spectrum it may be signal, which the smoother went on to remove.
    """

    spectrum: Spectrum
    edge: NoiseEdge
    n_vectors: int
    genuine: float


def read_noise(proxies: Proxies, residuals: Array, params: Array, spent: Spent) -> Noise | None:
    """Return None unless the proxies are singular vectors, weighted by strength, of noisy data."""
    spectrum, rank = proxies.spectrum, proxies.tuning.get("factors")
    if spectrum is None or rank is None or not getattr(proxies.entity, "weighted", False):
        return None
    edge = noise_edge(spectrum, rank)
    if edge.floor <= 1e-12 * spectrum.total or edge.spacing == 0:
        return None
    rows, columns = residuals.shape[1:]
    room = np.sqrt(max(rows - spent.entity, 1.0)) + np.sqrt(max(columns - spent.time, 1.0))
    loudest = top_square(residual(residuals, params)) * ((rows**0.5 + columns**0.5) / room) ** 2
    n_vectors = min(edge.rank, proxies.entity.values.shape[1] - 1)
    return Noise(spectrum, edge, n_vectors, min(loudest / edge.floor, 1.0) ** 4)


def feedback(noise: Noise, transform: TwoWayResidual, density: float) -> float:
    """Return the share of an error in β that weights learnt from Y − Xβ pass back to β̂.

    Such an error adds a multiple of X to the noise, and turns the noise's singular vectors
    towards X. Weights that remove those vectors then remove the evidence of the error too.
    """
    spectrum, count = noise.spectrum, noise.n_vectors
    turning = noise.genuine * np.minimum(noise.edge.level / spectrum.squares[:count], 1.0) ** 4
    removed = _removed(transform.entity, spectrum.left[:, :count])
    removed *= _removed(transform.time, spectrum.right[:, :count])
    size = density * math.sqrt(math.prod(spectrum.shape))
    return min(_FEEDBACK_PER_VECTOR * float(turning @ removed) / size, _MOST_FEEDBACK)


def _removed(weights: Operator, vectors: Array) -> Array:
    """Return the share of each unit vector's sum of squares that I − W removes."""
    rest = vectors - weights.apply(vectors)
    return np.maximum(1 - np.einsum("ir,ir->r", rest, rest), 0.0)
