import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same_fit, make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import CovarianceWarning, TwoWayWarning


@pytest.mark.parametrize(("by", "holes"), [("entity", 0.0), ("time", 0.0), ("entity", 0.1)])
def test_leave_one_out_repeats_the_whole_fit(model, by, holes):
    data = make_panel(holes=holes)
    table, level = model(FORMULA, data).fit().leave_one_out(by), int(by == "time")
    assert list(table.index) == list(data.index.levels[level])
    for label in table.index[[0, 7]]:
        again = model(FORMULA, data.drop(label, level=level)).fit()
        np.testing.assert_allclose(table.loc[label], again.params, rtol=1e-5)


def test_jackknife_by_clusters_follows_its_formula(model, data):
    data["state"] = data.index.codes[0] % 6
    fit = model(FORMULA, data, weights="w").fit("jackknife", clusters="state")
    refits = [model(FORMULA, data[data.state != s], weights="w").fit().params for s in range(6)]
    np.testing.assert_allclose(fit.cov, 5 * np.cov(np.transpose(refits), ddof=0), rtol=1e-3)
    assert (fit.df_resid_inference, fit.cov_type) == (5, "jackknife")


def test_counting_copies_as_weights_is_the_pairs_bootstrap_for_fixed_effects(holey):
    models = (
        twf.twoway(FORMULA, holey, smoother="average"),
        twf.interactive_fe(FORMULA, holey, n_factors=0),
    )
    assert_same_fit(*(model.fit("bootstrap", reps=12) for model in models))


def test_the_smoother_never_sees_a_copy_of_an_entity(data):
    class Spy:
        def fit(self, proxies, data):
            assert len(np.unique(data.x[0], axis=0)) == data.shape[0]
            return tuple(np.full((size, size), 1 / size) for size in data.shape)

    assert (twf.twoway(FORMULA, data, smoother=Spy()).fit("bootstrap", reps=5).bse > 0).all()


def test_resampled_errors_are_near_the_analytic_ones():
    models = [twf.twoway(FORMULA, make_panel(seed=seed)) for seed in range(4)]
    for options in ({"cov_type": "jackknife"}, {"cov_type": "bootstrap", "reps": 40}):
        ratios = [model.fit(**options).bse / model.fit().bse for model in models]
        np.testing.assert_allclose(np.mean(ratios, axis=0), 1.15, atol=0.4)


def test_the_bootstrap_depends_on_the_seed_and_not_on_the_workers(data, capsys):
    model = twf.cce(FORMULA, data)
    fit = model.fit("bootstrap", reps=10, progress=True)
    assert "bootstrap" in capsys.readouterr().err
    for backend in ("threading", "multiprocessing"):
        with joblib.parallel_config(backend=backend):
            pd.testing.assert_frame_equal(model.fit("bootstrap", reps=10, n_jobs=2).cov, fit.cov)
    assert not model.fit("bootstrap", reps=10, random_state=1).cov.equals(fit.cov)


def test_failed_refits_are_counted(data):
    model = twf.interactive_fe("y ~ x1 + I((firm == 0) * x2)", data, n_factors=0)
    with pytest.warns(TwoWayWarning) as caught:
        fit = model.fit("jackknife")
        assert fit.leave_one_out().isna().sum().tolist() == [1, 1]
    assert any(w.category is CovarianceWarning and "1 of the 30" in str(w.message) for w in caught)
    assert "Failed refits: 1" in " ".join(str(fit.summary).split())


@pytest.mark.parametrize("options", [{"clusters": "kind"}, {"clusters": ["firm", "year"]}])
def test_clusters_that_cannot_be_left_out_are_refused(data, options):
    with pytest.raises(ValueError, match="whole entities or whole periods"):
        twf.twoway(FORMULA, data).fit("jackknife", **options)


def test_repeated_splits_take_the_median_and_add_the_spread(data):
    seeds = [0, *np.random.default_rng(0).integers(2**32, size=2).tolist()]
    each = [twf.twoway(FORMULA, data, split="smoother", random_state=seed).fit() for seed in seeds]
    fit = twf.twoway(FORMULA, data, split="smoother", n_splits=3).fit()
    np.testing.assert_allclose(fit.params, np.median([one.params for one in each], axis=0))
    variances = [one.bse**2 + (one.params - fit.params) ** 2 for one in each]
    np.testing.assert_allclose(fit.bse**2, np.median(variances, axis=0))
    with pytest.raises(ValueError, match="split="):
        twf.twoway(FORMULA, data, n_splits=3)


def test_rounding_does_not_choose_between_two_splits(data):
    frames = (data.assign(y=data.y * unit) for unit in (1, 3, 7, 0.1, 11, 13))
    fits = [twf.twoway(FORMULA, frame, split="smoother", n_splits=2).fit() for frame in frames]
    assert np.ptp([fit.df_resid for fit in fits]) < 1e-6
