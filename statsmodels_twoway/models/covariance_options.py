"""The covariance arguments of `fit`, in the spellings of statsmodels and of linearmodels."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from ..covariance.clustering import Clusters, DfCorrection, cluster_grid, whole_units
from ..covariance.sandwich import HAC_KERNELS, RESAMPLED, CovarianceKind, CovarianceRequest
from ..exceptions import CovarianceWarning
from ..linalg.dummies import is_nested
from ..messages import COVARIANCES, check_choice, check_count, check_keywords, seed_of, warn
from ..panel.layout import to_grid
from ..panel.panel import Panel

COV_TYPES: dict[str, CovarianceKind] = {
    **dict.fromkeys(["clustered", "cluster"], "clustered"),
    **dict.fromkeys(["robust", "heteroskedastic", "hc0", "hc1"], "robust"),
    **dict.fromkeys(["unadjusted", "homoskedastic", "conventional", "nonrobust"], "unadjusted"),
    **dict.fromkeys(["driscoll-kraay", "kernel", "hac-groupsum", "nw-groupsum"], "driscoll-kraay"),
    "cs-hac": "cs-hac",
    **{kind: kind for kind in RESAMPLED},
}
CLUSTER_OPTIONS = ["clusters", "groups", "cluster_entity", "cluster_time"]
_KEYWORDS = {
    "clustered": CLUSTER_OPTIONS,
    "placebo": CLUSTER_OPTIONS,
    "bootstrap": [*CLUSTER_OPTIONS, "reps", "random_state", "n_jobs"],
    "jackknife": [*CLUSTER_OPTIONS, "reps", "random_state", "n_jobs"],
    "driscoll-kraay": ["kernel", "bandwidth", "maxlags", "time"],
    "cs-hac": ["kernel", "bandwidth", "maxlags"],
}
_OF_SOME_KIND = dict.fromkeys(name for names in _KEYWORDS.values() for name in names)
_SHARED = ["cov_type", "cov_kwds", "df_correction", "debiased", "use_t", "progress"]


def covariance_request(
    panel: Panel, default: CovarianceRequest, cov_type: str | None, options: dict[str, Any]
) -> CovarianceRequest:
    """Apply the user's choices to the model's default."""
    check_keywords(options, [*_SHARED, *_OF_SOME_KIND, "use_correction"])
    options = {name: value for name, value in options.items() if value is not None}
    request = default
    if cov_type is not None and cov_type != default.kind:
        spelling = cov_type.lower().replace("_", "-") if isinstance(cov_type, str) else cov_type
        if isinstance(spelling, str) and spelling in COVARIANCES:
            raise ValueError(f"There is no cov_type {cov_type!r} here. {COVARIANCES[spelling]}")
        check_choice("cov_type", spelling, COV_TYPES)
        request = replace(request, kind=COV_TYPES[spelling])
        if spelling == "hc0" and default.kind != "placebo":  # which has no small-sample factor
            request = replace(request, df_correction="none", debiased=False)
    elif cov_type is None and default.kind != "placebo" and options.keys() & set(CLUSTER_OPTIONS):
        request = replace(request, kind="clustered")
    for name in options:
        if name in _OF_SOME_KIND and name not in _KEYWORDS.get(request.kind, []):
            owner = next(kind for kind, names in _KEYWORDS.items() if name in names)
            raise ValueError(
                f"{name} does not apply to cov_type={request.kind!r}. Remove it, or pass "
                f"cov_type={owner!r}."
            )

    # In statsmodels, df_correction and use_correction are flags for much smaller adjustments.
    # Neither may switch off the allowance for the heterogeneity.
    correction = options.get("df_correction", True)
    correction = request.df_correction if isinstance(correction, bool) else correction
    check_choice("df_correction", correction, get_args(DfCorrection))
    debiased = bool(options.get("debiased", options.get("use_correction", request.debiased)))
    request = replace(request, df_correction=correction, debiased=debiased)

    if request.kind in RESAMPLED:
        return _with_resampling(request, panel, options)
    # A policy study's clusters are the entities, unless the user names others.
    is_chosen = options.keys() & _OF_SOME_KIND or (
        cov_type is not None and default.kind != "placebo"
    )
    if request.kind in ("clustered", "placebo") and is_chosen:
        return _with_clusters(request, panel, options)
    if request.kind in ("driscoll-kraay", "cs-hac"):
        return _with_kernel(request, panel, options)
    return request


def _with_clusters(
    request: CovarianceRequest, panel: Panel, options: dict[str, Any]
) -> CovarianceRequest:
    own = options.get("clusters", options.get("groups"))
    flags: dict[Any, Any] = {side: options.get(f"cluster_{side}") for side in ("entity", "time")}
    clusters: list[Clusters] = [side for side, flag in flags.items() if flag]
    if own is not None:
        names, codes, labels = zip(*panel.cluster_numbers(own), strict=True)
        request = replace(request, cluster_names=names, cluster_labels=labels)
        index = panel.rows.index
        if index.has_duplicates and not all(is_nested(index.cells, each) for each in codes):
            sides = {"entity": index.entity, "time": index.period}
            by_row = [*(sides[side] for side in flags if flags[side]), *codes]
            return replace(request, clusters=tuple(clusters), row_clusters=by_row)
        clusters += [to_grid(panel.rows, each) for each in codes]
    elif not clusters:  # only sides switched off were named
        clusters = [side for side, flag in flags.items() if flag is None]
        if len(clusters) == 1:
            message = (
                f"Switching off one side leaves the errors clustered by {clusters[0]}, where "
                f"PanelOLS would not cluster at all. Write cluster_{clusters[0]}=True to ask for "
                "that, or cov_type='robust' for no clusters."
            )
            warn(message, CovarianceWarning)
    if len(clusters) > 2:
        raise ValueError(f"Clustering is one-way or two-way, but {len(clusters)} ways were given.")
    if not clusters:
        return replace(request, kind="robust")
    return replace(request, clusters=tuple(clusters), nested_levels=_nested(panel, clusters))


def _nested(panel: Panel, clusters: Sequence[Clusters]) -> int:
    """Count the effects that are absorbed by row, and that lie within one way's clusters."""
    if (rows := panel.row_data) is None or not rows.absorbs_by_row:
        return 0
    ways = [cluster_grid(side, panel.shape).take(rows.cells) for side in clusters]
    nested = [term for term in rows.levels if any(is_nested(term, way) for way in ways)]
    return sum(len(np.unique(term)) - 1 for term in nested)


def _with_resampling(
    request: CovarianceRequest, panel: Panel, options: dict[str, Any]
) -> CovarianceRequest:
    clusters: Sequence[Clusters] = ("entity",)
    splits_cells = False
    if options.keys() & set(CLUSTER_OPTIONS):
        named = _with_clusters(replace(request, clusters=()), panel, options)
        clusters = named.clusters
        splits_cells = bool(named.row_clusters)
        request = replace(
            request, cluster_names=named.cluster_names, cluster_labels=named.cluster_labels
        )
    if len(clusters) != 1 or splits_cells or whole_units(clusters[0], panel.mask) is None:
        raise ValueError(
            f"The {request.kind} leaves out whole entities or whole periods. Give it one column of "
            "clusters that is constant within each, or use cov_type='clustered'."
        )
    if (reps := options.get("reps")) is not None:
        check_count("reps", reps, 2)
    seed = seed_of(options.get("random_state", 0))
    return replace(request, clusters=clusters, reps=reps, random_state=seed)


def _with_kernel(
    request: CovarianceRequest, panel: Panel, options: dict[str, Any]
) -> CovarianceRequest:
    panel.rows.index.check_ordered(f"cov_type={request.kind!r}")
    kernel = options.get("kernel", request.kernel)
    check_choice("kernel", kernel, HAC_KERNELS)
    lags = options.get("bandwidth", options.get("maxlags"))
    n_periods = len(panel.labels(1))
    if lags is not None and not (isinstance(lags, numbers.Real) and 0 <= float(lags) < n_periods):
        raise ValueError(f"bandwidth must be from 0 to {n_periods - 1} lags, not {lags!r}.")
    if "time" in options:
        given = pd.factorize(panel.rows.align_one(options["time"], "time"), sort=True)[0]
        if not np.array_equal(given, panel.rows.index.period):
            raise ValueError(
                "time= differs from the panel's own periods, which are what the kernel uses. "
                "Leave it out; for sums over blocks of periods, pass the blocks as clusters=."
            )
    if lags is not None and HAC_KERNELS[kernel] != HAC_KERNELS["qs"]:
        lags = float(lags) // 1  # as in linearmodels
    return replace(request, kernel=kernel, bandwidth=None if lags is None else float(lags))
