"""Every pair of features gives a finite result, or a refusal that names its cause.

``python tests/test_feature_pairs.py`` tries every triple, which takes some minutes.
"""

import traceback
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from helpers import make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import TwoWayWarning

# Each feature is a change of the terms, the data, the model's options or those of fit().
ESTIMATORS = {
    "average": {"options": {"smoother": "average"}},
    "kernel": {"options": {"smoother": "kernel"}},
    "paper": {"options": {"preset": "paper"}},
    "split": {"options": {"split": "smoother"}},
    "poisson": {"options": {"family": "poisson"}},
    "interactive": {"model": twf.interactive_fe},
    "cce": {"model": twf.cce},
    "policy": {"model": twf.treatment_effects, "options": {"treatment": "law"}},
}
COVARIANCES = {
    "unadjusted": {"fit": {"cov_type": "unadjusted"}},
    "robust": {"fit": {"cov_type": "robust"}},
    "groups": {"fit": {"clusters": "region"}},
    "fixest": {"fit": {"cluster_entity": True, "df_correction": "fixest"}},
    "driscoll-kraay": {"fit": {"cov_type": "driscoll-kraay"}},
    "cs-hac": {"fit": {"cov_type": "cs-hac"}},
    "jackknife": {"fit": {"cov_type": "jackknife", "clusters": "region"}},
    "bootstrap": {"fit": {"cov_type": "bootstrap", "reps": 6}},
}
OTHERS = {
    "instruments": {"terms": " + [x2 ~ z1 + z2]"},
    "low rank": {"terms": " + I(alpha * gamma) + I(1.0 * (alpha > 0) * (gamma > 0))"},
    "many controls": {"terms": " + C(kind) + w + I(w ** 2) + I(x1 * w)"},
    "lagged outcome": {"terms": " + lag(y)"},
    "lagged regressor": {"terms": " + lag(x1, 2)"},
    "weights": {"options": {"weights": "w"}},
    "absorb": {"options": {"absorb": "region:year"}},
    "trend": {"options": {"trend": 1}},
    "seasons": {"options": {"seasons": 4}},
    "unordered": {"options": {"ordered": False}},
    "holes": {"data": lambda d: d.sample(frac=0.85, random_state=0)},
    "short": {"data": lambda d: d.query("2001 <= year < 2007")},
    "repeated": {
        "data": lambda d: d.iloc[np.arange(2 * len(d)) // 2].assign(
            x1=lambda r: r.x1 + np.sin(np.arange(len(r)))
        ),
        "options": {"repeated": True},
    },
}
FEATURES = ESTIMATORS | COVARIANCES | OTHERS


def mixtures(size):
    return [
        names
        for names in combinations(FEATURES, size)
        if all(len(kind.keys() & set(names)) < 2 for kind in (ESTIMATORS, COVARIANCES))
    ]


def fit_with(names):
    data, rng = make_panel(28, 20), np.random.default_rng(1)
    firm, year = data.index.codes
    z1, z2 = data.x2.to_numpy() + rng.normal(size=(2, len(data)))
    law = 1 * ((firm < 7) & (year > 13 + firm % 2))
    data = data.assign(y=np.exp(data.y / 8), z1=z1, z2=z2, region=firm % 7, law=law)
    model, formula, options, covariance = twf.twoway, "y ~ x1", {}, {}
    for feature in map(FEATURES.get, names):
        model, formula = feature.get("model", model), formula + feature.get("terms", "")
        options, covariance = (
            options | feature.get("options", {}),
            covariance | feature.get("fit", {}),
        )
        data = feature.get("data", lambda d: d)(data)
    return model(formula, data, **options).fit(**covariance)


def is_refusal(error):
    """Say whether the library raised this on purpose, with a sentence of its own."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    own = "statsmodels_twoway" in Path(last.filename).parts[-3:]
    return own and last.line.startswith("raise") and str(error).endswith((".", "?"))


@pytest.mark.parametrize("names", mixtures(2), ids=" & ".join)
def test_a_finite_result_or_a_refusal(names):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", TwoWayWarning)
        try:
            fit = fit_with(names)
        except (ValueError, TypeError) as error:
            assert is_refusal(error), error
        else:
            assert np.isfinite(fit.params).all()
            assert (fit.bse > 0).all() and np.isfinite(fit.bse).all()
            assert np.isfinite(fit.resid).all()
            assert str(fit.summary)


if __name__ == "__main__":
    for triple in mixtures(3):
        try:
            test_a_finite_result_or_a_refusal(triple)
        except Exception:
            print(triple, traceback.format_exc(limit=-2))
