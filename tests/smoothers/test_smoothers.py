import numpy as np
import pytest
from helpers import grids, make_panel, naive_weights
from scipy.optimize import approx_fprime

from statsmodels_twoway import smoothers
from statsmodels_twoway.models.presets import SMOOTHERS
from statsmodels_twoway.proxies import PanelArrays, Proxies
from statsmodels_twoway.smoothers import kernel as multi_index


def matrices(smoother, entity, time, values):
    operators = smoother.fit(Proxies(entity, time), PanelArrays.of(values))
    return [
        op.apply(np.eye(size)) for op, size in zip(operators, values.shape[1:], strict=True)
    ], operators


@pytest.fixture
def inputs(data):
    rng = np.random.default_rng(0)
    alpha, gamma = grids(data, ["alpha", "gamma"])
    entity = np.column_stack([alpha[:, 0], rng.normal(size=30)])
    return entity, np.column_stack([gamma[0], rng.normal(size=22)]), grids(data)


@pytest.mark.parametrize("name", SMOOTHERS)
def test_rows_sum_to_one_and_trace_is_true(name, inputs):
    for matrix, operator in zip(*matrices(SMOOTHERS[name](), *inputs), strict=True):
        np.testing.assert_allclose(matrix.sum(axis=1), 1)
        assert operator.trace == pytest.approx(np.trace(matrix))


@pytest.mark.parametrize("name", [name for name in SMOOTHERS if name != "pairs"])
def test_constant_proxies_give_plain_averaging(name, inputs):
    entity = matrices(SMOOTHERS[name](), np.ones(30), np.ones(22), inputs[2])[0][0]
    np.testing.assert_allclose(entity, 1 / 30)


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_kernel_weights_with_a_bandwidth_for_each_side(kernel, inputs):
    found = matrices(smoothers.KernelSmoother((0.7, 1.2), kernel), *inputs)[0]
    for matrix, points, bandwidth in zip(found, inputs, (0.7, 1.2), strict=False):
        np.testing.assert_allclose(matrix, naive_weights(points, bandwidth, kernel), atol=1e-12)


def test_cross_validation_minimises_the_leave_one_out_error(inputs):
    entity, time, values = inputs
    chosen = matrices(smoothers.KernelSmoother("cv"), entity[:, 0], time, values)[1][0]
    centred = values - values.mean(1, keepdims=True)
    centred -= centred.mean(2, keepdims=True)
    targets = np.hstack([grid / np.linalg.norm(grid) for grid in centred])

    def loss(bandwidth):
        others = naive_weights(entity[:, 0], bandwidth) * (1 - np.eye(30))
        return ((targets - others @ targets / others.sum(1, keepdims=True)) ** 2).sum()

    best = chosen.tuning["bandwidth"]
    assert loss(best) < min(loss(best * 1.3), loss(best / 1.3))


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_binned_backfitting_is_near_the_exact_one(kernel, inputs, tune):
    smoother = smoothers.AdditiveSmoother(0.8, kernel, sweeps=2)
    exact = matrices(smoother, *inputs)[0][0]
    tune(exact_kernel_limit=10)
    (binned, _), (operator, _) = matrices(smoother, *inputs)
    np.testing.assert_allclose(binned, exact, atol=0.01)
    assert operator.trace == pytest.approx(np.trace(binned))


@pytest.mark.parametrize(
    ("start", "smoother"),
    [
        ("multi-index", smoothers.MultiIndexSmoother(0.8)),
        (smoothers.KernelSmoother(2.0), smoothers.KernelSmoother(2.0)),
    ],
)
def test_additive_can_start_from_other_weights(inputs, start, smoother):
    started, plain, first = (
        np.eye(30) - matrices(part, *inputs)[0][0]
        for part in (
            smoothers.AdditiveSmoother(0.8, start=start),
            smoothers.AdditiveSmoother(0.8),
            smoother,
        )
    )
    np.testing.assert_allclose(started, plain @ first, atol=1e-10)


def test_multi_index_gradient_is_right(inputs):
    arguments, start = (inputs[0], inputs[2][0]), np.array([0.5, -0.2, 0.1, 0.9])
    numeric = approx_fprime(start, lambda flat: multi_index.leave_one_out_loss(flat, *arguments)[0])
    np.testing.assert_allclose(
        multi_index.leave_one_out_loss(start, *arguments)[1], numeric, rtol=1e-3
    )


def test_multi_index_finds_the_index():
    rng = np.random.default_rng(0)
    points, direction = rng.normal(size=(150, 3)), np.array([0.6, -0.8, 0.0])
    targets = np.sin(2 * points @ direction[:, None] + np.arange(5)) + 0.1 * rng.normal(
        size=(150, 5)
    )
    found = multi_index.estimate_indices(points, targets, 1)[0]
    assert abs(found @ direction) / np.linalg.norm(found) > 0.999


def test_series_is_the_projection_on_a_polynomial(inputs):
    a, b = inputs[0].T
    columns = np.column_stack([np.ones(30), a, b, a * a, a * b, b * b])
    found = matrices(smoothers.SeriesSmoother(2), *inputs)[0][0]
    np.testing.assert_allclose(found, columns @ np.linalg.pinv(columns), atol=1e-10)


def test_kmeans_finds_separate_clouds(inputs):
    groups = np.arange(30) % 3
    points = groups + 0.05 * inputs[0][:, 1]
    found = matrices(smoothers.KMeansSmoother((3, 2)), points, *inputs[1:])[0][0]
    np.testing.assert_allclose(found, (groups[:, None] == groups) / 10)


@pytest.mark.parametrize("size", [30, 31])
def test_pairs_are_groups_of_two_or_three_neighbours(size):
    points = np.sort(np.random.default_rng(size).normal(size=size))
    values = grids(make_panel(size, 22))
    groups = matrices(smoothers.PairsSmoother(), points, np.arange(22), values)[1][0].groups
    assert set(np.bincount(groups)) <= {2, 3}
    assert (np.diff(groups) >= 0).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: smoothers.KernelSmoother(-1), "positive"),
        (lambda: smoothers.KernelSmoother((1, 2, 3)), "pair"),
        (lambda: smoothers.KernelSmoother(kernel="gausian"), "Did you mean 'gaussian'"),
        (lambda: smoothers.AdditiveSmoother(sweeps=0), "at least 1"),
        (lambda: smoothers.RidgeSmoother(flexibility=0), "positive"),
    ],
)
def test_bad_tuning_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
