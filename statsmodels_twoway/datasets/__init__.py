"""Bundled data. CREDITS.md, beside this file, gives its source and licence."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["load_pwt"]

_FIRST_YEAR = 1970
_LAST_YEAR = 2017


def load_pwt(balanced: bool = True) -> pd.DataFrame:
    """Return an extract of the Penn World Table 9.1, indexed by (isocode, year).

    Parameters
    ----------
    balanced : bool, default True
        Keep 1970 to 2017, and the countries with output, capital and employment in all those
        years. If False, return every row from 1950 that has output.

    Returns
    -------
    DataFrame
        ``country``; ``rgdpna`` and ``rnna``, real GDP and the capital stock in millions of 2011
        US dollars at national prices; ``emp`` and ``pop``, persons engaged and population in
        millions; ``hc``, an index of human capital, which some countries lack.

    Notes
    -----
    Feenstra, Inklaar and Timmer (2015), "The Next Generation of the Penn World Table", American
    Economic Review 105(10), 3150-3182. Licensed under CC BY 4.0.

    Examples
    --------
    >>> from statsmodels_twoway import datasets
    >>> datasets.load_pwt().index.levshape
    (104, 48)
    """
    with resources.files(__name__).joinpath("pwt91.csv").open(encoding="utf-8") as file:
        data = pd.read_csv(file)
    if balanced:
        data = data[data["year"] >= _FIRST_YEAR].dropna(subset=["rgdpna", "rnna", "emp"])
        years = data.groupby("isocode")["year"].transform("size")
        data = data[years == _LAST_YEAR - _FIRST_YEAR + 1]
    return data.set_index(["isocode", "year"])
