"""What is left in the residuals."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..factors.leftover import evened, noise_singular_value, unit_length
from ..factors.rank import generous_rank, onatski
from ..inference.distributions import two_sided
from ..linalg.grids import Array
from ..linalg.svd import leading_svd
from ..tuning import TUNING
from .tables import Printable, Summary, Table, number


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
    # Given the residuals, the signed sum of correlations has mean 0 and variance 2 · squares.
    statistic = (float(np.sum((signs @ unit) ** 2)) - own) / (np.sqrt(2 * squares) or 1.0)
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
