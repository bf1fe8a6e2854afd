import io

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import as_panel, assert_same_fit, make_counts

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare_estimators, exceptions, load_results
from statsmodels_twoway.datasets import load_pwt


def poisson(data, formula="y ~ x", **options):
    return twf.twoway(formula, data, family="poisson", **options)


@pytest.mark.parametrize("holes", [0, 0.2])
@pytest.mark.parametrize("absorb", [None, "kind"])
@pytest.mark.parametrize("clusters", ["i", "i + t"])
def test_averaging_is_fepois(holes, absorb, clusters):
    data = make_counts(holes=holes)
    ours = poisson(data, "y ~ x + z", smoother="average", absorb=absorb).fit(
        cluster_entity=True, cluster_time="t" in clusters, df_correction="fixest"
    )
    theirs = pyfixest.fepois(
        "y ~ x + z | i + t" + " + kind" * bool(absorb),
        data.reset_index(),
        vcov={"CRV1": clusters},
        iwls_tol=1e-12,
    )
    np.testing.assert_allclose(ours.params, theirs.coef(), rtol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.se(), rtol=1e-5)


def test_weights_and_exposure_are_those_of_a_glm():
    data = make_counts(holes=0.1)
    ours = poisson(data, smoother="average", weights="w", exposure="size").fit()
    flat = data.reset_index()
    options = {"var_weights": flat["w"], "exposure": flat["size"]}
    theirs = smf.glm("y ~ x + C(i) + C(t)", flat, family=sm.families.Poisson(), **options).fit()
    assert ours.params["x"] == pytest.approx(theirs.params["x"], rel=1e-7)
    np.testing.assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-6)


def test_the_estimate_solves_the_moment():
    """The linear default finds no slope of Y · exp(−Xβ̂)/m on X."""
    data = make_counts(80, 40)
    fit = poisson(data).fit()
    x = data.x.unstack()
    x = x.sub(x.mean(axis=1), axis=0) - (x.mean() - x.stack().mean())
    shift = np.exp(fit.params["x"] * x.stack())
    m = pd.Series(1.0, data.index)
    for level in [0, 1] * 20:
        m *= data.y.groupby(level=level).transform("sum") / (m * shift).groupby(
            level=level
        ).transform("sum")
    linear = twf.twoway("v ~ x", data.assign(v=data.y / shift / m), weights=m).fit()
    assert abs(linear.tvalues["x"]) < 0.25


@pytest.mark.parametrize("holes", [0, 0.2])
def test_it_removes_the_bias_of_additive_effects(holes):
    fits = [poisson(make_counts(80, 40, seed, holes)).fit() for seed in range(8)]
    plain = poisson(make_counts(80, 40, 0, holes), smoother="average").fit()
    assert plain.params["x"] - 0.3 > 0.1
    assert abs(np.mean([fit.params["x"] for fit in fits]) - 0.3) < 0.02
    assert sum(abs(fit.params["x"] - 0.3) > 2 * fit.bse["x"] for fit in fits) <= 1


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
def test_large_entities_do_not_borrow_the_noise_of_small_ones():
    def fit(rng):
        x, sizes = rng.normal(size=(150, 20)), np.exp(2 * rng.normal(size=(150, 1)))
        return poisson(as_panel(y=rng.poisson(sizes * np.exp(0.3 * x)), x=x)).fit()

    fits = [fit(np.random.default_rng(seed)) for seed in range(30)]
    assert 0.6 < np.std([(fit.params["x"] - 0.3) / fit.bse["x"] for fit in fits]) < 1.3


def test_a_regressor_that_g_nearly_absorbs_is_refused():
    rng = np.random.default_rng(0)
    places = rng.normal(size=(50, 2))
    distance = np.log(np.linalg.norm(places[:, None] - places, axis=2) + 0.05)
    data = as_panel(y=np.exp(0.3 * distance + 1.5 * rng.normal(size=(50, 50))), x=distance)
    with pytest.raises(ValueError, match="no reliable root"):
        poisson(data[data.x > -2.99], ordered=False).fit()


def test_units_and_origins_do_not_matter():
    data = make_counts()
    fit = poisson(data).fit()
    assert_same_fit(fit, poisson(data.assign(y=1e6 * data.y, x=data.x + 50)).fit(), 1e-5)
    assert_same_fit(
        poisson(data, exposure="size").fit(), poisson(data, offset=np.log(data["size"])).fit()
    )


@pytest.mark.parametrize("smoother", [None, "average"])
def test_zeros_that_say_nothing_are_dropped_and_counted(smoother):
    data = make_counts()
    entity, period = data.index.codes
    with pytest.warns(exceptions.DroppedDataWarning, match="20 rows of 1 entity.*always zero"):
        fit = poisson(data.assign(y=data.y * (entity > 0)), smoother=smoother).fit()
    assert_same_fit(fit, poisson(data[entity > 0], smoother=smoother).fit())

    banned = (entity < 3) & (period == entity)
    data = data.assign(y=data.y * ~banned, ban=1.0 * banned)
    with pytest.warns(exceptions.TwoWayWarning) as caught:
        fit = poisson(data, "y ~ x + ban", smoother=smoother).fit()
    assert any("3 separated rows" in str(item.message) for item in caught)
    assert any("ban" in str(item.message) for item in caught)
    assert list(fit.params.index) == ["x"]


def test_a_fit_that_does_not_converge_is_refused(tune):
    tune(most_poisson_steps=1)
    with pytest.raises(ValueError, match="did not converge"):
        poisson(make_counts()).fit()


def test_results_are_on_the_scale_of_the_mean():
    data = make_counts(holes=0.1)
    fit = poisson(data, exposure="size", absorb="kind").fit()
    np.testing.assert_allclose(fit.rate_ratios()["rate_ratio"], np.exp(fit.params))
    np.testing.assert_allclose(fit.fittedvalues + fit.resid, data.y, atol=1e-9)
    np.testing.assert_allclose(fit.predict(data), fit.predict())
    more = data.assign(x=data.x + 1, size=2 * data["size"])
    np.testing.assert_allclose(fit.predict(more), 2 * np.exp(fit.params["x"]) * fit.predict())
    assert fit.fittedvalues.sum() == pytest.approx(data.y.sum(), rel=0.02)
    assert "Poisson" in str(fit.summary)
    assert fit.wald_test("x = 0").pvalue < 0.01


def test_a_saved_fit_does_all_that_the_first_did():
    data, file = make_counts(holes=0.1), io.BytesIO()
    (fit := poisson(data, exposure="size").fit()).save(file)
    loaded = load_results(io.BytesIO(file.getvalue()))
    assert str(loaded.summary) == str(fit.summary)
    np.testing.assert_allclose(loaded.predict(data), fit.predict())
    assert_same_fit(loaded.get_robustcov_results("robust"), fit.get_robustcov_results("robust"))


def test_the_jackknife_refits_the_poisson_model():
    data = make_counts(20, 16)
    fit = poisson(data, smoother="average").fit()
    without = poisson(data.drop(index=3, level=0), smoother="average").fit()
    assert fit.leave_one_out().loc[3, "x"] == pytest.approx(without.params["x"])
    model = poisson(make_counts(seed=1))
    ratio = model.fit("jackknife", cluster_entity=True).bse / model.fit(cluster_entity=True).bse
    assert 0.6 < ratio["x"] < 1.6


def test_one_table_beside_two_way_poisson():
    data = make_counts()
    table = compare_estimators("y ~ x", data, family="poisson", exposure="size")
    expected = [poisson(data, exposure="size", smoother=s).fit() for s in ("average", None)]
    np.testing.assert_allclose(table.params.loc["x"], [fit.params["x"] for fit in expected])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: poisson(d.assign(y=d.y - 1)), "negative in"),
        (lambda d: poisson(d.assign(y=0)), "zero in every row|constant"),
        (lambda d: poisson(d, "y ~ [x ~ z]"), "does not support instruments"),
        (lambda d: poisson(d, "y ~ x + lag(y)"), "does not support a lagged outcome"),
        (lambda d: poisson(d, trend=1), "does not support trend"),
        (lambda d: poisson(d, split="smoother"), "does not support split"),
        (lambda d: poisson(d, exposure=d["size"] - 1), "exposure"),
        (lambda d: poisson(d).fit("unadjusted"), "does not support cov_type"),
        (lambda d: twf.twoway("y ~ x", d, exposure="size"), "belong to family='poisson'"),
        (lambda d: twf.twoway("y ~ x", d, family="logit"), "poisson"),
    ],
)
def test_refusals_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(make_counts())


def test_the_sensitivity_grid_holds_the_fit():
    results = twf.twoway("y ~ x", make_counts(), family="poisson").fit()
    grid = results.sensitivity(n_factors=results.tuning["factors"], flexibility=[0.5, 1])
    assert grid["estimate"][0] != grid["estimate"][1] == pytest.approx(results.params["x"])
    assert grid["std_error"][1] == pytest.approx(results.bse["x"])


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


def poisson_fit(data, formula="y ~ x", **options):
    return plain(formula, data, family="poisson", **options)


def test_rates_and_the_null_deviance_are_those_of_a_glm():
    data = make_counts()
    formula, family = "y ~ x + C(i) + C(t)", sm.families.Poisson()
    theirs = smf.glm(formula, data.reset_index(), family=family, exposure=data.w.to_numpy()).fit()
    ours = poisson_fit(data, exposure="w")
    np.testing.assert_allclose(
        ours.predict(exposure=1), theirs.fittedvalues / data.w.to_numpy(), 1e-5
    )
    assert ours.rsquared == pytest.approx(1 - theirs.deviance / theirs.null_deviance, abs=1e-5)


def test_offsets_are_checked_in_the_rows_of_the_fit():
    data = make_counts()
    data.iloc[3, data.columns.get_indexer(["y", "w"])] = np.nan, 0.0
    assert poisson_fit(data, exposure="w").nobs == 799
    with pytest.raises(ValueError, match="population as exposure="):
        poisson_fit(data, offset=1000 * data["size"])


def test_separation_is_called_by_its_name():
    data = make_counts().assign(ban=lambda d: 1 * ((d.index.codes[0] < 9) & (d.index.codes[1] > 9)))
    with pytest.raises(ValueError, match="separation"):
        poisson_fit(data.eval("y = y * (1 - ban)"), "y ~ ban")


def test_poisson_with_a_skewed_regressor_is_about_as_precise_as_two_way_poisson():
    errors = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        x = rng.lognormal(0, 0.8, (100, 20))
        data = as_panel(y=rng.poisson(8 * np.exp(rng.normal(size=(100, 1)) - x)), x=x)
        errors.append(twf.twoway("y ~ x", data, family="poisson").fit().params["x"] + 1)
    assert np.abs(errors).max() < 0.07


def test_the_effects_alone_have_the_totals_of_the_counts():
    data = make_counts()
    fit = twf.fixed_effects("y ~ 1", data, family="poisson").fit()
    np.testing.assert_allclose(fit.fittedvalues.groupby("i").sum(), data["y"].groupby("i").sum())
    assert "Two-way Poisson" in str(fit.summary())


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.DroppedDataWarning")
def test_a_weak_moment_is_refused_or_has_errors_that_hold_the_truth():
    covered, refusals = [], []
    for rng in map(np.random.default_rng, range(90, 110)):
        size = rng.normal(0, 2.5, (100, 1))
        a, b, c = (0.5 * size + rng.normal(0, 0.15, (100, 9)).cumsum(axis=1) for _ in range(3))
        mean = np.exp(3 + size + 0.3 * (a + b + c) - 0.08 * np.arange(9) ** 2)
        data = as_panel(y=rng.poisson(mean * rng.gamma(2, 0.5, mean.shape)), a=a, b=b, c=c)
        try:
            fit = twf.twoway("y ~ a + b + c", data, family="poisson").fit()
            covered += list(abs(fit.params - 0.3) < 2 * fit.bse)
        except ValueError as error:
            refusals.append(str(error))
    assert np.mean(covered) > 0.88
    assert refusals and all("no reliable root" in text for text in refusals)


@pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_smooth_control_without_effect_does_not_stop_the_fit(seed):
    rng, data = np.random.default_rng(seed), np.log(load_pwt()[["rgdpna", "pop"]])
    entity, time = data.index.codes
    data = data.assign(y=rng.poisson(3, len(data)))[time >= rng.integers(-24, 43, 104)[entity]]
    fit = twf.twoway("y ~ rgdpna + pop", data, family="poisson").fit()
    assert (abs(fit.params) < 3 * fit.bse).all()
