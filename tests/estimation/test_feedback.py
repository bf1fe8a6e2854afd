from dataclasses import dataclass

import numpy as np
import pytest
from helpers import FORMULA, assert_same_fit, grids

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import EigenfunctionProxy, RidgeSmoother
from statsmodels_twoway._arrays import PanelArrays
from statsmodels_twoway.estimation.orthogonal import Method, fit_orthogonal
from statsmodels_twoway.proxies import Proxies
from statsmodels_twoway.simulation import simulate


@dataclass
class ProxiesAt:
    params: np.ndarray

    def fit(self, data, params):
        return EigenfunctionProxy().fit(data, self.params)


def estimate_from(draw, slope):
    data = PanelArrays.of(grids(draw.data, ["y", "x"]))
    return fit_orthogonal(data, Method(ProxiesAt(np.array([slope])), RidgeSmoother())).estimate


@pytest.mark.parametrize("design", ["additive", "main"])
def test_feedback_is_near_the_derivative_that_it_stands_for(design):
    pairs = []
    for seed in range(15):
        draw = simulate(design, 60, random_state=seed)
        low, high = (estimate_from(draw, slope) for slope in (1.97, 2.03))
        pairs.append([low.spent.feedback, (high.params - low.params)[0] / 0.06])
    predicted, measured = np.mean(pairs, axis=0)
    assert predicted == pytest.approx(measured, rel=0.4)


def test_feedback_widens_the_errors_unless_the_factors_are_strong():
    widening = {}
    for design in ("additive", "factor"):
        draw = simulate(design, 100)
        model = twf.twoway(draw.formula, draw.data, bias_correction=False)
        adaptive, plain = (model.fit("robust", df_correction=c) for c in ("adaptive", "trace"))
        widening[design] = adaptive.bse["x"] / plain.bse["x"]
    assert widening["additive"] > 1.1 > 1.05 > widening["factor"] > 1


@pytest.mark.parametrize(
    ("shape", "rho", "refreshes"), [((200, 200), 0.0, 0), ((600, 20), 0.7, 1)], ids=str
)
def test_the_default_refreshes_only_where_that_matters(shape, rho, refreshes):
    draw = simulate("bump", *shape, rho=rho)
    default, *fixed = (twf.twoway("y ~ x", draw.data, refresh=r).fit() for r in (None, 0, 1))
    assert default.tuning["refreshes"] == refreshes
    assert_same_fit(default, fixed[refreshes])
    assert abs(default.params["x"] - fixed[1].params["x"]) < 0.15 * default.bse["x"]


def test_a_subclass_of_the_default_proxy_may_return_less(data):
    class Bare(EigenfunctionProxy):
        def fit(self, data, params):
            found = super().fit(data, params)
            return Proxies(found.entity, found.time, spectrum=found.spectrum)

    fit, default = (twf.twoway(FORMULA, data, proxy=proxy).fit() for proxy in (Bare(), None))
    assert fit.tuning["refreshes"] == 1
    assert (abs(fit.params - default.params) < default.bse).all()
