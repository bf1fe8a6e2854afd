"""The result of testing whether a simpler model suffices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..inference.matrices import Covariance
from ..linalg.grids import Array
from ..output import hypotheses
from ..output.tables import PrintableTest, Summary, Table, number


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
    cov, df = covariance.matrix, covariance.df
    each = hypotheses.t_test(difference, cov, np.eye(len(cov)), np.zeros(len(cov)), df)
    columns = {"difference": difference, "std_error": each.sd, "tstat": each.tvalue}
    table = pd.DataFrame(columns | {"pvalue": np.atleast_1d(each.pvalue)}, list(names))
    joint = hypotheses.wald_test(difference, cov, df, covariance.sampling_df)
    return SpecificationTest(against, table, float(joint.statistic), float(joint.pvalue))
