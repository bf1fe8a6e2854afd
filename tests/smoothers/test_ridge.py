from unittest.mock import patch

import numpy as np
import pytest
from helpers import grids, two_way_demean
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import ObservedProxy, RidgeSmoother
from statsmodels_twoway.moment.basis import basis_of
from statsmodels_twoway.proxies import Coordinates, PanelArrays, Proxies
from statsmodels_twoway.simulation import simulate
from statsmodels_twoway.smoothers import matern
from statsmodels_twoway.smoothers.matern import Landmarks
from statsmodels_twoway.tuning import TUNING


def weights(smoother, entity, time, values):
    proxies = Proxies(entity, time, params=np.zeros(len(values) - 1))
    sides = smoother.fit(proxies, PanelArrays.of(values))
    return [side.apply(np.eye(size)) for side, size in zip(sides, values.shape[1:], strict=True)]


def naive_kernel(points):
    points = (points - points.mean(axis=0)) / points.std(axis=0)
    distances = cdist(points, points)
    scaled = 3**0.5 * distances / (2 * np.median(distances[distances > 0]))
    return (1 + scaled) * np.exp(-scaled)


def naive_ridge(kernel, df):
    ones = np.ones((len(kernel), 1))

    def hat(penalty):
        system = np.block([[kernel + penalty * np.eye(len(kernel)), ones], [ones.T, 0]])
        return np.hstack([kernel, ones]) @ np.linalg.inv(system)[:, :-1]

    return hat(brentq(lambda value: np.trace(hat(value)) - df, 1e-9, 1e3, xtol=1e-16))


def on_eigenvalues(function, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * function(values) @ vectors.T


@pytest.fixture
def inputs(data):
    rng, (alpha, gamma) = np.random.default_rng(0), grids(data, ["alpha", "gamma"])
    entity = np.column_stack([alpha[:, 0], rng.normal(size=30)])
    return entity, np.column_stack([gamma[0], rng.normal(size=22)]), grids(data)


def test_unpruned_weights_solve_the_kernel_ridge_equations(inputs):
    found = weights(RidgeSmoother(df=(19, 8), prune=False), *inputs)[0]
    np.testing.assert_allclose(found, naive_ridge(naive_kernel(inputs[0]), 19), atol=1e-4)


def test_the_kernel_fades_out_at_the_last_direction_kept(inputs):
    kernel = two_way_demean(naive_kernel(inputs[0]))
    faded = on_eigenvalues(lambda values: np.maximum(values - values[-17], 0), kernel)
    found = weights(RidgeSmoother(df=10, prune=False), *inputs)[0]
    np.testing.assert_allclose(found, naive_ridge(faded, 10), atol=1e-4)


def test_equidistant_groups_keep_their_degrees_of_freedom(inputs):
    groups = np.eye(15)[np.arange(30) % 15]
    found = weights(RidgeSmoother(df=6, prune=False), groups, *inputs[1:])[0]
    assert np.trace(found) == pytest.approx(6)


def test_pruning_follows_its_equations(inputs, tune):
    tune(tolerated_skewness=1e9)
    whole = weights(RidgeSmoother(prune=False), *inputs)
    rests = [np.eye(len(side)) - side for side in whole]
    room = [np.trace(rest @ rest) for rest in rests]
    roots = [on_eigenvalues(lambda w: np.sqrt(w * (w > 1e-12)), s - 1 / len(s)) for s in whole]
    edge = sum(np.sqrt(np.trace(side) - 1) for side in whole) ** 2
    sums = [np.zeros((30, 30)), np.zeros((22, 22))]
    mixed = np.tensordot(basis_of(PanelArrays.of(inputs[2])).mix[1:], inputs[2], 1)
    for grid in map(two_way_demean, [inputs[2][0], *mixed]):
        variance = ((rests[0] @ grid @ rests[1]) ** 2).sum() / np.prod(room)
        smooth = roots[0] @ grid @ roots[1]
        for total, root, part in zip(sums, roots, (smooth, smooth.T), strict=True):
            total += root @ (part @ part.T / edge / variance - 0.05 * np.eye(len(part))) @ root
    sums[0] *= (30 / 22) ** 2  # the longer side keeps weaker directions
    for found, total in zip(weights(RidgeSmoother(), *inputs), sums, strict=True):
        kernel = on_eigenvalues(lambda values: np.maximum(values, 0), total)
        expected = 1 / len(kernel) + kernel @ np.linalg.inv(kernel + np.eye(len(kernel)))
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_pruning_spends_little_where_there_is_no_signal():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(100, 2)), rng.normal(size=(100, 2)), rng.normal(size=(2, 100, 100))
    pruned, whole = (np.trace(weights(RidgeSmoother(prune=p), *inputs)[0]) for p in (True, False))
    assert whole == pytest.approx(36)
    assert pruned < 12


def test_pruning_does_not_see_the_size_of_the_coefficients(data):
    first, second = (
        twf.twoway("y ~ x1", frame, proxy=ObservedProxy("alpha", "gamma")).fit()
        for frame in (data, data.assign(y=data.y + 5 * data.x1))
    )
    np.testing.assert_allclose(second.params, first.params + 5)
    np.testing.assert_allclose(second.bse, first.bse)


def test_proxies_without_a_first_step_leave_no_bias_under_additive_effects():
    gaps = []
    for seed in range(15):
        draw = simulate("additive", 60, random_state=seed)
        ridge, plain = (
            twf.twoway("y ~ x", draw.data, proxy="moments", smoother=smoother).fit().params["x"]
            for smoother in ("ridge", "average")
        )
        gaps.append(ridge - plain)
    assert abs(np.mean(gaps)) < 0.006  # a third of a standard error


def test_nystrom_weights_are_near_the_exact_ones(tune):
    points = Coordinates(np.random.default_rng(0).standard_t(5, size=(600, 2)))
    near = matern.ridge_basis(points, 30, 2.0).root
    tune(landmarks_per_df=1e6)
    exact = matern.ridge_basis(points, 30, 2.0).root
    assert 0 < np.linalg.norm(near @ near.T - exact @ exact.T) < 0.02 * 30**0.5


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_landmarks_do_not_depend_on_the_order_of_the_points(seed, count):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(80, 3))
    with patch.dict(vars(TUNING), landmark_candidates=60):
        first, second = (Landmarks.among(p, count, 0, 3).centres(p) for p in (points, points[::-1]))
    assert len(first) >= count
    np.testing.assert_allclose(first, second)


def test_heavy_tails_get_more_landmarks():
    rng = np.random.default_rng(0)
    light, heavy = rng.normal(size=(2000, 3)), rng.standard_t(2, size=(2000, 3))
    few, many = (len(Landmarks.among(p, 40, 0, 3).centres(p)) for p in (light, heavy))
    assert 40 <= few < 100 < many


def test_the_nystrom_form_smooths_along_a_narrow_axis_as_the_exact_one_does(tune):
    points = np.random.default_rng(0).normal(size=(1500, 3)) * [1, 0.7, 0.05]
    geometry, narrow = Coordinates(points, weighted=True), points[:, 2]
    tune(extra_landmarks=0)
    near = matern.ridge_basis(geometry, 20, 2.0).root
    tune(landmarks_per_df=1e6)
    exact = matern.ridge_basis(geometry, 20, 2.0).root
    shares = [np.sum((narrow @ root) ** 2) / (narrow @ narrow) for root in (near, exact)]
    assert shares[0] == pytest.approx(shares[1], rel=0.15)


def test_a_long_side_may_have_a_constant_proxy():
    basis = matern.ridge_basis(Coordinates(np.ones((800, 1))), 10, 2.0)
    np.testing.assert_allclose(basis.root, np.full((800, 1), 800**-0.5))


def test_coinciding_points_share_a_landmark():
    kinds = np.random.default_rng(0).normal(size=(4, 2))
    points = np.repeat(kinds, 9, axis=0)
    found = Landmarks.among(points, 10, 0, 3).centres(points)
    np.testing.assert_allclose(np.sort(found, axis=0), np.sort(kinds, axis=0))
