"""Known effects beside g, against generalised least squares with every dummy written out."""

import numpy as np
import pytest

from statsmodels_twoway.linalg.absorbed import AbsorbedEffects
from statsmodels_twoway.moment import residuals as joint
from statsmodels_twoway.moment.parts import Symmetric
from statsmodels_twoway.moment.residuals import TwoWayResidual

SHAPE = 18, 12
ENTITY, PERIOD = np.indices(SHAPE)
TERMS = {
    "region by period": ENTITY // 6 * 12 + PERIOD,
    "entity by era": ENTITY * 2 + PERIOD // 6,
    "scattered": np.random.default_rng(1).integers(7, size=SHAPE),
}


def setting(terms, degree):
    rng = np.random.default_rng(0)
    mask = rng.random(SHAPE) > 0.15
    roots = [
        np.linalg.qr(np.column_stack([np.ones(n), rng.normal(size=(n, 2))]))[0] * [1, 0.99, 0.5]
        for n in SHAPE
    ]
    trends = np.linspace(-1, 1, 12)[:, None] ** np.arange(1, degree + 1)
    known = AbsorbedEffects(
        [np.where(mask, TERMS[term], -1) for term in terms], trends, SHAPE, mask
    )
    return TwoWayResidual(*map(Symmetric, roots)), known, rng.normal(size=(1, *SHAPE))


@pytest.mark.parametrize(
    ("terms", "degree"),
    [([], 2), (["region by period"], 0), (["entity by era"], 0), (list(TERMS), 1)],
)
def test_the_effects_and_the_holes_minimise_the_same_sum(terms, degree, tune):
    tune(fill_tolerance=1e-9)
    tune(ridge_fill_tolerance=1e-8)
    transform, known, values = setting(terms, degree)
    filled, residuals, converged = joint.joint_fill(transform, known.mask, known)(values)

    rest = np.kron(*(np.eye(len(w.root)) - w.root @ w.root.T for w in transform.sides))
    dummies = {t: np.equal.outer(TERMS[t].ravel(), np.unique(TERMS[t])) * 1.0 for t in terms}
    damped = dummies.pop("scattered", np.empty((len(rest), 0))) * known.mask.reshape(-1, 1)
    holes, trends = np.eye(len(rest))[:, ~known.mask.ravel()], np.kron(np.eye(18), known.trends)
    columns = np.hstack([damped, holes, trends, *dummies.values()])
    penalty = np.zeros(columns.shape[1])
    penalty[: damped.shape[1]] = 0.01 * damped.sum(axis=0)
    system = columns.T @ rest @ columns + np.diag(penalty)
    effects = columns @ np.linalg.lstsq(system, columns.T @ rest @ values.ravel(), rcond=1e-11)[0]
    assert converged
    np.testing.assert_allclose(residuals.ravel(), rest @ (values.ravel() - effects), atol=1e-6)
    np.testing.assert_allclose(known.residual(values - filled) * known.mask, 0, atol=1e-6)


def test_terms_are_sorted_by_side_despite_the_holes():
    across, along, others = setting(TERMS, 1)[1].by_side
    assert (across.shape, along.shape, len(others.groups)) == ((18, 3), (12, 3), 1)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(joint, "_MOST_STEPS", 1)
    transform, known, values = setting(["scattered"], 0)
    assert not joint.joint_fill(transform, known.mask, known)(values)[2]
