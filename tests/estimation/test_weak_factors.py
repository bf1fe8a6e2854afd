import numpy as np
import pytest

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.estimation.weak_factors import _angles, _white_spectrum
from statsmodels_twoway.factors.svd import leading_svd
from statsmodels_twoway.simulation import simulate


def test_angles_match_the_closed_form_for_white_noise():
    rng, size, ratio = np.random.default_rng(0), 250, 0.25  # ratio = n / s²
    left, right = (v / np.linalg.norm(v) for v in rng.normal(size=(2, size)))
    strength = (size / ratio) ** 0.5
    spectrum = leading_svd(strength * np.outer(left, right) + rng.normal(size=(size, size)), 1)
    missed, left_cos2, right_cos2 = _angles(spectrum, 1)
    assert left_cos2[0] == right_cos2[0] == pytest.approx(1 - ratio, abs=0.04)
    assert missed[0] == pytest.approx(strength * ratio**2 / (1 - ratio), rel=0.3)


@pytest.mark.parametrize("long", [300, 900])
def test_white_spectrum_is_that_of_noise(long):
    noise = np.random.default_rng(0).normal(size=(300, long))
    expected = np.linalg.svd(noise, compute_uv=False) ** 2 / long
    np.testing.assert_allclose(_white_spectrum(300, long), expected, rtol=0.04, atol=0.02)


def test_angles_need_only_the_top_of_the_spectrum():
    rng = np.random.default_rng(0)
    grid = rng.normal(size=(400, 400)) + 0.12 * np.outer(*rng.normal(size=(2, 400)))
    truncated, whole = leading_svd(grid, 20), leading_svd(grid, 400)
    assert len(truncated.squares) == 20
    np.testing.assert_allclose(_angles(truncated, 1), _angles(whole, 1), rtol=0.05)


def biases(draws, design, **settings):
    """The mean distance from the infeasible estimate, with the correction and without."""
    errors = []
    for seed in range(draws):
        draw = simulate(design, 100, random_state=seed, **settings)
        fit = twf.twoway(draw.formula, draw.data).fit()
        corrected = fit.params["x"] - draw.noise.x @ draw.noise.y / (draw.noise.x @ draw.noise.x)
        errors.append([corrected, corrected - fit.tuning["correction"][0]])
    return np.mean(errors, axis=0)


def test_correction_removes_most_of_the_bias_from_weak_factors():
    corrected, uncorrected = biases(20, "simple", dimension=3)
    assert abs(corrected) < uncorrected / 2


def test_correction_does_not_overshoot_with_holes():
    assert abs(biases(30, "simple", dimension=2, holes="random")[0]) < 0.005
