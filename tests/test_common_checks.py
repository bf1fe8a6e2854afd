"""What must leave the results of every model as they are."""

import inspect
import io
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pytest
from helpers import make_panel

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import (
    EigenfunctionProxy,
    RidgeSmoother,
    TwoWayNonparametricPanel,
    load_results,
)

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_twoway.exceptions.TwoWayWarning")
SEEDS = range(2)


@dataclass(frozen=True)
class Case:
    """A model. `mixed` names the regressors that a recoding may mix, and `others` further terms."""

    model: object = twf.twoway
    options: dict = field(default_factory=dict)
    errors: dict = field(default_factory=dict)
    mixed: tuple = ("x1", "x2", "x3")
    others: str = ""
    outcome: str = "y"
    holes: float = 0.0
    shape: tuple = (40, 24)
    tolerance: float = 1e-6  # in standard errors; larger where an iteration stops early

    def data(self, seed):
        data, rng = make_panel(*self.shape, seed), np.random.default_rng([seed, 1])
        firm, year = np.array(data.index.codes, int)
        since, size = year - self.shape[1] // 2 - firm % 4, len(data)
        data = data.assign(
            x3=data.x1**2 / 4 + rng.normal(size=size),
            law=1.0 * ((firm % 3 == 0) & (since >= 0)),
            late=1.0 * ((firm % 3 == 0) & (since >= 3)),
            region=firm % 9,
            regional=rng.normal(size=(9, self.shape[1]))[firm % 9, year],
            shock=data.alpha * np.sin(year),
            smooth=np.sin(2 * data.alpha + year / 9) + 1e-3 * rng.normal(size=size),
            square=1.0 * ((firm + year) % 3 == 0),
            latin=1.0 * ((firm + year) % 3 == 1),
            count=rng.poisson(np.exp(1 + 0.1 * data.y)),
            z1=data.x2 + rng.normal(size=size),
            z2=data.x2 + rng.normal(size=size),
        )
        data["before"] = data.y.groupby("firm").shift()
        if self.options.get("repeated"):
            data = data.iloc[np.arange(2 * size) // 2]
            data = data.assign(x1=data.x1 + rng.normal(size=2 * size), sex=np.arange(2 * size) % 2)
            data["y"] += rng.normal(size=2 * size)
        return data[rng.random(len(data)) >= self.holes]

    def build(self, data, **options):
        formula = f"{self.outcome} ~ {' + '.join(self.mixed)}{self.others}"
        return self.model(formula, data, **self.options | options)

    def fit(self, data, **options):
        return self.build(data, **options).fit(**self.errors)


POISSON = Case(options={"family": "poisson"}, outcome="count", tolerance=1e-3)
POLICY = Case(twf.treatment_effects, {"treatment": "law"})
CASES = {
    "default": Case(),
    "short": Case(shape=(90, 7)),
    "long": Case(shape=(1200, 20)),
    "holes": Case(holes=0.15, tolerance=1e-3),
    "weights": Case(options={"weights": "w"}, errors={"clusters": "region"}),
    "trend": Case(options={"trend": 1}, mixed=("x1", "x2", "law")),
    "absorb": Case(options={"absorb": ["kind", "region:year"]}, holes=0.1, tolerance=0.01),
    "seasons": Case(options={"seasons": 4}),
    "unordered": Case(options={"ordered": False}),
    "dummies": Case(mixed=("x1", "law", "late", "x2")),
    "dummies with holes": Case(mixed=("x1", "law", "late"), holes=0.1, tolerance=1e-3),
    "regional": Case(mixed=("x1", "regional", "x2"), shape=(90, 24)),
    "share times shock": Case(mixed=("x1", "shock")),
    "smooth": Case(mixed=("x1", "smooth", "x2"), tolerance=1e-4),
    "symmetric": Case(mixed=("square", "latin"), shape=(39, 24), tolerance=1e-4),
    "lagged outcome": Case(others=" + before", shape=(40, 36)),
    "instruments": Case(mixed=("x1", "x3"), others=" + [x2 ~ z1 + z2]"),
    "survey": Case(options={"repeated": True}, mixed=("x1", "x2", "sex")),
    "poisson": POISSON,
    "absorbed poisson": replace(
        POISSON, options={"family": "poisson", "absorb": ["kind", "region:year"]}, tolerance=0.01
    ),
    "poisson with holes": replace(POISSON, holes=0.1, tolerance=0.01),
    "two-way poisson": replace(POISSON, options={"family": "poisson", "smoother": "average"}),
    "policy": replace(POLICY, tolerance=1e-3),
    "additive policy": replace(POLICY, options={"treatment": "law", "heterogeneity": "additive"}),
    **{
        kind: Case(errors={"cov_type": kind})
        for kind in ("robust", "unadjusted", "driscoll-kraay", "cs-hac")
    },
    "jackknife": Case(errors={"cov_type": "jackknife", "clusters": "region"}),
    "bootstrap": Case(errors={"cov_type": "bootstrap", "reps": 12}),
    "average": Case(options={"smoother": "average"}, holes=0.1),
    "interactive": Case(twf.interactive_fe, {"n_factors": 2}, tolerance=1e-4),
    "cce": Case(twf.cce, holes=0.1),
    "mean group": Case(twf.cce, {"estimator": "mean-group"}),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_same(first, second, tolerance, change=None, shift=0.0):
    """Compare in units of the first's errors, given β₁ = `change` β₂ + `shift`."""
    change = np.eye(len(first.params)) if change is None else change
    whiten = np.diag(1 / first.bse) if first.cov_type in ("jackknife", "bootstrap") else None
    whiten = np.linalg.inv(np.linalg.cholesky(first.cov)) if whiten is None else whiten
    gaps = first.params.to_numpy() - change @ second.params.to_numpy() - shift
    assert np.abs(whiten @ gaps).max() < tolerance
    gaps = first.cov.to_numpy() - change @ second.cov.to_numpy() @ change.T
    assert np.abs(whiten @ gaps @ whiten.T).max() < 10 * tolerance
    assert first.df_resid_inference == pytest.approx(second.df_resid_inference, rel=10 * tolerance)


@every_case
@pytest.mark.parametrize("seed", SEEDS)
def test_recoding_maps_the_estimates_as_in_least_squares(case, seed):
    """X becomes XA + c, the instruments likewise, and Y gains a multiple of X."""
    data, rng, names = case.data(seed), np.random.default_rng(seed), list(case.mixed)
    mix = rng.normal(size=(len(names),) * 2) * 10.0 ** rng.integers(-2, 3, len(names))
    other, first = data.copy(), case.fit(data)
    other[names] = data[names].to_numpy() @ mix + 100 * rng.normal(size=len(names)) * mix[0]
    other[["z1", "z2"]] = data[["z1", "z2", "x1"]].to_numpy() @ rng.normal(size=(3, 2)) + 5
    # Counts take no such sum, and a lagged outcome would no longer be one.
    added = rng.normal(size=len(names)) * (case.outcome == "y" and "before" not in case.others)
    other["y"] += data[names].to_numpy() @ added

    at = first.params.index.get_indexer(names)
    change, shift = np.eye(len(first.params)), np.zeros(len(first.params))
    change[np.ix_(at, at)], shift[at] = mix, -added
    assert_same(first, case.fit(other), case.tolerance, change, shift)


@every_case
def test_units_and_the_last_digits_do_not_matter(case):
    data, rng, names = case.data(2), np.random.default_rng(2), list(case.mixed)
    other, first = data.copy(), case.fit(data)
    units = 10.0 ** rng.integers(-6, 7, len(names))
    other[names] = data[names] * units * (1 + 1e-15 * rng.normal(size=data[names].shape))
    other["w"] *= 1e4
    change = pd.Series(units, names).reindex(first.params.index, fill_value=1.0)
    assert_same(first, case.fit(other), case.tolerance, np.diag(change))


@every_case
def test_labels_and_the_order_of_the_rows_do_not_matter(case):
    data = case.data(3)
    names = {firm: f"firm {9999 - firm}" for firm in range(case.shape[0])}
    # A bootstrap draws the entities by their rank, so there only the rows are shuffled.
    other = data if "reps" in case.errors else data.rename(names, level=0)
    assert_same(case.fit(data), case.fit(other.sample(frac=1, random_state=0)), case.tolerance)


@every_case
def test_saving_changes_nothing(case):
    first, file = case.fit(case.data(4)), io.BytesIO()
    first.save(file)
    second = load_results(io.BytesIO(file.getvalue()))
    assert str(second.summary) == str(first.summary)
    assert_same(
        first, second.model.fit(**case.errors) if "clusters" not in case.errors else second, 1e-9
    )
    np.testing.assert_array_equal(second.resid, first.resid)


@every_case
def test_the_way_in_which_an_option_is_given_does_not_matter(case):
    """Columns come as Series and as arrays, absorbed terms in reverse, and defaults by name."""
    data = case.data(5).assign(region_year=lambda d: 100 * d.region + d.index.codes[1])
    model, parameters = case.build(data), {}
    first = model.fit(**case.errors)
    for name, parameter in inspect.signature(type(model).__init__).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and parameter.default is not parameter.empty:
            parameters[name] = parameter.default
    for form in (lambda name: data[name], lambda name: data[name].to_numpy()):
        options = parameters | case.options
        options |= {key: form(options[key]) for key in ("weights", "treatment") if options.get(key)}
        if options["absorb"]:
            options["absorb"] = [form(name.replace(":", "_")) for name in options["absorb"][::-1]]
        errors = {"clusters": None, "use_t": None} | case.errors
        errors["clusters"] = errors["clusters"] and form(errors["clusters"])
        assert_same(first, case.build(data, **options).fit(**errors), case.tolerance)


@every_case
def test_an_empty_subclass_changes_nothing(case):
    data = case.data(6)
    model, options = case.build(data), {}
    if isinstance(model, TwoWayNonparametricPanel) and "smoother" not in case.options:
        parts = {"proxy": EigenfunctionProxy, "smoother": RidgeSmoother}
        options = {name: type("Own", (cls,), {})() for name, cls in parts.items()}
    own = replace(case, model=type("Own", (type(model),), {}).from_formula)
    assert_same(model.fit(**case.errors), own.fit(data, **options), 1e-9)
