"""The default warns where it may be wrong, and seldom elsewhere."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel, grids
from scipy.signal import lfilter

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import (
    IdentificationWarning,
)
from statsmodels_twoway.simulation import simulate

quiet = pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.IdentificationWarning")


def troubled(kind):
    rng, draw = np.random.default_rng(0), simulate("bump", 100, 50)
    y, x = grids(draw.data, "yx")
    if kind == "lead":
        return as_panel(y=y, x=x + 0.5 * np.roll(grids(draw.noise, "y")[0], 1, axis=1))
    if kind == "lag":
        return as_panel(y=y + lfilter([0, 0.3], [1, -0.5], x), x=x)
    if kind == "equal slopes":
        return simulate("radial", 100, 50, dimension=5, theta=0.5).data
    if kind == "slope where rough":
        return simulate("step", 150, 100).data
    return as_panel(y=y, x=1.0 * (np.arange(50) > rng.integers(10, 80, (100, 1))))


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("lead", "impact effect.*diagnostics"),
        ("lag", "impact effect.*diagnostics"),
        ("equal slopes", "heterogeneity is left.*sensitivity"),
        ("slope where rough", "changes fastest.*sensitivity"),
    ],
)
def test_each_check_warns_and_shows_its_statistic(kind, words):
    with pytest.warns(IdentificationWarning, match=words):
        fit = twf.twoway("y ~ x", troubled(kind)).fit()
    assert fit.diagnostics().checks.loc["x", kind] < 0.003
    assert f"P-value, {kind}: x" in str(fit.diagnostics())


@quiet
def test_sound_fits_seldom_warn():
    draws = (simulate("three-regressors", 40, random_state=seed) for seed in range(40))
    assert sum(bool(twf.twoway(d.formula, d.data).fit().notes) for d in draws) <= 4


def patterns():
    """A panel with a noisy regressor, and others that have no noise floor."""
    rng = np.random.default_rng(0)
    alpha, gamma = rng.uniform(-1, 1, (80, 1)), rng.uniform(-1, 1, 40)
    errors, noise, chance = rng.normal(size=(3, 80, 40))
    return as_panel(
        y=3 * np.exp(-4 * (alpha - gamma) ** 2) + errors,
        x=noise,
        exposed=alpha * gamma + noise,
        share=alpha * gamma,
        dose=(1 + alpha) * (gamma > 0),
        smooth=np.abs(alpha - gamma) + 0.002 * noise,
        rare=1.0 * (chance > 1.6),
        policy=1.0 * ((alpha > 0) & (np.arange(40) > 20)),
    )


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}, {"trend": 1}], ids=str)
@pytest.mark.parametrize("name", ["share", "dose"])
def test_a_regressor_that_is_all_structure_is_named(name, options):
    with pytest.warns(IdentificationWarning, match=f"A few factors explain over 99% of {name},"):
        twf.twoway(f"y ~ x + {name}", patterns(), **options).fit()


def test_so_is_an_instrument():
    with pytest.warns(IdentificationWarning, match="A few factors explain over 99% of share,"):
        twf.twoway("y ~ rare + [exposed ~ share]", patterns()).fit()


@quiet
@pytest.mark.parametrize("holes", ["none", "scattered", "late entry"])
@pytest.mark.parametrize("name", ["share", "dose", "smooth", "policy"])
def test_such_a_regressor_draws_exactly_one_warning_about_its_variation(name, holes):
    data = patterns()
    entity, period = data.index.codes
    kept = {"none": period >= 0, "scattered": (entity * 7 + period * 3) % 19 > 0}
    notes = twf.twoway(f"y ~ {name}", data[kept.get(holes, period >= entity % 40 - 25)]).fit().notes
    assert len(re.findall("A few factors|Almost none|on for good", " ".join(notes))) == 1


def test_rare_events_and_plain_averaging_do_not():
    assert not twf.twoway("y ~ x + rare", patterns()).fit().notes
    assert not twf.twoway("y ~ x + share", patterns(), smoother="average").fit().notes


@quiet
@pytest.mark.parametrize("strength", [0, 0.15])
def test_a_faint_factor_does_not_bias_a_regressor_that_varies_by_region(strength):
    def error(rng):
        factor, region = rng.normal(size=(12, 1)) * rng.normal(size=40), np.arange(120) % 12
        y = strength * factor[region] + rng.normal(size=(120, 40))
        data = as_panel(y=y, x=(factor + rng.normal(size=(12, 40)))[region])
        return twf.twoway("y ~ x", data).fit().tvalues["x"]

    assert sum(abs(error(np.random.default_rng(seed))) > 2 for seed in range(20)) <= 3


def test_a_dose_that_switches_on_is_a_policy_and_warns_if_its_effect_grows():
    rng = np.random.default_rng(0)
    dose = (np.arange(30) >= rng.integers(8, 45, (60, 1))) * rng.uniform(1, 2, (60, 1))
    noise = rng.normal(size=dose.shape)
    steady = twf.twoway("y ~ dose", as_panel(y=dose + noise, dose=dose)).fit()
    assert any("treatment_effects" in note for note in steady.notes)
    with pytest.warns(IdentificationWarning, match="treatment_effects"):
        twf.twoway("y ~ dose", as_panel(y=0.2 * dose.cumsum(axis=1) + noise, dose=dose)).fit()


def test_a_policy_dummy_warns_even_where_fixed_effects_agree():
    entity, period = np.indices((40, 20))
    law = 1.0 * ((entity < 20) & (period >= 10))
    noise = np.random.default_rng(0).normal(size=law.shape)
    index = pd.MultiIndex.from_product([range(40), range(20)])
    data = pd.DataFrame({"y": (law + noise).ravel(), "law": law.ravel()}, index)
    with pytest.warns(IdentificationWarning, match="switches on for good"):
        fit = twf.twoway("y ~ law", data).fit()
    plain = twf.fixed_effects("y ~ law", data).fit()
    assert abs(fit.params - plain.params).item() < fit.bse.item()
