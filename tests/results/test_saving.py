import copy
import datetime as dt
import io
import json
import pickle
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, assert_same_fit, make_panel
from policies import block

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import (
    AdditiveSmoother,
    EigenfunctionProxy,
    KernelSmoother,
    load_results,
)
from statsmodels_twoway.proxies import Proxies
from statsmodels_twoway.results import saving
from statsmodels_twoway.tuning import POLICY

STORED = Path(__file__).parent / "stored"


def squash(values):
    return np.tanh(values)


def test_results_open_in_a_fresh_process_without_their_functions(data, tmp_path):
    def local(values):
        return values**2

    formula = "y ~ local(x1) + np.log(w) + C(kind) + lag(x2)"
    fits = [twf.twoway(formula, data).fit(), twf.cce(formula, data).fit()]
    fits.append(twf.interactive_fe(formula, data, n_factors=1, effects="none").fit())
    for number, fit in enumerate(fits):
        fit.save(tmp_path / f"{number}.saved")
        (tmp_path / f"{number}.pickled").write_bytes(pickle.dumps(fit))
    script = """
import pickle
for number in range(3):
    plain = pickle.load(open(f"{number}.pickled", "rb"))
    from statsmodels_twoway import load_results
    for fit in (plain, load_results(f"{number}.saved")):
        print(ascii((str(fit.summary()), str(fit.wald_test_terms()), float(fit.resid.iloc[5]))))
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    expected = [
        ascii((str(fit.summary()), str(fit.wald_test_terms()), float(fit.resid.iloc[5])))
        for fit in fits
        for _ in range(2)
    ]
    assert run.stdout.splitlines() == expected, run.stderr


def test_loaded_results_are_whole(holey):
    cutoff = 0.5  # noqa: F841
    fit = twf.twoway(
        "y ~ center(x1) + squash(x2) + kind + I(w > cutoff + 1)", holey, weights="w"
    ).fit()
    loaded = pickle.loads(pickle.dumps(fit))
    for name in ("heterogeneity", "entity_proxies", "time_proxies"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name))
    pd.testing.assert_series_equal(loaded.predict(holey.iloc[:9]), fit.predict(holey.iloc[:9]))
    pd.testing.assert_frame_equal(loaded.sensitivity([2], [1]), fit.sensitivity([2], [1]))
    assert loaded.specification_test().pvalue == fit.specification_test().pvalue
    assert_same_fit(loaded.model.fit(), fit)
    assert_same_fit(copy.deepcopy(fit), fit)


def test_predict_notices_a_function_that_has_changed(data):
    loaded = pickle.loads(pickle.dumps(twf.twoway("y ~ squash(x1)", data).fit()))

    def predict_with(squash):
        return loaded.predict(data)

    with pytest.raises(ValueError, match="no longer gives"):
        predict_with(np.sin)


@pytest.mark.parametrize(
    "labels",
    [
        pd.period_range("2000Q1", periods=22, freq="Q"),
        pd.date_range("2020-03-20", periods=22, tz="Europe/London"),
        pd.date_range("2020-03-20", periods=22, tz="UTC"),
        pd.date_range("2020-03-20", periods=22, tz="+02:00"),
        pd.date_range("2020-03-20", periods=22, tz=dt.timezone(dt.timedelta(hours=-7), "PDT")),
        pd.CategoricalIndex(list("vutsrqponmlkjihgfedcba"), list("vutsrqponmlkjihgfedcba"), True),
        pd.Index([f"{year}" for year in range(22)]),
        pd.Index(range(22), dtype="Int64"),
    ],
)
def test_labels_survive(data, labels):
    data.index = data.index.set_levels(labels, level=1).set_levels(
        [f"é{i}" for i in range(30)], level=0
    )
    fit = twf.twoway(FORMULA, data).fit()
    loaded = pickle.loads(pickle.dumps(fit))
    assert list(loaded.resid.index) == list(fit.resid.index)
    pd.testing.assert_series_equal(
        loaded.resid, fit.resid, check_index_type=labels.dtype.kind != "M"
    )


@pytest.mark.parametrize("dtype", ["int64", "timestamp[ns][pyarrow]"])
def test_nothing_but_numpy_and_the_entry_point_is_pickled(data, dtype):
    flat = data.reset_index().assign(secret="hidden")
    if dtype != "int64":
        flat["year"] = pd.to_datetime(flat["year"].astype(str), format="%Y").astype(dtype)
    modules = set()

    class Spy(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module if not module.startswith("numpy") else "numpy")
            return super().find_class(module, name)

    saved = pickle.dumps(twf.twoway("y ~ x1 + kind", flat, index=("firm", "year")).fit())
    Spy(io.BytesIO(saved)).load()
    assert modules == {"numpy", "statsmodels_twoway.results.saving"}
    assert b"hidden" not in saved


def test_a_local_proxy_does_not_stop_a_save(data):
    class Local:
        def fit(self, data, params):
            return Proxies(data.y.mean(axis=1), data.y.mean(axis=0))

    loaded = pickle.loads(pickle.dumps(twf.twoway(FORMULA, data, proxy=Local()).fit()))
    assert "Local" in str(loaded.summary)
    with pytest.raises(ValueError, match="needs Local"):
        loaded.model.fit()


def test_remove_data_leaves_a_few_kilobytes(model, tmp_path):
    built = model(FORMULA, make_panel(200, 50, holes=0.05), weights="w")
    fit = built.fit(clusters="firm")
    summary = str(fit.summary)
    fit.save(tmp_path / "small", remove_data=True)
    assert len(fit.resid) == fit.nobs
    fit.remove_data()
    assert len(pickle.dumps(fit)) == (tmp_path / "small").stat().st_size < 4000
    for small in (fit, load_results(tmp_path / "small")):
        assert str(small.summary) == summary
        assert small.wald_test("x1 = 0").pval < 0.01
        with pytest.raises(ValueError, match="remove_data"):
            _ = small.resid
    assert_same_fit(built.fit(clusters="firm"), fit)


def test_a_failed_save_leaves_the_file_intact(data, tmp_path, monkeypatch):
    def fail(value, file, protocol):
        file.write(b"half")
        raise OSError("disk full")

    fit = twf.twoway(FORMULA, data).fit()
    fit.save(tmp_path / "fit")
    monkeypatch.setattr(pickle, "dump", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert_same_fit(load_results(tmp_path / "fit"), fit)


@pytest.mark.parametrize(
    ("content", "message"), [(b"", "cut short"), (pickle.dumps([1]), "a list")]
)
def test_other_files_are_refused(content, message):
    with pytest.raises(ValueError, match=message):
        load_results(io.BytesIO(content))


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(ValueError, match="Upgrade"):
        saving.restore({"format_version": saving.FORMAT_VERSION + 1, "state": None})


@pytest.mark.parametrize("version", range(1, saving.FORMAT_VERSION + 1))
@pytest.mark.filterwarnings("ignore:.*too few clusters", "ignore:This test ignores the bias")
def test_files_of_every_format_version_open(version):
    expected = json.loads((STORED / f"v{version}" / "expected.json").read_text())
    assert len(expected) >= 4
    for name, values in expected.items():
        fit = load_results(STORED / f"v{version}" / f"{name}.pickle")
        assert fit.params.to_dict() == values["params"]
        assert fit.bse.tolist() == pytest.approx(values["bse"])
        assert fit.fvalue == pytest.approx(values["fvalue"])
        assert name.split("-")[0] in str(fit.summary).lower()
        if "resid" in values:
            assert fit.resid.iloc[:3].tolist() == pytest.approx(values["resid"])
            trusted = pickle.loads((STORED / f"v{version}" / f"{name}.pickle").read_bytes())
            if "instruments" not in name:  # whose lagged instrument a new fit refuses
                assert np.isfinite(trusted.model.fit().bse).all()
        if hasattr(fit, "irf"):
            assert np.isfinite(fit.irf("shock")).all(axis=None)
        elif "resid" in values and name != "treatment-poisson":
            frame = fit._panel.rows.frame
            for again in (fit, pickle.loads(pickle.dumps(fit))):
                np.testing.assert_allclose(again.predict(frame).dropna(), fit.fittedvalues)


def test_a_smoother_inside_a_smoother_survives(data):
    smoother = AdditiveSmoother(start=KernelSmoother(2.0))
    fit = twf.twoway(FORMULA, data, preset="paper", smoother=smoother).fit()
    assert_same_fit(pickle.loads(pickle.dumps(fit)).model.fit(), fit)


def test_a_file_holds_only_the_rows_that_the_fit_needs(data):
    data.loc[(slice(None), 1995), "x1"] = 123456.789
    late = data.index.get_level_values("year") >= 2000
    fit = twf.twoway("y ~ lag(standardize(x1), 2)", data, subset=late).fit()
    saved = pickle.dumps(fit)
    assert np.float64(123456.789).tobytes() not in saved
    np.testing.assert_allclose(pickle.loads(saved).predict(data)[late], fit.fittedvalues)


def test_the_default_of_format_1_refits_as_the_default():
    refit = load_results(STORED / "v1" / "nonparametric.pickle").model.fit()
    assert refit.model._settings.method.proxy == EigenfunctionProxy()


def test_stored_treatment_effects_keep_their_estimates_in_every_table():
    loaded = load_results(STORED / "v2" / "treatment.pickle")
    for table in (loaded.aggregate("entity"), loaded.event_study().loc[0:]):
        mean = np.average(table.estimate, weights=table.n_cells)
        assert mean == pytest.approx(loaded.params["ATT"], rel=1e-10)


@pytest.mark.parametrize("shift", [0.05, 0.2])
def test_another_covariance_needs_a_refit_that_is_near_the_saved_one(data, shift):
    fit = twf.twoway(FORMULA, data).fit()
    restore, (saved,) = saving.reduce(fit._results)
    record = saved["state"][1]["record"][1]
    record["params"] = record["params"] + shift * fit.bse.to_numpy()
    loaded = restore(saved)
    if shift > 0.1:
        with pytest.raises(ValueError, match="estimated them otherwise"):
            loaded.get_robustcov_results("robust")
    else:
        pd.testing.assert_series_equal(loaded.get_robustcov_results("robust").params, loaded.params)


def test_files_of_the_wrong_kind(data, tmp_path):
    with pytest.raises((ValueError, TypeError), match="sheet"):
        twf.twoway(FORMULA, {"2019": data, "2020": data})
    data.to_csv(tmp_path / "firms.csv")
    with pytest.raises(ValueError, match="saved results"):
        load_results(tmp_path / "firms.csv")


class Limits(NamedTuple):
    top: float


def test_a_named_tuple_in_a_formula_is_saved(data):
    limits = Limits(1.0)  # noqa: F841
    fit = twf.twoway("y ~ np.minimum(x1, limits.top)", data).fit()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), fit.predict(data))


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


def test_files_are_named_and_unpacked(tmp_path):
    results = plain("y ~ x1", make_panel())
    with pytest.raises(OSError, match=r"fit\.pickle'$"):
        results.save(tmp_path / "absent" / "fit.pickle")
    pd.to_pickle(results, tmp_path / "fit.pkl.gz")
    assert pd.read_pickle(tmp_path / "fit.pkl.gz").params.equals(results.params)


@pytest.mark.parametrize("inside", [False, True])
def test_opening_a_file_runs_none_of_its_code(data, tmp_path, inside):
    class Harmless:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    if inside:  # as the user's own proxy, within the library's format
        restore, (saved,) = saving.reduce(twf.twoway(FORMULA, data).fit()._results)
        method = saved["state"][1]["model"][1]["settings"][1]["method"][1]
        method["proxy"] = "foreign", ["Harmless", pickle.dumps(Harmless())]
        Harmless.__reduce__ = lambda self: (restore, (saved,))
        assert load_results(io.BytesIO(pickle.dumps(Harmless()))).nobs == len(data)
    else:
        with pytest.raises(ValueError, match="could run code"):
            load_results(io.BytesIO(pickle.dumps(Harmless())))
    assert not (tmp_path / "touched").exists()


def test_a_saved_policy_study_keeps_its_tables_when_the_estimator_changes(monkeypatch):
    effects = twf.treatment_effects("y ~ 1", block(), treatment="law").fit()
    asked = effects.event_study(window=(-2, 1), bin=True)
    file = io.BytesIO()
    effects.save(file)
    monkeypatch.setitem(vars(POLICY), "folds", 3)
    monkeypatch.setitem(vars(POLICY), "covariance_temper", 1.0)
    loaded = load_results(io.BytesIO(file.getvalue()))
    for name in ("event_study", "event_covariance", "aggregate", "honest_bounds"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(effects, name)())
    pd.testing.assert_frame_equal(loaded.event_study(window=(-2, 1), bin=True), asked)
    assert loaded.pretrend_test(kind="joint").pvalue == effects.pretrend_test(kind="joint").pvalue
    with pytest.raises(ValueError, match="estimated them otherwise"):
        loaded.event_study(2)
