import numpy as np
import pytest
from helpers import (
    FORMULA,
    assert_same_fit,
    grids,
    make_panel,
    naive_factor_model,
    net,
    two_way_demean,
)

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import EigenfunctionProxy, MomentProxy, ObservedProxy
from statsmodels_twoway.proxies import PanelArrays, Proxies
from statsmodels_twoway.proxies.direct import pseudo_distance
from statsmodels_twoway.simulation import simulate


def test_pseudo_distance_equals_its_definition():
    grid = np.random.default_rng(0).normal(size=(9, 6))
    expected = [
        [
            max(abs(grid[k] @ (grid[i] - grid[j])) for k in range(9) if k not in (i, j)) / 6
            for j in range(9)
        ]
        for i in range(9)
    ]
    np.testing.assert_allclose(pseudo_distance(grid), expected, atol=1e-12)


def test_moments_are_the_means(data):
    proxies = MomentProxy(standardize=False).fit(PanelArrays.of(grids(data)))
    np.testing.assert_allclose(
        proxies.entity.values, data.groupby("firm")[["y", "x1", "x2"]].mean()
    )
    np.testing.assert_allclose(proxies.time.values, data.groupby("year")[["y", "x1", "x2"]].mean())


def test_eigenfunctions_are_singular_vectors_of_the_first_step(data):
    values = grids(data)
    proxies = EigenfunctionProxy(3, n_proxies=2).fit(PanelArrays.of(values))
    left, _, right = np.linalg.svd(two_way_demean(net(values, naive_factor_model(values, 3))))
    np.testing.assert_allclose(np.abs(proxies.entity.values), np.abs(left[:, :2]), atol=1e-8)
    np.testing.assert_allclose(np.abs(proxies.time.values), np.abs(right[:2].T), atol=1e-8)


def test_joint_source_adds_each_regressors_proxies(data):
    fit = twf.twoway(FORMULA, data, proxy=EigenfunctionProxy(2, 1, source="joint")).fit()
    assert list(fit.entity_proxies) == ["factor 1", "x1 factor 1", "x2 factor 1"]


@pytest.mark.parametrize("rule", ["onatski", "ahn-horenstein", "bai-ng"])
def test_a_rule_reports_its_choice(rule):
    draw = simulate("factor", 60)
    fit = twf.twoway(draw.formula, draw.data, proxy=EigenfunctionProxy(rule)).fit()
    assert fit.tuning["factors"] == 2


def test_observed_proxies_in_every_form_agree(data):
    alpha, gamma = data.groupby("firm")["alpha"].first(), data.groupby("year")["gamma"].first()
    forms = [
        ("alpha", "gamma"),
        (["alpha"], ["gamma"]),
        (alpha[::-1], gamma.to_frame()[::-1]),
        (alpha.to_numpy(), gamma.tolist()),
        (data["alpha"], data[["gamma"]]),
    ]
    fits = [twf.twoway(FORMULA, data, proxy=ObservedProxy(*form)).fit() for form in forms]
    np.testing.assert_allclose(fits[0].params, [2, -1], atol=0.08)
    for fit in fits[1:]:
        assert_same_fit(fit, fits[0])


@pytest.mark.parametrize(
    ("entity", "message"), [("x1", "varies within"), (np.ones(7), "7 rows"), ("alpah", "'alpha'")]
)
def test_bad_observed_proxies_are_refused(data, entity, message):
    with pytest.raises(ValueError, match=message):
        twf.twoway(FORMULA, data, proxy=ObservedProxy(entity, "gamma"))


class Means:
    def fit(self, data, params):
        return Proxies(data.values.mean(axis=2).T, data.values.mean(axis=1).T)


@pytest.mark.parametrize("split", [None, "smoother", "standard"])
def test_a_users_proxy_works_like_the_built_in_one(data, split):
    fits = [
        twf.twoway(FORMULA, data, proxy=proxy, smoother="kernel", split=split).fit()
        for proxy in (Means(), "moments")
    ]
    assert_same_fit(*fits)


def test_a_proxy_of_the_wrong_size_is_refused(data):
    class Short:
        def fit(self, data, params):
            return Proxies(np.arange(3), np.arange(3))

    with pytest.raises(ValueError, match="3 entities"):
        twf.twoway(FORMULA, data, proxy=Short()).fit()


def test_pseudo_distance_refuses_a_huge_panel():
    with pytest.raises(ValueError, match=r"at most 1,500.*eigenfunction"):
        twf.twoway(FORMULA, make_panel(1501, 15), proxy="pseudo-distance").fit()
