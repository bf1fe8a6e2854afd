"""How much of an error in β the weights, being learnt from Y − Xβ, pass back to β̂."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..factors.rank import noise_edge
from ..linalg.grids import Array
from ..tuning import TUNING
from .proxies import SpectralProxies


def feedback(
    proxies: SpectralProxies,
    smooth: Sequence[Callable[[Array], Array]],
    alike: Sequence[float] = (1, 1),
) -> float:
    """Return that share, given the functions that apply W₁ and W₂.

    The error adds a multiple of X to the noise, and turns the noise's singular vectors towards
    X. Weights that remove those vectors then remove the evidence of the error too. A strong
    factor hardly turns, so only vectors near the edge of the noise count: both the edge that
    the next singular values show, and that of white noise, which is lower if they fall steeply.
    `alike` says how many entities, and how many periods, are worth one independent one.
    """
    spectrum = proxies.outcome.spectrum
    rank = proxies.regressors.rank
    if not rank or spectrum.squares[rank] <= 1e-12 * spectrum.total:
        return 0.0
    squares, sizes = spectrum.squares[:rank], np.maximum(np.array(spectrum.shape) - 1 - rank, 1)
    variance = (spectrum.total - squares.sum()) / sizes.prod()
    worth = np.divide(spectrum.shape, alike)
    white = variance * math.prod(alike) * np.sqrt(worth).sum() ** 2
    edges = np.array([[noise_edge(spectrum, rank)], [white]])
    shares = np.minimum(edges / squares, 1.0).prod(axis=0)
    for apply, vectors in zip(smooth, (spectrum.left, spectrum.right), strict=True):
        rest = vectors[:, :rank] - apply(vectors[:, :rank])
        shares *= np.maximum(1 - np.einsum("ir,ir->r", rest, rest), 0.0)
    return min(
        TUNING.feedback_per_vector * float(shares.sum()) / math.sqrt(worth.prod()),
        TUNING.most_feedback,
    )
