"""Short panels whose regressors respond to the past."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import as_panel
from scipy.linalg import null_space

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import compare, load_results
from statsmodels_twoway.exceptions import IdentificationWarning

FORMULA = "y ~ lag(y) + x"


def with_feedback(seed=0, n=400, t=10, factor=1.0, memory=0.0):
    """Y = 0.5 lag(Y) + X + g + ε, where X responds to the last error."""
    rng = np.random.default_rng(seed)
    g = rng.normal(size=(n, 1)) + factor * np.outer(rng.normal(size=n), rng.normal(size=t + 20))
    errors, x = rng.normal(size=(2, n, t + 20))
    errors[:, 1:] += memory * errors[:, :-1]
    y = g + errors
    for now in range(1, t + 20):
        x[:, now] += 0.5 * (x[:, now - 1] + errors[:, now - 1] + g[:, now])
        y[:, now] += 0.5 * y[:, now - 1] + x[:, now]
    group = np.arange(n)[:, None] // 8 + np.zeros(t)
    return as_panel(y=y[:, 20:], x=x[:, 20:], group=group, w=1 + group % 3)


def plain_moments(beta, y, x, start, rank):
    """The moments of docs/dynamic.md on a balanced panel; H is built at `start`."""
    (n, t), contrasts = y.shape, null_space(np.ones((1, y.shape[1])))

    def learn(u):
        cov, noise = u.T @ u / n, np.zeros(t)
        for _ in range(200):
            vectors = np.linalg.eigh(contrasts.T @ (cov - np.diag(noise)) @ contrasts)[1][:, ::-1]
            f = np.column_stack([np.full(t, t**-0.5), contrasts @ vectors[:, :rank]])
            m = np.eye(t) - f @ f.T
            pull = 0.01 * np.mean(np.diag(m) ** 2) * (np.eye(t) - 1 / t)
            noise = np.linalg.solve(m**2 + pull, np.diag(m @ cov @ m))
        a = np.zeros((t, t))
        for now in range(t - 1 - rank):
            a[now, now:] = np.eye(t - now)[0] - f[now:] @ np.linalg.pinv(f[now:])[:, 0]
        return f, m, noise, a

    u = y - np.tensordot(start, x, 1)
    f, _, noise, a = learn(u)
    h = np.zeros(x.shape)
    for now in range(t - 1 - rank):
        past = x[..., : now + 1]
        if now >= rank + 3:
            past = np.concatenate([past[..., -2:], past[..., :-2] @ f[: now - 1]], axis=2)
        z = np.hstack(past)
        z = z @ null_space((u @ f[:, 1:]).T @ z) if rank else z
        projection = z @ np.linalg.pinv(z)
        np.fill_diagonal(projection, 0)
        fragility = np.trace(np.linalg.inv(f[now:].T @ f[now:])) / t
        h[..., now] = x @ a[now] @ projection / (a[now] ** 2 @ noise + noise.mean() * fragility / 5)
    u = y - np.tensordot(beta, x, 1)
    _, m, noise, a = learn(u)
    lags = 0.6 ** np.abs(np.subtract.outer(range(t), range(t))) - np.eye(t)
    memory = [np.vdot(lags, m @ (np.outer(row, row) - np.diag(noise)) @ m) for row in u]
    return np.column_stack([np.einsum("kit,it->ik", h, u @ a.T), memory])


@pytest.mark.parametrize("rank", [0, 1])
def test_it_equals_a_plain_rewrite_with_a_jackknife_for_its_errors(rank):
    data = with_feedback(n=300, t=8, factor=rank)
    fit = twf.dynamic_panel(FORMULA, data, n_factors=rank).fit()
    y, x = (data[name].unstack().to_numpy() for name in "yx")
    y, x = y[:, 1:] - y[:, 1:].mean(axis=0), np.array([y[:, :-1], x[:, 1:]])
    x = x - x.mean(axis=1, keepdims=True)
    beta = fit.params.to_numpy()

    def mean(at, kept=slice(None)):
        own = y[kept] - y[kept].mean(axis=0), x[:, kept] - x[:, kept].mean(axis=1, keepdims=True)
        return plain_moments(at, *own, beta, rank).mean(axis=0)

    slopes = np.transpose([(mean(beta + h) - mean(beta - h)) / 2e-4 for h in 1e-4 * np.eye(2)])
    left_out = [mean(beta, np.arange(300) % 60 != group) for group in range(60)]
    weights = np.linalg.inv(np.cov(np.transpose(left_out), ddof=0) * 59)
    cov = np.linalg.inv(slopes.T @ weights @ slopes)
    step = cov @ slopes.T @ weights @ mean(beta)
    assert (np.abs(step) < 0.3 * fit.bse).all()
    np.testing.assert_allclose(np.sqrt(np.diag(cov)), fit.bse, rtol=0.3)


@pytest.mark.parametrize("holes", [0.0, 0.1])
def test_feedback_and_a_factor_leave_no_bias(holes):
    frames = [with_feedback(seed).sample(frac=1 - holes, random_state=0) for seed in range(15)]
    fits = [twf.dynamic_panel(FORMULA, data).fit() for data in frames]
    errors = np.array([fit.params - [0.5, 1] for fit in fits])
    assert (np.abs(errors.mean(axis=0)) < 0.025).all()
    assert 0.5 < np.std(errors / [fit.bse for fit in fits]) < 1.3
    assert np.median([fit.n_factors for fit in fits]) == 1


@pytest.fixture(scope="module")
def data():
    return with_feedback().sample(frac=0.95, random_state=1)


@pytest.fixture(scope="module")
def fit(data):
    return twf.dynamic_panel(FORMULA, data).fit()


def test_a_change_on_the_left_takes_one_from_the_lag(data, fit):
    changes = twf.dynamic_panel("diff(y) ~ lag(y) + x", data).fit()
    np.testing.assert_allclose(changes.params + np.array([1, 0]), fit.params, rtol=1e-7)
    np.testing.assert_allclose(changes.cov, fit.cov, rtol=1e-6)
    pd.testing.assert_frame_equal(changes.long_run(), fit.long_run(), rtol=1e-5)


def test_labels_units_origins_and_coding_play_no_part(data, fit):
    other = (
        data.rename(lambda i: f"f{i * 37 % 401}", level=0).eval("x = 1e4 * x + 5e5").sort_index()
    )
    found = twf.dynamic_panel("y ~ I(lag(y) + x / 1e4) + x", other).fit()
    back = np.array([[1, 0], [1, 1e4]])
    np.testing.assert_allclose(back @ found.params, fit.params, rtol=1e-6)
    np.testing.assert_allclose(back @ found.cov.to_numpy() @ back.T, fit.cov, rtol=1e-5)


def test_the_long_run_sums_the_lags():
    data = with_feedback()
    fit = twf.dynamic_panel("y ~ lag(y, [1, 2]) + x + lag(x)", data).fit()
    expected = fit.delta_method(lambda b: b.iloc[2:].sum() / (1 - b.iloc[:2].sum()))
    row = fit.long_run().loc["x"]
    np.testing.assert_allclose(
        row[["estimate", "std_error"]], [*expected.effect, *expected.sd], 1e-2
    )


def test_exogenous_regressors_buy_precision():
    data = with_feedback()
    data["z"] = np.random.default_rng(1).normal(size=len(data))
    errors = [
        twf.dynamic_panel(f"{FORMULA} + z", data, exogenous=e, n_factors=1).fit().bse
        for e in ([], "z")
    ]
    assert errors[1]["z"] < 0.9 * errors[0]["z"]


def test_weights_are_copies_and_clusters_add_their_scores(data, fit):
    twice = pd.concat([data, data.rename(lambda i: i + 1000, level=0)])
    model = twf.dynamic_panel(FORMULA, twice, n_factors=1)
    pairs = twice.index.get_level_values(0) % 1000
    ratio = model.fit(clusters=pairs.to_numpy()).bse / model.fit().bse
    np.testing.assert_allclose(ratio, 2**0.5, rtol=0.01)
    heavy = data.assign(w=np.where(data["group"] < 25, 1, 1e-9))
    weighted = twf.dynamic_panel(FORMULA, heavy, weights="w", n_factors=1).fit()
    part = twf.dynamic_panel(FORMULA, data.query("group < 25"), n_factors=1).fit()
    np.testing.assert_allclose(weighted.params, part.params, rtol=1e-4)


def test_serial_correlation_is_found_and_a_lag_mends_it():
    data = with_feedback(n=1000, t=12, factor=0, memory=0.25)
    with pytest.warns(IdentificationWarning, match="Add a lag"):
        twf.dynamic_panel(FORMULA, data, n_factors=0).fit()
    longer = twf.dynamic_panel(
        "y ~ lag(y, [1, 2, 3]) + x + lag(x, [1, 2])", data, n_factors=0
    ).fit()
    assert longer.serial_correlation_test().pvalue > 0.01
    assert abs(longer.params["x"] - 1) < 2 * longer.bse["x"]


def test_it_is_saved_and_compared(fit):
    fit.save(file := io.BytesIO(), remove_data=True)
    loaded = load_results(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(fit.summary())
    assert loaded.j_stat.pvalue == fit.j_stat.pvalue
    pd.testing.assert_frame_equal(loaded.long_run(), fit.long_run())
    assert "Dynamic GMM" in str(compare([fit, loaded]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda d: twf.dynamic_panel(FORMULA, d.query("group < 2")), "entities"),
        (lambda d: twf.dynamic_panel(FORMULA, d, exogenous=["lag(y)"]), "responds"),
        (lambda d: twf.dynamic_panel(FORMULA, d, exogenous=["z"]), "the terms are"),
        (lambda d: twf.dynamic_panel(FORMULA, d, n_factors=4).fit(), "at most"),
        (lambda d: twf.dynamic_panel(FORMULA, d).fit(cluster_time=True), "by entity"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_cause(data, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(data)


def test_an_irrelevant_instrument_is_refused_or_shows_in_the_interval():
    refused = 0
    for seed in range(10):
        data = with_feedback(seed)
        data[["d", "z"]] = np.random.default_rng([seed, 1]).normal(size=(len(data), 2))
        try:
            fit = twf.dynamic_panel(f"{FORMULA} + [d ~ z]", data, n_factors=1).fit()
            assert fit.bse["d"] > 5 * fit.bse["x"]
        except ValueError as error:
            refused += "not identified" in str(error)
    assert refused >= 5
