"""Policy designs that several test files share."""

import numpy as np
from helpers import as_panel, make_panel

import statsmodels_twoway.formula.api as twf

KINDS = [{}, {"heterogeneity": "additive"}, {"heterogeneity": "interactive", "n_factors": 2}]


def staggered(holes=0.0, seed=0, ends=99):
    """Twelve of 36 firms adopt at three dates; the effect grows by a half each year."""
    data = make_panel(36, 24, seed, holes)
    firm, year = data.index.codes
    since = np.where(firm < 12, year - (14 + 2 * (firm % 3)), -99)
    law = 1 * ((since >= 0) & (since < ends))
    return data.assign(law=law, since=since, effect=law * (since + 1) / 2).eval("y = y + effect")


def fit(data, formula="y ~ x1 + x2", **options):
    return twf.treatment_effects(formula, data, treatment="law", **options).fit()


def block(n=60, t=14, treated=12, start=9, seed=0, slope=0.0, noise=1.0):
    """Additive effects, entity trends that are steeper for the treated, and an effect of 2."""
    rng, first = np.random.default_rng(seed), np.arange(n)[:, None] < treated
    law = first & (np.arange(t) >= start)
    trends = slope * (rng.normal(size=(n, 1)) + first) * np.arange(t)
    y = rng.normal(size=(n, 1)) + rng.normal(size=t) + trends + noise * rng.normal(size=(n, t))
    return as_panel(y=y + 2 * law, law=1 * law)
