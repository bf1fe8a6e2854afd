"""Adoptions and exits are dated once, from the treatment column."""

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel

import statsmodels_twoway.formula.api as twf


def repealed():
    period = np.arange(20)
    since = np.where(np.arange(40) < 12, 8 + np.arange(40) % 3, 99)[:, None]
    law = (period >= since) & (period < since + 4)
    return as_panel(y=np.random.default_rng(0).normal(size=law.shape), law=law, e=period - since)


def fit(data, **options):
    return twf.treatment_effects("y ~ 1", data, treatment="law", **options).fit()


def test_a_missing_outcome_does_not_move_the_date_of_an_exit():
    data = repealed()
    data["y"] = data["y"].mask((data["e"] == 4) & (data.index.codes[0] < 5))
    assert fit(data).exit_study(2)["n_cells"].to_dict() == {0: 7, 1: 12}


def test_people_without_weight_do_not_date_their_cell():
    data = repealed().assign(w=1.0)
    both = pd.concat([data, data.assign(w=0.0, law=data["e"] >= -2)])
    found = fit(both, weights="w", repeated=True, heterogeneity="additive")
    assert found.event_study(0)["n_cells"].to_dict() == dict.fromkeys(range(4), 12)


@pytest.mark.filterwarnings("ignore:.*absent from the whole panel")
def test_anticipation_that_sets_nothing_aside_is_refused():
    waves = [0, 1, *range(2, 56, 3)]
    data = repealed().rename(waves.__getitem__, level=1)
    with pytest.raises(ValueError, match="3 steps before adoption"):
        fit(data, anticipation=1)
    assert fit(data, anticipation=3).params["ATT"] != fit(data).params["ATT"]


def test_leads_belong_to_the_dose_that_follows_them():
    data = repealed()
    is_high = data["law"] & (data.index.codes[0] < 4)
    counts = fit(data).event_study(by=is_high, window=(-1, 0))["n_cells"]
    assert counts.tolist() == [8, 8, 4, 4]
