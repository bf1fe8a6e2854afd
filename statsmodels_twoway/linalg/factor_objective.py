"""The interactive fixed effects objective, with the factors concentrated out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ..tuning import TUNING
from .absorbed import AbsorbedEffects
from .decompositions import Spectrum, leading_svd, product_svd, rough_svd
from .grids import Array, cross_products, flatten, inner_products, residual, slopes
from .projection import EFFECTS, Effects
from .regressions import Patterns, RowRegression, distinct_rows
from .two_way import TwoWayRegression

_SPARE_VECTORS = 3  # carried along so that a warm start sees factors that change places
_MOST_SWEEPS = 50
_RELAXATION = 1.5  # any step under 2 lowers the objective; this one saves a quarter of the sweeps


@dataclass(frozen=True)
class Point:
    """The best factors at one value of β.

    Attributes
    ----------
    ssr : float
        The weighted sum of squared residuals.
    score : ndarray
        X′ times the weighted residuals: minus half the gradient of `ssr`.
    resid : ndarray of shape (N, T)
        In a hole, the value there minus the prediction.
    spectrum : Spectrum
        Its leading vectors span the loadings and the factors.
    settled : bool
        Whether the search for the factors converged, to within `slack`.
    absorbed, by_period : ndarray of shapes (N, T) and (T,), or 0
        The absorbed and the period effects, as far as the data was not already net of them.
    """

    params: Array
    ssr: float
    score: Array
    resid: Array
    spectrum: Spectrum
    settled: bool = True
    slack: float = 0.0
    absorbed: Array | float = 0.0
    by_period: Array | float = 0.0


class Profile(Protocol):
    def __call__(self, params: Array, near: Point | None, slack: float) -> Point:
        """Find the best factors at `params`, starting from those of a nearby point.

        An iteration may stop once it lowers `ssr` by less than `slack` error variances.
        """


@dataclass(frozen=True)
class BalancedProfile:
    """Equal weights and no holes: the factors are the leading singular vectors."""

    demeaned: Array
    rank: int
    rough: bool = False

    def __call__(self, params: Array, near: Point | None, slack: float) -> Point:
        grid = residual(self.demeaned, params)
        svd = rough_svd if self.rough else leading_svd
        spectrum = svd(grid, self.rank + _SPARE_VECTORS, near.spectrum if near else None)
        loadings = spectrum.left[:, : self.rank] * np.sqrt(spectrum.squares[: self.rank])
        grid -= loadings @ spectrum.right[:, : self.rank].T
        flat = grid.ravel()
        return Point(params, float(flat @ flat), flatten(self.demeaned[1:]) @ flat, grid, spectrum)


class RunawayError(ArithmeticError):
    """The fit improves only by predicting ever larger values in the holes: it has no minimum."""


class _RowFit(NamedTuple):
    """Each row's regression on given factors, net of given period effects."""

    factors: Array
    by_period: Array
    loadings: Array
    resid: Array
    ssr: float


@dataclass(frozen=True)
class WeightedProfile:
    """The factors come from alternating weighted regressions of the rows and the columns."""

    demeaned: Array
    rank: int
    effects: Effects
    weights: Array
    absorbed: AbsorbedEffects | None = None

    @cached_property
    def _patterns(self) -> Patterns:
        return distinct_rows(self.weights)

    @cached_property
    def _column_patterns(self) -> Patterns:
        return distinct_rows(self.weights.T)

    @cached_property
    def _has_holes(self) -> bool:
        return not self.weights.all()

    @cached_property
    def _largest(self) -> float:
        return float(np.abs(self.demeaned[0]).max())

    @cached_property
    def _row_basis(self) -> Array:
        if self.absorbed is not None:
            return self.absorbed.row_basis
        return np.ones((self.weights.shape[1], int(EFFECTS[self.effects][0])))

    @property
    def has_spells(self) -> bool:
        """Whether most cells are holes, in so few patterns that `joint_steps` are cheap.

        Alternating regressions converge very slowly there.
        """
        size = (self.rank + 1) * self.weights.shape[1]
        sparse = np.mean(self.weights == self.weights.max()) < 0.5
        tall = len(self.weights) >= self.weights.shape[1] and not (
            self.absorbed and self.absorbed.groups
        )
        return bool(sparse and tall and TwoWayRegression.is_direct(size, self._patterns))

    def __call__(self, params: Array, near: Point | None, slack: float) -> Point:
        grid = residual(self.demeaned, params)
        absorbed = near.absorbed if near else 0.0
        rounding = 1e-24 * sum(np.vdot(part, part) for part in (grid, self.demeaned[0]))
        net = grid - absorbed
        fit = self._start(net, near)
        for _ in range(_MOST_SWEEPS):
            previous = fit.ssr
            if self.absorbed is not None and self.absorbed.groups:
                step = self.absorbed.group_means(fit.resid, self.weights) / len(
                    self.absorbed.groups
                )
                absorbed = absorbed + step
                net = net - step
                fit = fit._replace(resid=fit.resid - step)
            fit = self._sweep(net, fit)
            if settled := previous - fit.ssr <= fit.ssr * max(slack / grid.size, 1e-14) + rounding:
                break
        return self._point(params, fit, bool(settled), slack, absorbed)

    def joint_steps(self, params: Array, near: Point | None, count: int, slack: float) -> Point:
        """Take up to `count` Gauss-Newton steps in β and the factors at once."""
        fit = self._start(residual(self.demeaned, params), near)
        settled = False
        cells = self.weights.sum() / self.weights.max()
        for number in range(count):
            basis, current = self._column_basis(fit)
            right = np.linalg.qr(np.hstack([self._row_basis, fit.factors]))[0]
            regression = TwoWayRegression(basis, right, self.weights, self._patterns)
            rests = [fit.resid, *map(regression.rows.residual, self.demeaned[1:])]
            gram, moments = self._moments(rests, basis)
            changes = regression.precondition(moments.swapaxes(1, 2)).swapaxes(1, 2)
            step = slopes(gram - flatten(moments) @ flatten(changes).T)
            previous = fit
            # In a curved valley the steps fall short, so every other one first tries to go further.
            for length in (3.0, 1.0, 0.3) if number % 2 else (1.0, 0.3):
                grid = residual(self.demeaned, params + length * step)
                fit = self._moved(grid, basis, current + length * residual(changes, step))
                if fit.ssr <= previous.ssr:
                    params = params + length * step
                    break
            else:
                fit = self._sweep(residual(self.demeaned, params), previous)
            self._check_bounded(grid, fit)
            if settled := length <= 1 and previous.ssr - fit.ssr <= slack * fit.ssr / cells:
                break
        return self._point(params, fit, bool(settled), slack, 0.0)

    def _moments(self, grids: list[Array], basis: Array) -> list[Array]:
        """Return the grids' weighted products with each other, and by column with a basis."""
        stack = np.stack(grids)
        weighted = stack * self.weights
        return [inner_products(weighted, stack), weighted.swapaxes(1, 2) @ basis]

    def _start(self, grid: Array, near: Point | None) -> _RowFit:
        if near is not None:
            return self._fit_rows(grid, near.spectrum.right, np.asarray(near.by_period))
        factors = leading_svd(grid * np.sqrt(self.weights), self.rank).right
        return self._fit_rows(grid, factors, np.zeros(grid.shape[1]))

    def _fit_rows(self, grid: Array, factors: Array, by_period: Array) -> _RowFit:
        count = self._row_basis.shape[1]
        basis = np.linalg.qr(np.hstack([self._row_basis, factors]))[0]
        regression = RowRegression(basis, self.weights, patterns=self._patterns)
        coefficients, resid = regression.fit(grid - by_period)
        ssr = float(cross_products(resid[None], self.weights)[0, 0])
        return _RowFit(basis[:, count:], by_period, coefficients[:, count:], resid, ssr)

    def _column_basis(self, fit: _RowFit) -> tuple[Array, Array]:
        """Return a basis of the loadings and any constant, and each column's coefficients on it."""
        count = int(EFFECTS[self.effects][1])
        basis, triangle = np.linalg.qr(np.hstack([np.ones((len(fit.resid), count)), fit.loadings]))
        return basis, np.hstack([fit.by_period[:, None][:, :count], fit.factors]) @ triangle.T

    def _moved(self, grid: Array, basis: Array, columns: Array) -> _RowFit:
        count = int(EFFECTS[self.effects][1])
        return self._fit_rows(grid, columns[:, count:], columns[:, :count] @ basis[0, :count])

    def _sweep(self, grid: Array, fit: _RowFit) -> _RowFit:
        basis, current = self._column_basis(fit)
        regression = RowRegression(basis, self.weights.T, patterns=self._column_patterns)
        change = regression.solve(fit.resid.T[None], slice(None))[0]
        return self._moved(grid, basis, current + _RELAXATION * change)

    def _check_bounded(self, grid: Array, fit: _RowFit) -> None:
        if not self._has_holes:
            return
        reach = max(grid.max(), -grid.min(), 1e-6 * self._largest)
        if max(fit.resid.max(), -fit.resid.min()) > TUNING.runaway * reach:
            raise RunawayError

    def _point(
        self, params: Array, fit: _RowFit, settled: bool, slack: float, absorbed: Array | float
    ) -> Point:
        self._check_bounded(residual(self.demeaned, params), fit)
        means = fit.loadings.mean(axis=0) * EFFECTS[self.effects][1]
        spectrum = product_svd(fit.loadings - means, fit.factors)
        score = flatten(self.demeaned[1:]) @ (self.weights * fit.resid).ravel()
        by_period = fit.by_period + fit.factors @ means
        return Point(
            params,
            fit.ssr,
            score,
            fit.resid,
            spectrum,
            settled=settled,
            slack=slack,
            absorbed=absorbed,
            by_period=by_period,
        )
