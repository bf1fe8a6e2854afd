"""How many factors a spectrum holds, where its noise begins, and what residuals have left."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..messages import check_choice, check_count
from ..tuning import TUNING
from .decompositions import Spectrum, top_square
from .grids import Array, cell_values, observed


def root_count(size: int, root: int, multiple: float = 1.0) -> int:
    """Return ⌈multiple · size^(1/root)⌉, exactly at perfect powers too."""
    return math.ceil(multiple * size ** (1 / root) - 1e-9)


def generous_rank(shape: tuple[int, int]) -> int:
    """Return min(⌈2 n^(1/3)⌉, n/3), more factors than most panels show."""
    return min(
        root_count(min(shape), 3, TUNING.rank_multiplier),
        int(min(shape) / TUNING.points_per_factor),
    )


def proxy_rank(shape: tuple[int, int]) -> int:
    """Return R₁: that many, and on a short side one more, if two directions are left for noise.

    A proxy too many costs little, since each counts by its strength. One too few leaves a bias.
    """
    most = root_count(min(shape), 3, TUNING.rank_multiplier)
    return max(min(generous_rank(shape) + 1, most, min(shape) - 3), generous_rank(shape))


def bai_ng(spectrum: Spectrum, most: int, criterion: int) -> int:
    """Minimise the criterion ICp1, ICp2 or ICp3 of Bai and Ng (2002)."""
    cells = math.prod(spectrum.shape)
    margin = sum(spectrum.shape)
    short = min(spectrum.shape)
    penalty = {
        1: margin / cells * math.log(cells / margin),
        2: margin / cells * math.log(short),
        3: math.log(short) / short,
    }[criterion]
    left = spectrum.total - np.append(0.0, np.cumsum(spectrum.squares[:most]))
    left = np.maximum(left, 1e-13 * spectrum.total + 1e-300)
    return int(np.argmin(np.log(left) + penalty * np.arange(most + 1)))


def ahn_horenstein(spectrum: Spectrum, most: int) -> int:
    """Maximise the eigenvalue ratio of Ahn and Horenstein (2013); a mock first one allows 0."""
    mock = spectrum.total / math.log(min(spectrum.shape))
    squares = np.append(mock, spectrum.squares[: most + 1]) + 1e-13 * spectrum.total + 1e-300
    return int(np.argmax(squares[:-1] / squares[1:]))


def onatski(spectrum: Spectrum, most: int) -> int:
    """Find the last gap wider than noise makes: the edge distribution rule of Onatski (2010)."""
    squares = _informative(spectrum)
    gaps = -np.diff(squares[: most + 1])
    rank = most
    for _ in range(10):
        bulk = squares[rank : rank + 5]
        slope = _edge_line(bulk, rank + np.arange(len(bulk)))[1]
        wide = np.flatnonzero(gaps > 2 * slope)
        previous = rank
        rank = int(wide[-1]) + 1 if wide.size else 0
        if rank == previous:
            break
    return rank


RANK_RULES: dict[str, Callable[[Spectrum, int], int]] = {
    "onatski": onatski,
    "ahn-horenstein": ahn_horenstein,
    "bai-ng": partial(bai_ng, criterion=2),
    "bai-ng-1": partial(bai_ng, criterion=1),
    "bai-ng-3": partial(bai_ng, criterion=3),
}


def check_rank(n_factors: int | str) -> None:
    """Refuse anything but a count or the name of a rule."""
    if isinstance(n_factors, str):
        check_choice("n_factors rule", n_factors, RANK_RULES)
    else:
        check_count("n_factors", n_factors, 0)


def check_room(n_factors: int, shape: tuple[int, int]) -> None:
    """Refuse more factors than a panel can hold."""
    most = max(min(shape) - 3, 0)
    if n_factors > most:
        raise ValueError(
            f"A panel of {shape[0]} entities and {shape[1]} periods is too small for "
            f"{n_factors} factors. Use n_factors of at most {most}."
        )


def noise_edge(spectrum: Spectrum, rank: int) -> float:
    """Return where the noise would end, from the squared singular values past `rank` factors."""
    bulk = _informative(spectrum)[rank : rank + TUNING.edge_points]
    return max(
        _edge_line(bulk, rank + TUNING.edge_offset + np.arange(len(bulk)))[0], float(bulk[0])
    )


def _informative(spectrum: Spectrum) -> Array:
    """Leave out the last value, which demeaning sets to zero."""
    return spectrum.squares[: min(spectrum.shape) - 1]


def _edge_line(squares: Array, positions: Array) -> tuple[float, float]:
    """Fit level − spacing · position^(2/3), the shape of noise eigenvalues near their edge."""
    if len(squares) < 2:
        return float(squares[0]), float(squares[0])
    steps = positions ** (2 / 3)
    centred = steps - steps.mean()
    spacing = abs(float(centred @ squares / (centred @ centred)))
    return float(squares.mean() + spacing * steps.mean()), spacing


def leftover_strength(
    resid: Array, mask: Array | None, df: tuple[float, float], ordered: bool = True
) -> float:
    """Return the largest singular value over that of noise, whatever else the noise is like.

    Persistence, outliers and unequal variances all look like factors, and so hide the real ones.
    They are taken out first.
    """
    shocks = evened(_innovations(resid, mask) if ordered else _clipped(resid, mask))
    return float(np.sqrt(top_square(shocks))) / (noise_singular_value(shocks, df) or 1.0)


def _innovations(resid: Array, mask: Array | None) -> Array:
    """Return the residuals net of their first autocorrelation, without outliers."""
    both = None if mask is None else mask[:, 1:] & mask[:, :-1]
    now = observed(resid[:, 1:], both)
    before = observed(resid[:, :-1], both)
    tame = _clipped(before, both)
    persistence = np.vdot(_clipped(now, both), tame) / (np.vdot(tame, tame) or 1.0)
    return _clipped(now - persistence * before, both)


def noise_singular_value(resid: Array, df: tuple[float, float]) -> float:
    """Return the largest singular value of independent noise with these degrees of freedom."""
    rows, columns = (max(size - used, 1) for size, used in zip(resid.shape, df, strict=True))
    return float(np.linalg.norm(resid) * (rows**-0.5 + columns**-0.5))


def evened(grid: Array) -> Array:
    """Scale a grid to about equal variance by row and by column."""
    return unit_length(unit_length(unit_length(grid, 1), 0), 1)


def unit_length(grid: Array, axis: int) -> Array:
    """Scale each column (axis 0) or row to length 1, unless it is all but zero."""
    lengths = np.linalg.norm(grid, axis=axis, keepdims=True)
    return grid / np.where(lengths > 1e-6 * lengths.max(), lengths, np.inf)


def _clipped(grid: Array, mask: Array | None) -> Array:
    seen = np.abs(cell_values(grid, mask))
    limit = TUNING.outlier * float(np.median(seen)) / 0.6745 if seen.size else 0.0
    return np.clip(grid, -limit, limit)
