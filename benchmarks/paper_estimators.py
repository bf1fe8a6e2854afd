"""The columns of the paper's tables, each with the paper's tuning and covariance."""

from __future__ import annotations

import math
from typing import Any

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import AdditiveSmoother, EigenfunctionProxy, ObservedProxy
from statsmodels_twoway.simulation import Draw


def size(draw: Draw) -> int:
    return len(draw.entity_effects)


def _paper(draw: Draw, **parts: Any) -> Any:
    return twf.twoway(draw.formula, draw.data, preset="paper", **parts).fit()


def oracle(draw: Draw) -> Any:
    proxy = ObservedProxy(draw.entity_effects, draw.time_effects)
    return _paper(draw, proxy=proxy, smoother=AdditiveSmoother(size(draw) ** -0.5))


def factor(draw: Draw, multiple: int = 1) -> Any:
    rank = math.ceil(multiple * size(draw) ** (1 / 3))
    model = twf.interactive_fe(draw.formula, draw.data, n_factors=rank, n_starts=2)
    return model.fit("cs-hac", df_correction="rank", debiased=False)


def six_proxies(draw: Draw) -> Any:
    """WW in the right panel of Figure 3."""
    rank = max(math.ceil(size(draw) ** (1 / 3)), 6)
    return _paper(draw, proxy=EigenfunctionProxy(rank, n_proxies=6))


def appendix_factor(draw: Draw) -> Any:
    return factor(draw, multiple=2)


MAIN = {
    "Oracle": oracle,
    "Factor": factor,
    "D. Factor": {"preset": "double-factor"},
    "WW": {"preset": "paper"},
}
APPENDIX = {
    "Factor": appendix_factor,
    "WW": {"preset": "paper-appendix"},
    "Pseudo": {"preset": "paper-appendix", "proxy": "pseudo-distance"},
    "Moment": {"preset": "paper-appendix", "proxy": "moments"},
}
