"""Write the samples of the current format version. Run it once, when that version is new."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import statsmodels_twoway.formula.api as twf
from statsmodels_twoway.proxies import (
    EigenfunctionProxy,
    MomentProxy,
    ObservedProxy,
    PseudoDistanceProxy,
)
from statsmodels_twoway.results.saving import FORMAT_VERSION
from statsmodels_twoway.simulation import simulate
from statsmodels_twoway.smoothers import (
    AdditiveSmoother,
    AverageSmoother,
    ConditionalMeans,
    KernelSmoother,
    KMeansSmoother,
    MultiIndexSmoother,
    PairsSmoother,
    RidgeSmoother,
    SeriesSmoother,
)

draw = simulate("main", 16)
data = draw.data.assign(kind=(["a", "b", "c"] * 86)[:256], w=1.0 + draw.data["x"].abs())
data["law"] = (data.index.codes[0] < 3) & (data.index.codes[1] > 11)
quarters = pd.period_range("2000Q1", periods=16, freq="Q")
labelled = data.rename(lambda i: f"é{i}", level=0).rename(lambda t: quarters[t], level=1)
observed = ObservedProxy(draw.entity_effects, draw.time_effects)
fits = {
    "nonparametric": twf.twoway("y ~ np.tanh(x) + kind", labelled.iloc[3:], weights="w").fit(),
    "nonparametric-split": twf.twoway(
        "y ~ x", data, proxy=observed, smoother="kernel", split="smoother"
    ).fit("cs-hac"),
    "nonparametric-small": twf.twoway("y ~ x", data, preset="paper").fit(),
    "interactive": twf.interactive_fe("y ~ x + lag(x)", data, n_factors=2).fit(clusters="kind"),
    "nonparametric-instruments": twf.twoway(
        "y ~ [x ~ w + np.sin(w)]", data, absorb="kind", trend=1
    ).fit(cluster_entity=True),
    "interactive-weak": twf.interactive_fe("y ~ x", data, bias_correction="weak-factors").fit(),
    "treatment": twf.treatment_effects("y ~ x", data, treatment="law").fit(),
    "treatment-carryover": twf.treatment_effects(
        "y ~ x", data, treatment=data["law"] & (data.index.codes[1] < 14), carryover="all"
    ).fit(),
    "nonparametric-dyadic": twf.twoway("y ~ x + np.sin(w)", data, ordered=False).fit(),
    "nonparametric-poisson": twf.twoway(
        "np.abs(y) ~ w", data, family="poisson", exposure="w"
    ).fit(),
    "nonparametric-repeated": twf.twoway(
        "y ~ x + w", pd.concat([data, data.eval("w = 2 * w")]), repeated=True, ordered=False
    ).fit(),
    "nonparametric-seasons": twf.twoway("y ~ x", labelled, seasons=4).fit(),
    "nonparametric-response": twf.impulse_response("y ~ x", data, impulse="x", horizon=1).fit(),
    "dynamic": twf.dynamic_panel("y ~ lag(y) + x", simulate("factor", 60, 8).data).fit(),
    "treatment-poisson": twf.treatment_effects(
        "np.abs(y) ~ 1", data, treatment="law", family="poisson", exposure="w"
    ).fit(),
    "cce": twf.cce("y ~ x", data.reset_index(), index=("entity", "time")).fit(),
}

parts = {
    "eigenfunction-ridge": (EigenfunctionProxy("onatski"), RidgeSmoother(0.8, (6, 5), 1.5, False)),
    "eigenfunction-additive": (
        EigenfunctionProxy(3, 2, "joint"),
        AdditiveSmoother(sweeps=2, start=MultiIndexSmoother(1.0)),
    ),
    "eigenfunction-series": (EigenfunctionProxy(2, 2), SeriesSmoother(2)),
    "eigenfunction-multi-index": (EigenfunctionProxy(2, 2), MultiIndexSmoother(n_indices=1)),
    "eigenfunction-average": (EigenfunctionProxy(), AverageSmoother()),
    "moments-kmeans": (MomentProxy(standardize=False), KMeansSmoother((3, 4), 5, 1)),
    "pseudo-distance-pairs": (PseudoDistanceProxy(), PairsSmoother()),
    "observed-kernel": (observed, KernelSmoother("cv", "epanechnikov")),
    "conditional-means": (None, ConditionalMeans(np.zeros_like)),
}
for name, (proxy, smoother) in parts.items():
    fits[f"nonparametric-{name}"] = twf.twoway("y ~ x", data, proxy=proxy, smoother=smoother).fit()
folder = Path(__file__).parent / f"v{FORMAT_VERSION}"
folder.mkdir()
expected = {}
for name, fit in fits.items():
    small = name.endswith("small")
    fit.save(folder / f"{name}.pickle", remove_data=small)
    expected[name] = {"params": fit.params.to_dict(), "bse": fit.bse.tolist(), "fvalue": fit.fvalue}
    if not small:
        expected[name]["resid"] = fit.resid.iloc[:3].tolist()
(folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
