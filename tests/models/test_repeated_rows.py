"""``repeated=True``: people within states and years."""

import io

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same_fit, make_counts, make_panel
from policies import block

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import load_results
from statsmodels_twoway.moment.data import Deviations


def survey(seed=0, most=8, holes=0.0, shape=(30, 22)):
    """x1 and x2 belong to the cell, age to the person; the rows of a cell share a shock."""
    rng, cells = np.random.default_rng(seed), make_panel(*shape, seed, holes)
    rows = cells.iloc[np.repeat(np.arange(len(cells)), rng.integers(1, most + 1, len(cells)))]
    firm, year = rows.index.codes
    age, noise, sex = rng.normal(size=(3, len(rows)))
    return rows.assign(
        age=age + rows.alpha * rows.gamma,
        y=lambda d: d.y + 0.5 * d.age + noise,
        w=rng.uniform(0.5, 2, len(rows)),
        sex=sex > 0,
        law=1 * ((firm < 8) & (year > 14)),
        visits=lambda d: rng.poisson(np.exp(1 + 0.2 * d.age + 0.1 * d.x2 + d.alpha * d.gamma)),
    )


def cell_means(rows):
    cells = rows.select_dtypes("number").groupby(level=[0, 1])
    return cells.mean().assign(n=cells.size())


@pytest.mark.parametrize("holes", [0, 0.2])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("absorb", [None, "sex", "kind"])
def test_averaging_is_pyfixest_on_the_rows(holes, weights, absorb):
    rows = survey(holes=holes)
    options = {"smoother": "average", "weights": weights, "absorb": absorb}
    ours = twf.twoway("y ~ x1 + age", rows, repeated=True, **options).fit(
        cluster_entity=True, df_correction="fixest"
    )
    formula = "y ~ x1 + age | firm + year" + (f" + {absorb}" if absorb else "")
    theirs = pyfixest.feols(formula, rows.reset_index(), {"CRV1": "firm"}, weights=weights)
    np.testing.assert_allclose(ours.params, theirs.coef(), rtol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.se(), rtol=1e-6)
    np.testing.assert_allclose(ours.resid, theirs.resid(), atol=1e-4)
    assert ours.nobs == len(rows)


@pytest.mark.parametrize("holes", [0, 0.2])
def test_regressors_of_the_cell_give_the_weighted_fit_to_cell_means(holes):
    rows = survey(holes=holes)
    ours = twf.twoway("y ~ x1 + x2", rows, repeated=True).fit()
    assert_same_fit(ours, twf.twoway("y ~ x1 + x2", cell_means(rows), weights="n").fit(), 1e-6)


def test_one_row_in_each_cell_changes_nothing(data):
    fits = (twf.twoway("y ~ x1", data, repeated=flag).fit() for flag in (True, False))
    assert_same_fit(*fits)


def test_intervals_allow_for_the_shock_that_a_cell_shares():
    fits = [
        twf.twoway("y ~ x1 + x2 + age", survey(seed, 30), repeated=True).fit() for seed in range(25)
    ]
    errors = np.array([(fit.params - [2, -1, 0.5]) / fit.bse for fit in fits])
    assert (np.abs(errors) < 2).mean() > 0.88
    assert 0.6 < errors.std(axis=0).min() < errors.std(axis=0).max() < 1.4


def test_policy_effects_are_those_of_the_cell_means():
    rows = survey()
    ours = twf.treatment_effects("y ~ x1", rows, treatment="law", repeated=True).fit()
    means = twf.treatment_effects("y ~ x1", cell_means(rows), treatment="law", weights="n").fit()
    assert_same_fit(ours, means, 1e-6)
    with_age = twf.treatment_effects("y ~ x1 + x2 + age", rows, treatment="law", repeated=True)
    fit = with_age.fit()
    assert (abs(fit.params - [0, 2, -1, 0.5]) < 3 * fit.bse).all()
    assert len(fit.resid) == len(fit.predict()) == len(rows)


def test_poisson_on_rows():
    rows = survey()
    options = {"repeated": True, "family": "poisson", "absorb": "sex"}
    plain = twf.twoway("visits ~ x2 + age", rows, smoother="average", **options).fit(
        cluster_entity=True, df_correction="fixest"
    )
    theirs = pyfixest.fepois(
        "visits ~ x2 + age | firm + year + sex",
        rows.reset_index(),
        {"CRV1": "firm"},
        iwls_tol=1e-12,
    )
    np.testing.assert_allclose(plain.params, theirs.coef(), rtol=1e-6)
    np.testing.assert_allclose(plain.bse, theirs.se(), rtol=1e-5)
    fit = twf.twoway("visits ~ x2 + age", rows, **options).fit()
    assert (abs(fit.params - [0.1, 0.2]) < 3 * fit.bse).all()
    np.testing.assert_allclose(fit.predict(rows), fit.fittedvalues, rtol=1e-6)


@pytest.mark.parametrize("absorb", [None, "sex"])
def test_rows_are_kept_through_saving_prediction_and_refits(absorb):
    rows, file = survey(shape=(16, 16)).sample(frac=1, random_state=0), io.BytesIO()
    options = {"repeated": True, "absorb": absorb, "smoother": "average"}
    twf.twoway("y ~ x1 + age", rows, **options).fit().save(file)
    fit = load_results(io.BytesIO(file.getvalue()))
    pd.testing.assert_index_equal(fit.resid.index, rows.index)
    np.testing.assert_allclose(fit.predict(rows) + fit.resid, rows.y, atol=1e-6)
    without = twf.twoway("y ~ x1 + age", rows.drop(index=3, level=0), **options).fit()
    np.testing.assert_allclose(fit.leave_one_out().loc[3], without.params, rtol=1e-3)


def test_the_decomposition_adds_up_on_rows():
    fit, plain = (
        twf.twoway("y ~ x1 + age", survey(), repeated=True, smoother=smoother).fit()
        for smoother in (None, "average")
    )
    for name in ("x1", "age"):
        parts = fit.decomposition(name)
        assert parts["share"] @ parts["slope"] == pytest.approx(plain.params[name])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {}, "repeated=True"),
        ("y ~ lag(x1)", {"repeated": True}, "lag"),
        ("y ~ [x1 ~ x2]", {"repeated": True}, "instruments"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        twf.twoway(formula, survey(), **options).fit()


@pytest.mark.parametrize("axis", [0, 1])
def test_the_deviations_stand_for_the_cross_products_in_each_cell(axis):
    rng = np.random.default_rng(0)
    cells, values = rng.integers(12, size=40), rng.normal(size=(3, 40))
    dense = np.einsum("an,bn,nc->abc", values, values, np.eye(12)[cells]).reshape(3, 3, 4, 3)
    deviations, counts = Deviations((4, 3), cells, values), rng.integers(3, size=(4, 3))
    np.testing.assert_allclose(dense.sum(axis=(2, 3)), deviations.gram)
    part = deviations.weighted(counts).take(np.array([2, 0, 2]), axis)
    np.testing.assert_allclose(
        [part.products_with(each) for each in np.eye(3)], (dense * counts).take([2, 0, 2], axis + 2)
    )


def test_two_groups_by_two_periods_are_refused():
    rows = block(2, 2, 1, 1).iloc[np.arange(400) // 100].assign(y=np.sin(np.arange(400)))
    with pytest.raises(ValueError, match="4 cells are too few"):
        twf.twoway("y ~ law", rows, repeated=True, smoother="average").fit("robust")


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_industry_and_year_effects_are_clustered_by_firm(family):
    data = make_counts(60, 6).reset_index().eval("industry = i % 7")
    theirs = smf.ols if family == "gaussian" else smf.poisson
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["i"]}}
    expected = theirs("y ~ x + C(industry) + C(t)", data).fit(disp=0, **options)
    options = {"index": ["industry", "t"], "repeated": True, "family": family}
    found = twf.fixed_effects("y ~ x", data, **options).fit(clusters="i")
    assert found.bse["x"] == pytest.approx(expected.bse["x"], rel=1e-5)
    with pytest.raises(ValueError, match="fixed_effects"):
        twf.twoway("y ~ x", data, **options).fit(clusters="i")
