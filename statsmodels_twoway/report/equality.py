"""A test that several fits have the same coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..covariance.matrices import with_blocks
from ..linalg.grids import flatten
from ..messages import check_choice, some
from ..results import hypotheses
from ..results.wrapper import TwoWayResultsWrapper


def equality_test(
    results: Sequence[Any] | Mapping[str, Any], regressors: str | Sequence[str]
) -> hypotheses.Contrast:
    """Test that coefficients are the same in several fits, as of subsamples or of outcomes.

    Each fit keeps its own covariance. The correlations between fits come from their scores, summed
    within the clusters that they share. This is an extension, supported by simulation only.

    Parameters
    ----------
    results : list or dict
        Two or more regressions of this library, with their data and clustered or robust errors.
    regressors : str or list of str
        The names of the coefficients.

    Examples
    --------
    >>> import statsmodels_twoway.formula.api as twf
    >>> from statsmodels_twoway import equality_test
    >>> from statsmodels_twoway.simulation import simulate
    >>> data = simulate("main", 60, 40).data
    >>> first = data.index.codes[0] < 30
    >>> halves = [twf.twoway("y ~ x", data, subset=rows).fit() for rows in (first, ~first)]
    >>> print(equality_test(halves, "x").pvalue > 0.05)
    True
    """
    fits = list(results.values() if isinstance(results, Mapping) else results)
    if len(fits) < 2 or not all(isinstance(fit, TwoWayResultsWrapper) for fit in fits):
        raise ValueError("equality_test takes a list of two or more results of this library.")
    wanted = [regressors] if isinstance(regressors, str) else list(regressors)
    names = [[hypotheses.respelt(name, list(fit.params.index)) for name in wanted] for fit in fits]
    for fit, own in zip(fits, names, strict=True):
        for name in own:
            check_choice("regressor", name, list(fit.params.index))
    ways = dict.fromkeys(way for fit in fits for way in _ways(fit))
    _check_labels(fits, ways)
    scores = [_scores(fit, own) for fit, own in zip(fits, names, strict=True)]
    joint = np.zeros((len(fits) * len(wanted),) * 2)
    for way in ways:  # with two ways this counts each cell twice, but it cannot be indefinite
        sums = [
            rows.groupby(_labels(fit, way)).sum() for fit, rows in zip(fits, scores, strict=True)
        ]
        together = pd.concat(sums, axis=1).fillna(0.0).to_numpy()
        joint += together.T @ together

    blocks = [fit.cov.loc[own, own].to_numpy() for fit, own in zip(fits, names, strict=True)]
    cov = with_blocks(joint, blocks).reshape(joint.shape)
    params = np.concatenate([fit.params[own] for fit, own in zip(fits, names, strict=True)])
    gaps = np.kron(np.diff(np.eye(len(fits)), axis=0), np.eye(len(wanted)))
    df = min(fit.df_resid_inference for fit in fits)
    use_f = all(fit.use_t for fit in fits)
    return hypotheses.wald_test(gaps @ params, gaps @ cov @ gaps.T, df if use_f else None, df)


def _ways(fit: Any) -> list[Any]:
    """Name the clusters within which a fit's errors may be correlated; its own by number."""
    request = fit._cells.request
    if fit.cov_type in ("driscoll-kraay", "cs-hac") or request.dyadic or request.row_clusters:
        raise ValueError(
            "equality_test sums scores within clusters of whole cells, so it takes no kernel or "
            "dyadic errors. Fit with cluster_entity=True, or with other such clusters."
        )
    if fit.cov_type in ("robust", "unadjusted"):
        return ["cell"]
    if fit.cov_type == "pesaran":
        return ["entity"]
    sides = [side for side in request.clusters if isinstance(side, str)]
    return sides + list(range(len(request.clusters) - len(sides)))


def _scores(fit: Any, names: list[str]) -> pd.DataFrame:
    """Return each row's share of its cell's contribution to the errors of some coefficients."""
    grids = fit._fitter.scores(fit._findings)[fit.params.index.get_indexer(names)]
    cells = fit._panel.rows.index.cells
    return pd.DataFrame((flatten(grids)[:, cells] / np.bincount(cells)[cells]).T)


def _labels(fit: Any, way: Any) -> list[Any]:
    """Return the labels of each row's cluster."""
    index = fit._panel.rows.index
    pairs = [np.asarray(index.pairs().get_level_values(level)) for level in (0, 1)]
    if way in ("entity", "time", "cell"):
        return pairs if way == "cell" else [pairs[way == "time"]]
    request = fit._cells.request
    if way >= len(request.cluster_labels):
        raise ValueError(
            "To match clusters across fits, all need the same clusters=, and results from before "
            "release 0.6.0 must be fitted again."
        )
    grids = [grid for grid in request.clusters if not isinstance(grid, str)]
    return [np.array(request.cluster_labels[way])[grids[way].take(index.cells)]]


def _check_labels(fits: list[Any], ways: Iterable[Any]) -> None:
    """Refuse fits that name one entity, period or cluster in two ways."""
    for axis, side in enumerate(["entities", "periods"]):
        kinds = {pd.api.types.infer_dtype(list(fit._panel.labels(axis))) for fit in fits}
        if len(kinds) > 1 and kinds != {"integer", "floating"}:
            raise ValueError(
                f"The fits label their {side} in different types ({some(sorted(kinds))}), so "
                "shared cells cannot be found. Give the data one type, and fit again."
            )
    for way in (way for way in ways if isinstance(way, int)):
        labels = pd.concat(
            [pd.Series(_labels(fit, way)[0], fit._panel.rows.index.pairs()) for fit in fits]
        )
        if labels.groupby(level=[0, 1], observed=True).nunique().max() > 1:
            raise ValueError("The fits put one cell in different clusters. Use the same clusters=.")
