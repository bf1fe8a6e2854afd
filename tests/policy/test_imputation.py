"""The three steps against their equations, and what the estimate must not depend on."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel
from hypothesis import given, settings
from hypothesis import strategies as st
from policies import KINDS, block, fit, staggered
from scipy import sparse
from scipy.linalg import null_space

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.exceptions import DroppedDataWarning, IdentificationWarning
from statsmodels_twoway.policy.donors import Donors
from statsmodels_twoway.policy.forecast import Information
from statsmodels_twoway.policy.imputation import _noise_information
from statsmodels_twoway.policy.patterns import Patterns
from statsmodels_twoway.policy.time_covariance import Candidates, factor_strengths, variogram
from statsmodels_twoway.tuning import POLICY


@pytest.mark.parametrize("options", KINDS, ids=str)
@settings(max_examples=5)
@given(seed=st.integers(0, 99), holes=st.sampled_from([0, 0.1]), ends=st.sampled_from([3, 99]))
def test_entity_and_period_constants_change_nothing(options, seed, holes, ends):
    data, rng = staggered(holes, seed, ends), np.random.default_rng(seed)
    firm, year = data.index.codes
    moved = data.assign(y=data.y + rng.normal(0, 50, 36)[firm] + rng.normal(0, 50, 24)[year])
    before, after = (fit(frame, "y ~ 1", **options) for frame in (data, moved))
    np.testing.assert_allclose(after.params, before.params, atol=1e-5)
    np.testing.assert_allclose(after.bse, before.bse, rtol=1e-5)
    assert after.df_resid_inference == pytest.approx(before.df_resid_inference, rel=1e-5)


def as_if_factors_were_known(found):
    """Return a fit's imputer without the correction for sampling error in the factors."""
    return found.imputer.under(
        replace(found.imputer.forecast.covariance, count=np.inf), found.grid
    )[0]


@pytest.mark.filterwarnings("ignore:.*has only 6 untreated")
def test_the_mean_paths_are_generalised_least_squares_averaged_over_selection():
    data = block(9, 8, 3, 5, slope=0.8).drop([(0, 2), (5, 1), (6, 7)])
    found = fit(data, "y ~ 1")._findings.parts
    imputer, seen = as_if_factors_were_known(found), found.cells.untreated.ravel()
    assert not imputer.neighbours
    covariance = imputer.forecast.covariance
    assert covariance.factors.size
    # One covariance for all cells, in which a huge variance stands for a free effect.
    free = 1e7 * (np.kron(np.eye(9), np.ones((8, 8))) + np.kron(np.ones((9, 9)), np.eye(8)))
    own = np.kron(np.diag(1 / imputer.weights), covariance.matrix)
    shared = np.kron(
        np.outer(imputer.groups, imputer.groups), covariance.factors @ covariance.factors.T
    )
    y, forecasts, scores = data.y.unstack().to_numpy().ravel(), [], []
    for kappa in POLICY.selections:
        joint = free + own + kappa * shared
        solved = np.linalg.solve(joint[seen][:, seen], y[seen])
        forecasts.append(joint[:, seen] @ solved)
        prior = 1 if kappa else len(POLICY.selections) - 1
        scores.append(
            np.log(prior) - (y[seen] @ solved + np.linalg.slogdet(joint[seen][:, seen])[1]) / 2
        )
    expected = y - np.average(forecasts, axis=0, weights=np.exp(scores - np.max(scores)))
    treated = found.cells.treated
    gaps = imputer.gaps(data.y.unstack().fillna(0).to_numpy())
    np.testing.assert_allclose(gaps[treated], expected[treated.ravel()], atol=1e-4)


def test_a_factors_sampling_error_has_the_size_that_is_assumed():
    rng, candidates = np.random.default_rng(0), Candidates.on(np.arange(21), np.ones((21, 1)))
    contrasts = null_space(np.ones((1, 21)))
    factor, others = contrasts[:, 0], contrasts[:, 1:]
    actual, assumed = [], []
    for _ in range(40):
        paths = 4 * np.outer(rng.normal(size=80), factor) + rng.normal(size=(80, 21))
        covariance = candidates.fit(np.cov(paths.T), 79)
        actual.append(np.mean((covariance.factors[:, -1] @ others) ** 2))
        assumed.append(covariance.factor_errors[-1])
    assert np.mean(assumed) == pytest.approx(np.mean(actual), rel=0.15)


def test_the_information_from_noise_is_that_of_a_regression_on_noise():
    imputer = fit(staggered(0.1), "y ~ 1")._findings.parts.imputer
    forecast, groups, weights = imputer.forecast, imputer.groups, imputer.weights
    noise, held = forecast.covariance.noise, Information(forecast, weights, groups)
    each = np.array([forecast.scores(np.tile(row, (len(groups), 1))) for row in np.eye(len(noise))])
    information = np.einsum(
        "ig,sit->gst", np.eye(groups.max() + 1)[groups] * weights[:, None], each
    )
    sizes = np.bincount(groups, weights)
    inverse = held.solve(np.eye(len(noise)) - 1 / len(noise))
    np.testing.assert_allclose(inverse, np.linalg.pinv(information.sum(axis=0), 1e-10), atol=1e-8)
    values, vectors = np.linalg.eigh(noise)
    expected = 0.0
    for column in (vectors * np.sqrt(values.clip(0))).T:  # their outer products add up to Ω
        shifts = np.eye(len(sizes))[1:, :, None] * column
        shifts -= (np.einsum("gts,ags->at", information, shifts) @ inverse)[:, None]
        expected += np.einsum("agt,gts,bgs->ab", shifts, information, shifts)
    df = np.einsum("gts,st->g", information, noise)[1:] / sizes[1:]
    expected *= np.sqrt(np.outer(1 - 2 / df, 1 - 2 / df))
    found = _noise_information(held)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_sampling_error_in_the_factors_does_not_attenuate_the_shift():
    corrected, plain = [], []
    law = np.outer(np.arange(100) < 50, np.arange(24) >= 18)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        loadings = rng.normal(size=100) + 2 * law.any(axis=1)
        y = np.outer(loadings, np.linspace(-1, 1, 24)) + rng.normal(size=law.shape)
        found = fit(as_panel(y=y, law=law), "y ~ 1")._findings.parts
        corrected.append(found.imputer.gaps(y)[law].mean())
        plain.append(as_if_factors_were_known(found).gaps(y)[law].mean())
    assert np.mean(plain) > 0.15
    assert abs(np.mean(corrected)) < 0.6 * np.mean(plain)


@pytest.mark.parametrize("options", KINDS[:2], ids=str)
@pytest.mark.filterwarnings("ignore:.*has only 6 untreated")
def test_the_noise_term_is_the_sandwich_of_the_cell_weights(options):
    results = fit(block(9, 8, 3, 5, slope=0.8).drop([(0, 2), (5, 1)]), "y ~ 1", **options)
    averager = results._averager
    imputer, placebos, treated = averager.fit.imputer, averager.placebos, averager.fit.cells.treated
    weights = imputer.cell_weights(treated / treated.sum())
    matrix = imputer.forecast.covariance.matrix
    expected = np.einsum(
        "i,is,st,it", placebos.scales, weights, matrix @ placebos.spread @ matrix, weights
    )
    assert placebos._noise(averager.overall().weights)[0].variances[0] == pytest.approx(expected)


@pytest.mark.parametrize("holes", [0.0, 0.1])
def test_the_cell_weights_reproduce_the_effect(holes):
    data = staggered(holes)
    results = fit(data, "I(y - 2 * x1 + x2) ~ 1")
    found = results._findings.parts
    assert found.imputer.neighbours
    weights = found.imputer.cell_weights(found.cells.treated / found.cells.treated.sum())
    outcome = data.eval("y - 2 * x1 + x2").unstack().fillna(1e3).to_numpy()
    assert (weights * outcome).sum() == pytest.approx(results.params["ATT"], abs=1e-5)


def test_variograms_and_strengths_have_their_textbook_values():
    distances = np.arange(5.0)
    np.testing.assert_allclose(variogram(distances, 1, 0, 0), distances)
    np.testing.assert_allclose(variogram(distances, 0.5, 0, 0), 2 * (1 - 0.5**distances))
    assert variogram(distances, 1, 0.5, 0)[2] == pytest.approx(3)
    np.testing.assert_allclose(factor_strengths(np.array([0.9, 5.0]), 1e-12), [0, 4])
    assert factor_strengths(np.array([2.2]), 0.25) == 0


@pytest.mark.parametrize("slope", [0.0, 0.4])
def test_higher_or_steeper_treated_entities_show_no_effect(slope):
    errors, covered = [], []
    for seed in range(25):
        data = block(120, 9, 40, 5, seed, slope)
        found = fit(data.assign(y=data.y + 3 * (data.index.codes[0] < 40)), "y ~ 1")
        errors.append(found.params["ATT"] - 2)
        covered.append(abs(errors[-1]) < 2 * found.bse["ATT"])
    assert abs(np.mean(errors)) < 0.1 + slope / 2  # plain DID is off by 4.5 times the slope
    assert np.mean(covered) > 0.8


def test_few_treated_states_of_many_counties_are_covered():
    ratios = []
    for seed in range(20):
        shocks = np.random.default_rng(seed + 50).normal(size=(20, 10)).cumsum(axis=1)
        data = block(200, 10, 20, 6, seed)
        data = data.assign(
            y=data.y + shocks.repeat(10, axis=0).ravel(), state=data.index.codes[0] // 10
        )
        found = twf.treatment_effects("y ~ 1", data, treatment="law").fit(clusters="state")
        ratios.append((found.params["ATT"] - 2) / found.bse["ATT"])
    assert found.cov_type == "placebo"
    assert 0.55 < np.std(ratios) < 1.5


@pytest.mark.parametrize("options", KINDS, ids=str)
@pytest.mark.filterwarnings("ignore:The panel is disconnected")
def test_cells_that_nothing_links_are_dropped_and_counted(options):
    data = block(40, 20, 20, 10, noise=0.1)
    firm, year = data.index.codes
    data = data.assign(y=data.y + 10 * (year >= 10))
    apart = data[(firm < 20) | (year >= 10)]
    with pytest.raises(ValueError, match="links"):
        fit(apart, "y ~ 1", **options)
    early = ((firm < 4) & (year >= 7) & (year < 10))[(firm < 20) | (year >= 10)]
    with pytest.warns(DroppedDataWarning, match="200 treated cells"):
        found = fit(apart.assign(law=apart.law + early, y=apart.y + 2 * early), "y ~ 1", **options)
    assert found.params["ATT"] == pytest.approx(2, abs=0.4)


def test_a_drift_before_adoption_is_warned_of_and_rounding_error_is_not():
    data = block()
    firm, year = data.index.codes
    with pytest.warns(IdentificationWarning, match="pre-trend test rejects"):
        found = fit(data.assign(y=data.y + 2 * ((firm < 12) & (year > 4))), "y ~ 1")
    assert f"p = {found.pretrend_test().pvalue:.4f}" in str(found.summary())
    for options in KINDS:
        exact = fit(block(noise=0), "y ~ 1", **options)
        assert exact.params["ATT"] == pytest.approx(2)
        assert exact.pretrend_test().pvalue > 0.5


def growing():
    data = block(40, 20, 8, 12, noise=0.02)
    return data.assign(y=data.y + data.law * (data.index.codes[1] - 13))


@pytest.mark.parametrize("way", ["missing", "subset", "weight"])
def test_adoption_is_dated_before_rows_are_dropped(way):
    data = growing()
    gone = data.index.codes[1] == 12
    options = {"subset": {"subset": ~gone}, "weight": {"weights": 1.0 - gone}}.get(way, {})
    found = fit(data.assign(y=data.y.mask(gone & (way == "missing"))), "y ~ 1", **options)
    table = found.event_study(0)
    np.testing.assert_allclose(table.estimate, table.index + 1, atol=0.1)
    assert found.aggregate("cohort").index.tolist() == [12]


def test_spells_of_unknown_start_are_left_out_of_event_time():
    data = growing()
    firm, year = data.index.codes
    old = (firm >= 36) & (year < 5)
    data = data.assign(law=data.law + old, y=data.y + 30 * old)[
        ~((firm < 2) & (year > 9) & (year < 15))
    ]
    found = fit(data, "y ~ 1", carryover=0)
    with pytest.warns(UserWarning, match="unknown for 6 entities"):
        table = found.event_study(0)
    np.testing.assert_allclose(table.estimate, table.index + 1, atol=0.1)
    assert found.aggregate("cohort").index.tolist() == [12, "unknown"]


def test_event_time_runs_on_when_treatment_switches_off_and_on():
    law = np.outer(np.arange(30) < 5, [0, 0, 0, 0, 1, 1, 0, 1])
    data = as_panel(y=np.random.default_rng(0).normal(size=law.shape), law=law)
    counts = fit(data, "y ~ 1").event_study(0).n_cells
    pd.testing.assert_index_equal(counts.index, pd.Index([0, 1, 3], name="event_time"))


def test_a_bootstraps_copies_count_in_the_covariance():
    rng = np.random.default_rng(0)
    grid, copies = rng.normal(size=(50, 8)), rng.integers(1, 4, 50)
    candidates = Candidates.on(np.arange(8), np.ones((8, 1)))
    donors = Donors.learn(grid, np.ones(grid.shape, bool), np.arange(50), candidates, None, copies)
    expected = np.cov(grid.T, aweights=copies)
    contrasts = null_space(np.ones((1, 8)))
    np.testing.assert_allclose(
        contrasts.T @ (donors.moments() - expected) @ contrasts, 0, atol=1e-9
    )
    assert donors.forecast.covariance.count == copies.sum() - 1


def test_too_many_periods_are_refused():
    law = np.outer(np.arange(6) < 2, np.arange(3001) > 1500)
    data = as_panel(y=np.random.default_rng(0).normal(size=law.shape), law=law)
    with pytest.raises(ValueError, match="may have 3,000 periods, not 3,001"):
        fit(data, "y ~ 1")


@pytest.mark.parametrize("adoption", [8, 36, 40])
def test_the_matrices_of_the_patterns_against_dense_inverses(adoption, monkeypatch):
    rng = np.random.default_rng(0)
    seen = rng.random((60, 40)) > 0.15
    seen[:30, adoption:] = False
    seen[50:] = seen[0]
    root = rng.normal(size=(40, 60))
    dense = np.zeros((60, 40, 40))
    for matrix, row in zip(dense, seen, strict=True):
        matrix[np.ix_(~row, ~row)] = np.linalg.inv(root[~row] @ root[~row].T)
    patterns = Patterns(seen)
    blocks = patterns.inverses(root @ root.T)
    weights = rng.normal(size=(3, 60, 40)) * (rng.random((3, 60, 40)) < 0.2)
    expected = np.einsum("jit,its->jis", weights, dense)
    np.testing.assert_allclose(blocks.times(weights[0]), expected[0], atol=1e-12)
    monkeypatch.setattr("statsmodels_twoway.policy.patterns._ENTRIES_AT_ONCE", 200)
    parts = list(patterns.in_parts(sparse.csr_array(weights.reshape(3, -1))))
    found = sum(blocks.left_product(part).toarray() for part in parts)
    assert len(parts) > 1
    np.testing.assert_allclose(found, expected.reshape(3, -1), atol=1e-12)
