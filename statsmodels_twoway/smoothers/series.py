"""Two-way series regression: projection on polynomials in the proxies."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..estimation.data import PanelArrays
from ..estimation.geometry import Geometry, need_coordinates
from ..estimation.weights import Operator, Symmetric, projection
from ..linalg.grids import Array
from ..messages import check_count
from ..tuning import TUNING
from .base import SideBySide, usual_df


@dataclass(frozen=True)
class SeriesSmoother(SideBySide):
    """Least squares on a polynomial in the proxies.

    The weights are P(P′P)⁻¹P′, where P has a column for each monomial.

    Parameters
    ----------
    degree : int, optional
        Use every monomial up to this total degree; 1 is the linear projection of a factor
        model. By default, min(2.5 √n, n/2.5, 200) monomials on n points, preferring low
        degrees and strong proxies. With holes, a fit above degree 1 is shrunk by a thousandth.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import SeriesSmoother
    >>> from statsmodels_twoway.simulation import simulate
    >>> model = twf.twoway("y ~ x", simulate().data, smoother=SeriesSmoother())
    """

    degree: int | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            check_count("degree", self.degree, 0)

    def side_weights(self, geometry: Geometry, data: PanelArrays, axis: int) -> Operator:
        points = need_coordinates(geometry, "series").standardized()
        size, width = points.shape
        if self.degree is None:
            terms = _leading_monomials(
                points.std(axis=0), min(int(usual_df(size)), TUNING.most_terms)
            )
        elif math.comb(width + self.degree, width) >= size:
            raise ValueError(
                f"A polynomial of degree {self.degree} in {width} proxies fits all {size} points "
                "exactly. Lower the degree, or use fewer proxies."
            )
        else:
            terms = _monomials(width, self.degree)
        columns = np.empty((size, len(terms)))
        for position, term in enumerate(terms):
            columns[:, position] = points[:, term].prod(axis=1)
        weights, degree = projection(columns), max(map(len, terms), default=0)
        if data.mask is not None and degree > 1:
            weights = _shrunk(weights)
        weights.tuning["degree"] = degree
        return weights


def _shrunk(weights: Symmetric) -> Symmetric:
    """Shrink all but the constant a little: on a short spell, polynomials are nearly collinear."""
    root = np.linalg.svd(weights.root - weights.root.mean(axis=0), full_matrices=False)[0][:, :-1]
    constant = np.full((len(root), 1), len(root) ** -0.5)
    return Symmetric(np.hstack([constant, root * (1 - TUNING.series_shrinkage) ** 0.5]))


def _monomials(width: int, degree: int) -> list[list[int]]:
    """List each monomial as the columns that it multiplies."""
    return [
        list(term)
        for order in range(1, degree + 1)
        for term in combinations_with_replacement(range(width), order)
    ]


def _leading_monomials(spreads: Array, count: int) -> list[list[int]]:
    degree = 1
    while degree < TUNING.most_degree and math.comb(len(spreads) + degree, degree) < 20 * count:
        degree += 1
    importance = np.log(0.5 * spreads).round(9)  # rounded, so that equal spreads tie exactly
    terms = _monomials(len(spreads), degree)
    return sorted(terms, key=lambda term: -round(importance[term].sum(), 7))[: count - 1]
