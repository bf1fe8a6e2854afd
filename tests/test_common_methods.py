"""Every public method that takes data or returns numbers is unchanged by how the data is given."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import equality_test

INDEX = ["firm", "year"]
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")


def clean():
    data = make_panel(30, 40).reset_index()
    law = (data["firm"] < 10) & data["year"].between(2015 + data["firm"] % 2, 2024)
    return data.assign(
        law=1 * law,
        d=1 * (data["w"] > 2),
        dose=1 + data["firm"] % 3,
        region=data["firm"] % 6,
        z=data["x1"] + np.sin(data["w"] * 9),
        count=np.round(np.exp(1 + 0.1 * data["y"])),
        keep=True,
    )


def shuffled(data):
    return data.sample(frac=1, random_state=0, ignore_index=True)


def with_other_rows(data):
    others = data.assign(firm=data["firm"] + 100, x1=9 * data["x1"] + 4, w=0.1, keep=False)
    return shuffled(pd.concat([data, others]))


# Each changes the frame, and gives the factor by which that multiplies the outcome.
CHANGES = {
    "sorted": (shuffled, 1),
    "merged": (lambda d: shuffled(d)[["w", *INDEX]].merge(d.drop(columns="w"), on=INDEX), 1),
    "subset": (with_other_rows, 1),
    "flags": (lambda d: d.astype({"d": bool, "law": bool}), 1),
    "origins": (lambda d: d.eval("x2 = x2 + 300").eval("z = z - 20"), 1),
    "units": (lambda d: d.eval("y = 1000 * y").eval("w = w / 50").eval("z = 7 * z"), 1000),
    "series": (shuffled, 1),
}


def prediction(fit, data, given):
    rows = data[data["keep"]]
    weights = (given("w") if not isinstance(given("w"), str) else data["w"]) / rows["w"].mean()
    table = fit.get_prediction(rows, weights=weights).summary_frame()
    return table.set_axis(pd.MultiIndex.from_frame(rows[INDEX])).sort_index()


def in_order(values, data):
    return values.set_axis(pd.MultiIndex.from_frame(data.loc[values.index, INDEX])).sort_index()


ESTIMATES = ["estimate", "std_error"]
# For each model, its methods. They return numbers in the outcome's units, or else are free of
# units.
MODELS = {
    "regression": lambda d, given, **k: twf.twoway(
        "y ~ standardize(x1) + x2 + d", d, weights=given("w"), **k
    ).fit(clusters=given("region")),
    "instruments": lambda d, given, **k: twf.twoway("y ~ x2 + [x1 ~ z]", d, **k).fit(),
    "response": lambda d, given, **k: twf.impulse_response(
        "y ~ standardize(x1) + d", d, impulse="standardize(x1)", horizon=2, leads=1, **k
    ).fit(),
    "policy": lambda d, given, **k: twf.treatment_effects(
        "y ~ x1", d, treatment=given("law"), weights=given("w"), **k
    ).fit(),
    "poisson": lambda d, given, **k: twf.twoway("count ~ x2 + d", d, family="poisson", **k).fit(),
}
IN_UNITS = {
    "regression": {
        "slope": lambda f, d, given: f.marginal_effects("x1")[ESTIMATES],
        "contrast": lambda f, d, given: f.marginal_effects("d")[ESTIMATES],
        "curve": lambda f, d, given: f.curve("x1", 0, points=[1, 2])[ESTIMATES],
        "predict": lambda f, d, given: in_order(f.predict(d[d["keep"]]), d),
        "get_prediction": prediction,
        "resid": lambda f, d, given: in_order(f.resid, d),
        "leave_one_out": lambda f, d, given: f.leave_one_out(given("region"))["x2"],
        "by_span": lambda f, d, given: f.by_span("x2", [1, 5])["slope"],
        "decomposition": lambda f, d, given: f.decomposition("x2")["slope"],
        "sensitivity": lambda f, d, given: f.sensitivity([2], [1]).query("regressor == 'x2'")[
            ESTIMATES
        ],
    },
    "instruments": {"anderson_rubin": lambda f, d, given: f.anderson_rubin().conf_set},
    "response": {"irf": lambda f, d, given: f.irf("shock")[ESTIMATES]},
    "policy": {
        "regress": lambda f, d, given: f.regress("dose", data=shuffled(d)).bse,
        "aggregate": lambda f, d, given: f.aggregate(given("dose"))[ESTIMATES],
        "event_study": lambda f, d, given: f.event_study(by=given("dose"))[ESTIMATES],
        "exit_study": lambda f, d, given: f.exit_study()[ESTIMATES],
        "honest_bounds": lambda f, d, given: f.honest_bounds(),
        "placebos": lambda f, d, given: f.placebos(),
    },
}
UNIT_FREE = {
    "regression": {
        "diagnostics": lambda f, d, given: f.diagnostics().to_frame(),
        "specification_test": lambda f, d, given: f.specification_test().pvalue,
        "equality_test": lambda f, d, given: (
            equality_test(
                [
                    f,
                    twf.twoway("I(-y) ~ x2", d, d["keep"], index=INDEX).fit(
                        clusters=given("region")
                    ),
                ],
                "x2",
            ).statistic
        ),
    },
    "instruments": {"endogeneity_test": lambda f, d, given: f.endogeneity_test().statistic},
    "response": {"pretrend_test": lambda f, d, given: f.pretrend_test().statistic},
    "policy": {
        "pretrend_test": lambda f, d, given: f.pretrend_test(kind="equivalence").statistic,
        "donor_weights": lambda f, d, given: f.donor_weights(),
    },
    "poisson": {
        "contrast": lambda f, d, given: f.marginal_effects("d")[ESTIMATES],
        "predict": lambda f, d, given: in_order(f.predict(d[d["keep"]]), d),
    },
}


@cache
def answers(model, change=None):
    alter, factor = CHANGES.get(change, (lambda data: data, 1))
    data = alter(clean())

    def given(name):
        return data[name].sort_values() if change == "series" else name

    fit = MODELS[model](data, given, index=INDEX, subset=data["keep"])
    found = {k: np.array(f(fit, data, given)) / factor for k, f in IN_UNITS.get(model, {}).items()}
    return found | {k: np.array(f(fit, data, given)) for k, f in UNIT_FREE[model].items()}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("model", MODELS)
def test_every_method_gives_the_same_answer(model, change):
    for name, expected in answers(model).items():
        found = answers(model, change)[name]
        if change == "flags" and name == "diagnostics":  # patsy puts a flag's column first
            found, expected = np.sort(found, axis=0), np.sort(expected, axis=0)
        np.testing.assert_allclose(found, expected, rtol=2e-4, atol=1e-6, err_msg=name)
