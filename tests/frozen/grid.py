"""A grid of fits whose numbers must not move when the code is only rearranged.

``python tests/frozen/grid.py FILE`` stores the whole grid, or compares with it if FILE exists.
``python tests/frozen/grid.py`` stores the small part that the tests check, after a change that is
meant to move numbers.
"""

import json
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway import EigenfunctionProxy, RidgeSmoother
from statsmodels_twoway.simulation import simulate

STORED = Path(__file__).with_name("numbers.json")
SMALL = {"small": (40, 24, 0.0), "holes": (40, 24, 0.15)}
PANELS = SMALL | {
    "short": (200, 8, 0.0),
    "long": (2500, 20, 0.0),
    "wide": (18, 300, 0.0),
    "large": (330, 320, 0.0),
    "sparse": (700, 40, 0.6),
}
PLAIN = "y ~ x + other"
# Each is a model, a formula, its options, and those of fit.
FITS = {
    "default": (twf.twoway, PLAIN, {}, {}),
    "weights": (twf.twoway, PLAIN, {"weights": "w"}, {"clusters": "group"}),
    "absorb": (twf.twoway, PLAIN, {"absorb": "kind"}, {}),
    "groups and trend": (twf.twoway, PLAIN, {"absorb": "group:time", "trend": 1}, {}),
    "dummy": (twf.twoway, "y ~ x + law", {}, {}),
    "instruments": (twf.twoway, "y ~ other + [x ~ z]", {}, {}),
    "lag": (twf.twoway, "y ~ x + lag(y)", {}, {}),
    "bootstrap": (twf.twoway, PLAIN, {}, {"cov_type": "bootstrap", "reps": 10}),
    "paper": (twf.twoway, PLAIN, {"preset": "paper"}, {}),
    "interactive": (twf.interactive_fe, PLAIN, {}, {}),
    "cce": (twf.cce, PLAIN, {}, {}),
    "policy": (twf.treatment_effects, PLAIN, {"treatment": "law"}, {}),
    "poisson": (twf.twoway, "count ~ x + other", {"family": "poisson", "exposure": "w"}, {}),
    "survey": (twf.twoway, PLAIN, {"repeated": True}, {}),
    "seasons": (twf.twoway, PLAIN, {"seasons": 4}, {}),
}
IN_TESTS = [("holes", name) for name in FITS]
FITS |= {
    **{
        name: (twf.twoway, PLAIN, {"preset": name}, {})
        for name in ("paper-appendix", "double-factor", "beyhum-mugnier", "freeman-weidner")
    },
    **{
        name: (twf.twoway, PLAIN, {"smoother": name}, {})
        for name in ("additive", "kernel", "series", "pairs", "average")
    },
    **{
        name: (twf.twoway, PLAIN, {}, {"cov_type": name})
        for name in ("robust", "unadjusted", "driscoll-kraay", "cs-hac")
    },
    **{
        str(options): (twf.twoway, PLAIN, options, {})
        for options in (
            {"proxy": "moments"},
            {"refresh": 0},
            {"refresh": True},
            {"bias_correction": False},
            {"split": "smoother", "n_splits": 2},
            {"split": "standard"},
            {"smoother": RidgeSmoother(prune=False)},
            {"proxy": EigenfunctionProxy("onatski")},
            {"proxy": EigenfunctionProxy(3, n_proxies=2)},
        )
    },
    "jackknife": (twf.twoway, PLAIN, {}, {"cov_type": "jackknife", "reps": 50}),
    "paper, instruments": (twf.twoway, "y ~ [x ~ z]", {"preset": "paper"}, {}),
    **{
        f"interactive, {kind}": (twf.interactive_fe, PLAIN, {"bias_correction": kind}, {})
        for kind in (True, "dynamic", "weak-factors")
    },
    "interactive, weights": (twf.interactive_fe, PLAIN, {"n_factors": 2, "weights": "w"}, {}),
    "mean group": (twf.cce, PLAIN, {"estimator": "mean-group", "mean_lags": 1}, {}),
    "pseudo-distance": (twf.twoway, PLAIN, {"proxy": "pseudo-distance"}, {}),
    "multi-index": (twf.twoway, PLAIN, {"smoother": "multi-index"}, {}),
}
IN_TESTS += [("small", name) for name in FITS]


@cache
def panel(name):
    *shape, holes = PANELS[name]
    draw, rng = simulate("main", *shape, random_state=1), np.random.default_rng(1)
    (entity, period), size = np.array(draw.data.index.codes, int), len(draw.data)
    data = draw.data.assign(
        other=np.sin(draw.data["x"] - draw.noise["x"]) + rng.normal(size=size),
        z=draw.noise["x"] + rng.normal(size=size),
        w=rng.uniform(0.5, 3, size),
        kind=rng.integers(3, size=size),
        group=entity % 6,
        law=1 * ((entity % 3 == 0) & (period > shape[1] // 2 + entity % 2)),
    )
    data = data[rng.random(size) >= holes]
    return data.assign(count=np.round(data["w"] * np.exp(1 + 0.1 * data["y"])))


def with_repeated_rows(data):
    rows = data.iloc[np.arange(2 * len(data)) // 2]
    noise = np.random.default_rng(2).normal(size=(2, len(rows)))
    return rows.assign(y=rows["y"] + noise[0], other=rows["other"] + noise[1])


def numbers(where, name):
    model, formula, options, errors = FITS[name]
    data = with_repeated_rows(panel(where)) if "repeated" in options else panel(where)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        try:
            fit = model(formula, data, **options).fit(**errors)
        except ValueError as error:
            return {"refused": str(error)}
    return {
        "params": fit.params.tolist(),
        "bse": fit.bse.tolist(),
        "df": [fit.df_resid, fit.df_resid_inference],
        "warnings": sorted(each.category.__name__ for each in seen),
    }


def distance(found, stored):
    """Return the largest move: in standard errors for estimates, and relative for the rest."""
    if "refused" in found or "refused" in stored or found["warnings"] != stored["warnings"]:
        return 0.0 if found == stored else np.inf
    moves = np.subtract(found["params"], stored["params"]) / stored["bse"]
    ratios = np.divide(found["bse"] + found["df"], stored["bse"] + stored["df"])
    return float(np.abs([*moves, *(ratios - 1)]).max())


if __name__ == "__main__":
    path = Path(sys.argv[1]) if sys.argv[1:] else STORED
    cases = [(where, name) for where in PANELS for name in FITS] if sys.argv[1:] else IN_TESTS
    found = {f"{where}: {name}": numbers(where, name) for where, name in cases}
    if path == STORED or not path.exists():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    else:
        stored = json.loads(path.read_text())
        moves = {key: distance(value, stored[key]) for key, value in found.items()}
        print(len(moves), "fits; the largest moves:")
        for key in sorted(moves, key=moves.get)[-12:]:
            print(f"{moves[key]:.1e}", key)
