"""Every pair of features gives a sound result, unless it is listed as refused.

``python tests/test_feature_pairs.py`` tries every triple, which takes some minutes.
"""

import pickle
import re
import traceback
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from helpers import additive_means, make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import ConditionalMeans, MultiIndexSmoother
from statsmodels_twoway.exceptions import TwoWayWarning

# Each feature is a change of the terms, the data, the model's options or those of fit().
ESTIMATORS = {
    "average": {"options": {"smoother": "average"}},
    "kernel": {"options": {"smoother": "kernel"}},
    "paper": {"options": {"preset": "paper"}},
    "split": {"options": {"split": "smoother"}},
    "own means": {"options": {"smoother": ConditionalMeans(additive_means)}},
    "own indices": {"options": {"smoother": MultiIndexSmoother(n_indices=1, shared=False)}},
    "poisson": {"options": {"family": "poisson"}},
    "response": {"model": twf.impulse_response, "options": {"impulse": "x1", "horizon": 1}},
    "interactive": {"model": twf.interactive_fe},
    "cce": {"model": twf.cce},
    "dynamic": {"model": twf.dynamic_panel},
    "count policy": {
        "model": twf.treatment_effects,
        "options": {"treatment": "law", "family": "poisson"},
    },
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
REFUSED = {
    "paper": ["unordered"],
    "split": ["instruments", "absorb", "trend", "unordered", "holes", "short", "repeated"],
    "own means": ["absorb", "trend", "seasons"],
    "poisson": ["unadjusted", "instruments", "lagged outcome", "trend", "seasons"],
    "response": [
        *("instruments", "lagged outcome", "unordered", "repeated"),
        *("many controls", "lagged regressor"),  # which hold the impulse again
    ],
    "interactive": ["instruments", "seasons", "repeated"],
    "cce": ["seasons", "repeated"],
    "policy": [
        *("unadjusted", "robust", "fixest", "driscoll-kraay", "cs-hac"),
        *("instruments", "lagged outcome", "seasons", "unordered"),
    ],
    "unordered": [
        *("driscoll-kraay", "cs-hac", "lagged outcome", "lagged regressor", "trend", "seasons")
    ],
    "repeated": ["unadjusted", "instruments", "lagged outcome", "lagged regressor"],
    "count policy": [
        *("unadjusted", "robust", "fixest", "driscoll-kraay", "cs-hac"),
        *("instruments", "lagged outcome", "seasons", "unordered", "absorb", "trend", "repeated"),
    ],
    "dynamic": [
        *("unadjusted", "driscoll-kraay", "cs-hac", "absorb", "trend", "seasons", "unordered"),
        *("repeated", "many controls"),  # the latter for lack of entities
    ],
    "lagged outcome": ["kernel", "split", "own means", "own indices", "short"],
    "short": ["seasons"],
    "low rank": ["cce", "own indices"],  # which absorb such regressors whole
}
# The methods that messages name, with arguments that keep them quick.
ADVICE = {
    "sensitivity": {"flexibility": [1]},
    "leave_one_out": {"by": "region"},
    **{name: {} for name in ("decomposition", "by_span", "diagnostics", "anderson_rubin")},
    **{name: {} for name in ("event_study", "exit_study", "honest_bounds")},
}


def mixtures(size):
    return [
        names
        for names in combinations(FEATURES, size)
        if all(len(kind.keys() & set(names)) < 2 for kind in (ESTIMATORS, COVARIANCES))
    ]


def fit_with(names):
    data, rng = (
        make_panel(40 if "dynamic" in names else 28, 46 if "lagged outcome" in names else 20),
        np.random.default_rng(1),
    )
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
    return model(formula, data, **options).fit(**covariance), data


def is_refusal(error):
    """Say whether the library raised this on purpose, with a sentence of its own."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    own = "statsmodels_twoway" in Path(last.filename).parts[-3:]
    return own and last.line.startswith("raise") and str(error).endswith((".", "?"))


def is_refused(names):
    pairs = [*combinations(names, 2), *combinations(names[::-1], 2)]
    return any(second in REFUSED.get(first, ()) for first, second in pairs)


def follow_advice(fit):
    """Call each method that the fit's notes or its summary recommend."""
    for method in set(
        re.findall(r"(\w+)\((?:'\w+'|by=[^)]*)?\)", " ".join(str(fit.summary).split()))
    ):
        if method in ADVICE:
            getattr(fit, method)(**ADVICE[method])


@pytest.mark.parametrize("names", mixtures(2), ids=" & ".join)
def test_a_sound_result_or_an_expected_refusal(names):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", TwoWayWarning)
        if is_refused(names):
            with pytest.raises((ValueError, TypeError)) as caught:
                fit_with(names)
            assert is_refusal(caught.value), caught.value
            return
        fit, data = fit_with(names)
        assert np.isfinite(fit.params).all()
        assert (fit.bse > 0).all() and np.isfinite(fit.bse).all()
        assert np.isfinite(fit.resid).all()
        follow_advice(fit)
        loaded = pickle.loads(pickle.dumps(fit))
        assert str(loaded.summary) == str(fit.summary)
        if "response" in names:
            kind = "lasting" if "holes" in names else "shock"  # too few periods are left for that
            np.testing.assert_allclose(loaded.irf(kind), fit.irf(kind))
            return
        for each in () if "count policy" in names else (fit, loaded):
            predicted = each.predict(data).dropna()
            np.testing.assert_allclose(predicted, fit.fittedvalues, rtol=1e-5, atol=1e-7)


if __name__ == "__main__":
    for triple in mixtures(3):
        try:
            test_a_sound_result_or_an_expected_refusal(triple)
        except Exception:
            print(triple, traceback.format_exc(limit=-2))
