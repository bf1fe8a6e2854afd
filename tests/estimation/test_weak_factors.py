import numpy as np
import pytest

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.estimation.weak_factors import _angles
from statsmodels_twoway.factors.svd import leading_svd
from statsmodels_twoway.simulation import simulate


def test_angles_match_the_closed_form_for_white_noise():
    rng, size, ratio = np.random.default_rng(0), 250, 0.25  # ratio = n / s²
    left, right = (v / np.linalg.norm(v) for v in rng.normal(size=(2, size)))
    strength = (size / ratio) ** 0.5
    spectrum = leading_svd(strength * np.outer(left, right) + rng.normal(size=(size, size)), 1)
    missed, left_cos2, right_cos2 = _angles(spectrum, 1, 1.0)
    assert left_cos2[0] == right_cos2[0] == pytest.approx(1 - ratio, abs=0.04)
    assert missed[0] == pytest.approx(strength * ratio**2 / (1 - ratio), rel=0.3)


def test_correction_removes_most_of_the_bias_from_weak_factors():
    errors = []
    for seed in range(20):
        draw = simulate("simple", 100, dimension=3, random_state=seed)
        fit = twf.twoway(draw.formula, draw.data).fit()
        infeasible = draw.noise.x @ draw.noise.y / (draw.noise.x @ draw.noise.x)
        corrected = fit.params["x"] - infeasible
        errors.append([corrected, corrected - fit.tuning["correction"][0]])
    corrected, uncorrected = np.mean(errors, axis=0)
    assert abs(corrected) < uncorrected / 2
