"""How well a model fits: its R², what is left in its residuals, and the test of a simpler one."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..covariance.matrices import Covariance, two_sided
from ..linalg.decompositions import leading_svd
from ..linalg.grids import Array
from ..linalg.rank import evened, generous_rank, noise_singular_value, onatski, unit_length
from ..tuning import TUNING
from .hypotheses import t_test, wald_test
from .tables import Printable, PrintableTest, Summary, Table, number


@dataclass(frozen=True)
class Goodness:
    """The outcome and Y − Xβ̂ in each row, with its weight and the number of its entity.

    As in PanelOLS, the between and the overall R² are centred only in a model that was written with
    a constant.
    """

    outcome: Array
    rest: Array
    weights: Array
    entity: Array
    has_constant: bool

    @property
    def total(self) -> float:
        """The outcome's sum of squares about its mean."""
        return _squares(self.outcome, self.weights, centred=True)

    @property
    def within(self) -> float:
        outcome, rest = (z - self._means(z)[self.entity] for z in (self.outcome, self.rest))
        return 1 - _squares(rest, self.weights) / _squares(outcome, self.weights)

    @property
    def between(self) -> float:
        sizes = np.bincount(self.entity, self.weights)
        weights = sizes if np.ptp(self.weights) else np.ones(len(sizes))
        rest = self._means(self._net_of_constant)
        total = _squares(self._means(self.outcome), weights, self.has_constant)
        return 1 - _squares(rest, weights) / total

    @property
    def overall(self) -> float:
        total = _squares(self.outcome, self.weights, self.has_constant)
        return 1 - _squares(self._net_of_constant, self.weights) / total

    @property
    def _net_of_constant(self) -> Array:
        return self.rest - self.has_constant * np.average(self.rest, weights=self.weights)

    def _means(self, values: Array) -> Array:
        sizes = np.bincount(self.entity, self.weights)
        return np.bincount(self.entity, self.weights * values) / sizes


def _squares(values: Array, weights: Array, centred: bool = False) -> float:
    values = values - centred * np.average(values, weights=weights)
    return float(weights @ values**2) or 1e-300


def additive_leverage(weights: Array) -> Array:
    """Return the variance of each cell's entity plus period effect, per unit of error variance.

    With P the shares of each entity's `weights` by period, and S the information on the period
    effects once the entity effects are fitted, that is 1/wᵢ + (eₜ − Pᵢ)′S⁺(eₜ − Pᵢ).
    """
    if weights.shape[1] > weights.shape[0]:
        return additive_leverage(weights.T).T
    totals = weights.sum(axis=1, keepdims=True)
    shares = weights / totals
    information = np.diag(weights.sum(axis=0)) - weights.T @ shares
    inverse = np.linalg.pinv(information, 1e-10, hermitian=True)
    cross = shares @ inverse
    return 1 / totals + np.diag(inverse) - 2 * cross + (cross * shares).sum(axis=1, keepdims=True)


@dataclass(frozen=True, repr=False)
class Diagnostics(Printable):
    """Checks on a fit; print it for a table.

    Attributes
    ----------
    n_factors_left : int
        The factors that Onatski's rule finds in the residuals, scaled to equal variance by
        entity and by period. More than zero suggests heterogeneity that was missed.
    singular_value_ratio : float
        Their largest singular value over the largest that independent noise would give. Near 1
        if they are noise; serial correlation raises it too.
    cd_statistic, cd_pvalue : float
        Juodis and Reese's (2022) weighted test of cross-sectional dependence, standard normal
        without it. Pesaran's unweighted CD test is not valid after removing period effects.
    correlation, correlation_if_independent : float
        The root mean square correlation between two entities' residuals, and its value for
        independent noise.
    variation_left : Series
        Each regressor's variation that is used, as a share of what additive effects leave.
    checks : DataFrame
        For each regressor, the p-values of the tests behind the fit's warnings: that its ``lead``,
        ``lag`` and ``second lag`` do not matter, of ``equal slopes`` along its singular
        directions, and that its ``slope where rough`` is the same. Empty if the fit makes none.
    """

    n_factors_left: int
    singular_value_ratio: float
    cd_statistic: float
    cd_pvalue: float
    correlation: float
    correlation_if_independent: float
    variation_left: pd.Series
    checks: pd.DataFrame = field(default_factory=pd.DataFrame)

    def to_frame(self) -> pd.DataFrame:
        """Return every figure, in one column."""
        rows = {
            "Factors left in the residuals": self.n_factors_left,
            "Top singular value / noise edge": self.singular_value_ratio,
            "Cross-sectional dependence, weighted CD": self.cd_statistic,
            "Cross-sectional dependence, p-value": self.cd_pvalue,
            "Correlation between entities (rms)": self.correlation,
            "Correlation if independent": self.correlation_if_independent,
        } | {f"Variation left: {name}": share for name, share in self.variation_left.items()}
        for check, pvalues in self.checks.items():
            rows |= {f"P-value, {check}: {name}": value for name, value in pvalues.items()}
        return pd.Series(rows, name="value", dtype=float).to_frame()

    @property
    def summary(self) -> Summary:
        """The figures as a table."""
        rows = [[name, number(value)] for name, value in self.to_frame()["value"].items()]
        rows[0][1] = str(self.n_factors_left)
        return Summary([Table(rows, "lr", "Residual Diagnostics")])


def diagnose(
    resid: Array, df: tuple[float, float], variation_left: pd.Series, checks: dict[str, Array]
) -> Diagnostics:
    """Compute the diagnostics of a grid of residuals that is zero in its holes."""
    n_entities, n_periods = resid.shape
    unit = unit_length(resid, axis=1)
    level = evened(resid)
    most = generous_rank(resid.shape)
    spectrum = leading_svd(level, most + TUNING.edge_points)
    edge = noise_singular_value(level, df)

    # Fixed signs would repeat their own imbalance in every sample, so the data seeds them.
    seed = zlib.crc32(np.packbits(unit[:200, :200] > 1e-6).tobytes())
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], n_entities)
    gram = unit.T @ unit if n_periods < n_entities else unit @ unit.T
    own = float(np.vdot(unit, unit))
    squares = max(float(np.vdot(gram, gram)) - own, 0.0)  # of the correlations between entities
    # Under fixed effects a correlation has the variance 1/T, as in xtcd2. Smoothing adds to that.
    smoothed = max(df[0] - 1, 0.0) / ((n_entities - df[0]) * (n_entities - 1))
    variance = 1 / (n_periods - max(df[1] - 1, 0.0)) + smoothed
    signed_sum = float(np.sum((signs @ unit) ** 2)) - own
    statistic = signed_sum / np.sqrt(2 * n_entities * (n_entities - 1) * variance)
    induced = df[0] / ((n_entities - df[0]) * (n_entities - 1))  # by the smoothing itself
    return Diagnostics(
        n_factors_left=onatski(spectrum, most),
        singular_value_ratio=float(np.sqrt(spectrum.squares[0])) / (edge or 1.0),
        cd_statistic=float(statistic),
        cd_pvalue=float(two_sided(statistic, None)),
        correlation=(squares / (n_entities * (n_entities - 1))) ** 0.5,
        correlation_if_independent=(1 / (n_periods - df[1]) + induced) ** 0.5,
        variation_left=variation_left,
        checks=pd.DataFrame(checks, variation_left.index),
    )


@dataclass(frozen=True, repr=False)
class SpecificationTest(PrintableTest):
    """The nonparametric estimate against that of a simpler model; print it for a table.

    Attributes
    ----------
    against : str
        The simpler model.
    table : DataFrame
        For each regressor: ``difference`` (nonparametric minus simpler), ``std_error``,
        ``tstat`` and ``pvalue``.
    statistic, pvalue : float
        The F test that all differences are zero; also ``stat`` and ``pval``.
    """

    against: str
    table: pd.DataFrame
    statistic: float
    pvalue: float

    @property
    def summary(self) -> Summary:
        """The test as a table."""
        rows = [["", "Difference", "Std. Err.", "T-stat", "P-value"]]
        for name, *values, pvalue in self.table.itertuples():
            rows.append([name, *map(number, values), f"{pvalue:.4f}"])
        joint = f"All differences are zero: F = {self.statistic:.3f}, p = {self.pvalue:.4f}."
        return Summary([Table(rows, "lrrrr", f"Nonparametric minus {self.against}", [1])], [joint])


def specification_test_of(
    against: str, names: Sequence[str], difference: Array, covariance: Covariance
) -> SpecificationTest:
    """Test each difference between two estimates, and all of them jointly."""
    cov = covariance.matrix
    df = covariance.df
    each = t_test(difference, cov, np.eye(len(cov)), np.zeros(len(cov)), df)
    columns = {"difference": difference, "std_error": each.sd, "tstat": each.tvalue}
    table = pd.DataFrame(columns | {"pvalue": np.atleast_1d(each.pvalue)}, list(names))
    joint = wald_test(difference, cov, df, covariance.sampling_df)
    return SpecificationTest(against, table, float(joint.statistic), float(joint.pvalue))
