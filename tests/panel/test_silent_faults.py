"""Input that could give a wrong number in silence, or a refusal with a false reason."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import as_panel, make_counts, make_panel
from policies import block, fit

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare
from statsmodels_twoway.exceptions import (
    DroppedDataWarning,
    IdentificationWarning,
    PanelStructureWarning,
)


def plain(formula, data, **options):
    return twf.twoway(formula, data, smoother="average", **options).fit("robust")


def poisson(data, formula="y ~ x", **options):
    return plain(formula, data, family="poisson", **options)


def relabelled(data, labels):
    return data.set_axis(data.index.set_levels(labels, level=1))


def test_a_computed_series_is_not_taken_for_the_column_of_its_name():
    data = make_counts()
    results = poisson(data, offset=np.log(data["w"]))
    with pytest.raises(ValueError, match="as offset="):
        results.predict(data)
    predicted = results.predict(data, offset=np.log(data["w"]).swaplevel().sort_index())
    np.testing.assert_allclose(predicted, results.fittedvalues)
    np.testing.assert_allclose(poisson(data, exposure=data["w"]).predict(data), predicted)

    data = block().eval("untreated = 1 - law")
    effects = twf.treatment_effects("y ~ 1", data, treatment=1 - data["untreated"]).fit()
    np.testing.assert_allclose(effects.predict(data), effects.predict())


def test_rates_and_the_null_deviance_are_those_of_a_glm():
    data = make_counts()
    formula, family = "y ~ x + C(i) + C(t)", sm.families.Poisson()
    theirs = smf.glm(formula, data.reset_index(), family=family, exposure=data.w.to_numpy()).fit()
    ours = poisson(data, exposure="w")
    np.testing.assert_allclose(
        ours.predict(exposure=1), theirs.fittedvalues / data.w.to_numpy(), 1e-5
    )
    assert ours.rsquared == pytest.approx(1 - theirs.deviance / theirs.null_deviance, abs=1e-5)


def test_offsets_are_checked_in_the_rows_of_the_fit():
    data = make_counts()
    data.iloc[3, data.columns.get_indexer(["y", "w"])] = np.nan, 0.0
    assert poisson(data, exposure="w").nobs == 799
    with pytest.raises(ValueError, match="population as exposure="):
        poisson(data, offset=1000 * data["size"])


def test_separation_is_called_by_its_name():
    data = make_counts().assign(ban=lambda d: 1 * ((d.index.codes[0] < 9) & (d.index.codes[1] > 9)))
    with pytest.raises(ValueError, match="separation"):
        poisson(data.eval("y = y * (1 - ban)"), "y ~ ban")


def test_fixest_does_not_count_effects_that_are_nested_in_the_clusters():
    index = pd.MultiIndex.from_product([range(9), range(9), range(4)], names=["o", "m", "year"])
    data = index.to_frame(index=False).eval("pair = 9 * o + m")
    data[["y", "x"]] = np.random.default_rng(0).normal(size=(len(data), 2))
    flows = {"index": ["o", "m"], "ordered": False, "repeated": True, "absorb": ["year", "pair"]}
    first, second = (
        twf.twoway("y ~ x", data, smoother="average", **layout).fit(
            clusters="pair", df_correction="fixest"
        )
        for layout in (flows, {"index": ["pair", "year"]})
    )
    assert first.bse["x"] == pytest.approx(second.bse["x"], rel=0.04)


def test_two_groups_by_two_periods_are_refused():
    rows = block(2, 2, 1, 1).iloc[np.arange(400) // 100].assign(y=np.sin(np.arange(400)))
    with pytest.raises(ValueError, match="4 cells are too few"):
        twf.twoway("y ~ law", rows, repeated=True, smoother="average").fit("robust")


@pytest.mark.parametrize(
    "labels",
    [
        [f"2015W{week}" for week in range(44, 53)] + [f"2016W0{week}" for week in range(1, 6)],
        [*range(1904, 1913), *range(2001, 2006)],
        [int(f"{2019 + k // 12}{k % 12 + 1}") for k in range(14)],
    ],
)
def test_gaps_that_no_entity_fills_are_pointed_out(labels):
    data = relabelled(block(), labels).assign(x=np.sin(np.arange(840) ** 2))
    assert not plain("y ~ x", data).notes
    with pytest.warns(PanelStructureWarning, match="absent from the whole panel"):
        fit(data, "y ~ x")
    with pytest.warns(DroppedDataWarning, match="absent from the whole panel"):
        plain("y ~ lag(x)", data)


def test_an_alphabetical_order_yields_to_labels_that_are_dates():
    labels = [f"{2019 + k // 12}m{k % 12 + 1}" for k in range(14)]
    encoded = relabelled(block(), pd.CategoricalIndex(labels, sorted(labels), ordered=True))
    with pytest.warns(PanelStructureWarning, match="alphabetical"):
        found = fit(encoded, "y ~ 1").event_study()
    pd.testing.assert_frame_equal(found, fit(block(), "y ~ 1").event_study())


WEEKS = pd.date_range("2012-01-08", periods=417, freq="W")
HOURS = pd.date_range("2020-03-24", periods=240, freq="h", tz="Europe/Berlin")


@pytest.mark.parametrize(
    ("labels", "season", "cycle"),
    [
        (WEEKS, WEEKS.isocalendar()["week"].to_numpy(int).clip(max=52), True),
        (WEEKS.strftime("%G-W%V"), WEEKS.isocalendar()["week"].to_numpy(int).clip(max=52), True),
        (pd.date_range("2010-01-01", periods=96, freq="SMS"), np.arange(96) % 24, True),
        (WEEKS[np.cumsum([4, 5, 4] * 20)], np.arange(60) % 12, True),
        (2010 + np.arange(60) / 12, np.arange(60) % 12, True),
        (HOURS, HOURS.hour.to_numpy(), 24),
    ],
)
def test_seasons_follow_the_labels(labels, season, cycle):
    rng = np.random.default_rng(0)
    pattern = rng.normal(size=(8, 53))[:, season]
    data = as_panel(y=pattern, x=pattern + rng.normal(size=pattern.shape))
    found = plain("y ~ x", relabelled(data, labels), seasons=cycle)
    assert found.params["x"] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("term", ["I(big & (x2 > 0))", "I(~big)", "np.where(big, 1, 0)"])
@pytest.mark.parametrize("dtype", ["boolean", object])
def test_a_missing_flag_drops_its_row_and_logic_works(term, dtype):
    data = make_panel().assign(big=lambda d: (d.w > 2).astype(dtype).mask(d.w > 2.9))
    complete = data.dropna().astype({"big": bool})
    np.testing.assert_allclose(*(plain(f"y ~ {term}", each).params for each in (data, complete)))


def test_text_in_a_formula_does_not_choose_the_rows():
    data = make_panel().replace({"kind": {"a": "landfill"}})
    assert plain("y ~ I((lag(x1) > 0) & (kind == 'landfill'))", data).nobs == 630


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ `x 1`", {}, r"Q\('x 1'\)"),
        ("y ~ x1 + offset(w)", {}, "exposure="),
        ("y ~ x1 + bs(x2, df=3000)", {}, "limits are"),
        ("y ~ x1 + z", {"z": 0.0}, "zero in every row"),
        *(
            ("y ~ z", {"z": [form.format(k % 4) for k in range(660)]}, "stored as text")
            for form in ("−{}", "({})", "{} kg")
        ),
    ],
)
def test_a_refusal_names_the_true_cause(formula, change, message):
    with pytest.raises(ValueError, match=message):
        plain(formula, make_panel().assign(**change))


def test_a_refusal_names_the_label_at_fault():
    with pytest.raises(ValueError, match=r"'13\*' is unlike"):
        fit(relabelled(block(), [*map(str, range(13)), "13*"]), "y ~ 1")
    with pytest.raises(ValueError, match="== 'Yes'"):
        fit(block().assign(law=lambda d: np.where(d.law, "Yes", "No")), "y ~ 1")
    text = (
        make_panel().rename(index=lambda firm: "NA" if firm == 3 else f"C{firm}", level=0).to_csv()
    )
    with pytest.raises(ValueError, match="keep_default_na"):
        plain("y ~ x1", pd.read_csv(io.StringIO(text)), index=["firm", "year"])


def test_what_was_read_otherwise_than_meant_is_warned_of():
    data = make_panel()
    with pytest.warns(PanelStructureWarning, match="only EntityEffects"):
        plain("y ~ x1 + EntityEffects", data)
    twins = data.rename(index=lambda firm: "FIRM 1" if firm == 0 else f"Firm {firm}", level=0)
    with pytest.warns(PanelStructureWarning, match="'FIRM 1'"):
        results = plain("y ~ x1", twins)
    with pytest.warns(PanelStructureWarning, match="same type"):
        assert results.predict(data).isna().all()


def test_a_dose_that_switches_on_is_a_policy():
    data = block().assign(dose=lambda d: d.law * (1 + d.index.codes[0] / 9))
    with pytest.warns(IdentificationWarning, match="treatment_effects"):
        twf.twoway("y ~ dose", data).fit()


def test_one_wild_cell_is_named_and_kept():
    data = make_panel(holes=0.1)
    assert not any("typing error" in note for note in plain("y ~ x1", data).notes)
    data.loc[(4, 1995), "x1"] = -9999
    results = plain("y ~ x1", data)
    assert any("x1 is -9999 in (4, 1995)" in note for note in results.notes)
    assert results.nobs == len(data)


def test_a_row_may_be_a_series_and_a_cluster_may_be_left_out():
    data = make_panel().assign(region=lambda d: d.index.codes[0] % 5)
    results, means = plain("y ~ x1 + x2", data), data[["x1", "x2"]].mean()
    assert results.predict(means, effects=False).item() == pytest.approx(means @ results.params)
    without = plain("y ~ x1 + x2", data[data.region != 2]).params
    np.testing.assert_allclose(results.leave_one_out("region").loc[2], without)
    assert "*** p<0.001" in compare([results], stars=[0.05, 0.01, 0.001]).as_text()


def test_files_are_named_and_unpacked(tmp_path):
    results = plain("y ~ x1", make_panel())
    with pytest.raises(OSError, match=r"fit\.pickle'$"):
        results.save(tmp_path / "absent" / "fit.pickle")
    pd.to_pickle(results, tmp_path / "fit.pkl.gz")
    assert pd.read_pickle(tmp_path / "fit.pkl.gz").params.equals(results.params)
