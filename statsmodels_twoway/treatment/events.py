"""Event studies: mean effects by periods since adoption, with held-out periods before it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ..linalg.grids import Array, flatten
from .cells import free_terms, held_out, least_untreated
from .estimator import NothingToImputeError, TreatmentSettings, fit_treatment, identified
from .means import Averager, Means


@dataclass(frozen=True)
class Window:
    """The event times to show.

    Attributes
    ----------
    bin : bool
        Whether the two ends also hold everything beyond them.
    balance : (float, float) or None
        If given, only the entities that are seen in all these event times count.
    """

    first: float
    last: float = np.inf
    bin: bool = False
    balance: tuple[float, float] | None = None


@dataclass(frozen=True)
class EventStudy:
    """Mean effects by event time.

    Attributes
    ----------
    counts, masses : ndarray
        The number of cells behind each, and the sum of their weights.
    is_held_out : ndarray of bool
        Whether each is a placebo from before adoption.
    """

    times: Array
    values: Array
    cov: Array
    counts: Array
    masses: Array
    is_held_out: Array
    df: float

    def part(self, flags: Array) -> EventStudy:
        """Keep some of the event times."""
        cov = self.cov[np.ix_(flags, flags)]
        rest = self.counts[flags], self.masses[flags], self.is_held_out[flags]
        return EventStudy(self.times[flags], self.values[flags], cov, *rest, self.df)


def before_adoption(main: Averager, settings: TreatmentSettings, leads: float) -> Averager | None:
    """Impute up to `leads` periods before adoption as if they were treated; None if none can be."""
    fit, problem = main.fit, main.fit.estimate.problem
    least = least_untreated(settings.rank, free_terms(problem).shape[1] - 1)[0]
    earlier = held_out(problem, fit.cells, leads, least)
    assert earlier.auxiliary is not None
    if not earlier.auxiliary[0].any():
        return None
    try:
        pretended = fit_treatment(
            earlier, replace(settings, anticipation=0), fit.estimate.params[1:]
        )
    except NothingToImputeError:
        return None
    averager = Averager.of(pretended, main.placebos.clusters, main.params_cov, main.counts_spread)
    if main.cell_variances is None:
        return averager
    data = pretended.estimate.problem.data
    return replace(
        averager, cell_variances=main.cell_variances[np.ix_(data.entities, data.periods)]
    )


def pretrend(main: Averager, settings: TreatmentSettings, leads: int) -> Means | None:
    """Return the mean of the held-out effects before adoption, if there are any."""
    earlier = before_adoption(main, settings, leads + settings.anticipation)
    return None if earlier is None else earlier.overall()


def event_study(main: Averager, settings: TreatmentSettings, window: Window) -> EventStudy | None:
    """Return the means in a window of event times; None if it holds no cell."""
    cells, problem = main.fit.cells, main.fit.estimate.problem
    imputed = cells.treated | (cells.anticipating & identified(problem, cells))
    sources = [(main, imputed & cells.ever_treated[:, None])]
    leads = np.inf if window.bin and window.first < 0 else -window.first
    if (earlier := before_adoption(main, settings, leads)) is not None:
        sources.insert(0, (earlier, earlier.fit.cells.treated))
    entities = _balanced(sources, window, problem.data.shape[0])

    parts: list[tuple[Averager, Means, Array]] = []
    for averager, chosen in sources:
        times = averager.fit.cells.event_time
        if window.bin:
            times = times.clip(window.first if window.first < 0 else None, window.last)
        chosen = chosen & (times >= window.first) & (times <= window.last)
        chosen &= entities[averager.fit.estimate.problem.data.entities, None]
        if averager is main and parts:  # a bin of held-out periods takes in no other cells
            chosen &= ~np.isin(times, parts[0][1].labels)
        if chosen.any():
            means, weights = averager(times, chosen), averager.fit.estimate.problem.weights
            masses = means.counts if weights is None else (means.weights > 0) @ weights.ravel()
            parts.append((averager, means, masses))
    if not parts:
        return None
    found = [means for _, means, _ in parts]
    cov = block_diag(*(means.spread.matrix for means in found))
    if len(parts) == 2:
        cov = _joined(cov, _cross_covariance(parts[0][0], found[0], main, found[1]))
    return EventStudy(
        np.concatenate([means.labels for means in found]).astype(int),
        np.concatenate([means.values for means in found]),
        cov,
        np.concatenate([means.counts for means in found]),
        np.concatenate([masses for _, _, masses in parts]),
        np.concatenate([np.full(len(means.labels), own is not main) for own, means, _ in parts]),
        min(means.df for means in found),
    )


def _balanced(sources: list[tuple[Averager, Array]], window: Window, n_entities: int) -> Array:
    """Flag the entities that have a cell at every event time of `window.balance` that any has."""
    if window.balance is None:
        return np.ones(n_entities, dtype=bool)
    (first, last), counts, found = window.balance, np.zeros(n_entities), []
    for averager, chosen in sources:
        times = averager.fit.cells.event_time
        inside = chosen & (times >= first) & (times <= last)
        counts[averager.fit.estimate.problem.data.entities] += inside.sum(axis=1)
        found.append(np.unique(times[inside]))
    times = np.concatenate(found)
    return (counts == len(times)) & (times.max(initial=-np.inf) >= last)


def _cross_covariance(earlier: Averager, before: Means, main: Averager, after: Means) -> Array:
    """Return the covariance of the held-out means with the others, which share their noise.

    Both are linear in the data. So a held-out mean's covariance with every cell, put through the
    main imputation, is its covariance with the effects.
    """
    data, placebos = earlier.fit.estimate.problem.data, main.placebos
    matrix = main.fit.imputer.forecast.covariance.matrix
    noise, rows = matrix @ placebos.spread @ matrix, []
    for number in range(len(before.labels)):
        weights = np.zeros(main.fit.grid.shape)
        own = before.weights[[number]].toarray().reshape(data.shape)
        weights[np.ix_(data.entities, data.periods)] = earlier.fit.imputer.cell_weights(own)
        rows.append(main.fit.imputer.gaps(placebos.scales[:, None] * weights @ noise))
    through_params = before.slopes @ main.params_cov @ after.slopes.T
    return (after.weights @ flatten(np.array(rows)).T).T + through_params


def _joined(cov: Array, cross: Array) -> Array:
    """Put the block between the two parts in, with no canonical correlation above one."""
    count, roots = len(cross), []
    for block in (cov[:count, :count], cov[count:, count:]):
        values, vectors = np.linalg.eigh(block)
        roots.append(vectors * np.sqrt(values.clip(0)))
    whitened = np.linalg.pinv(roots[0]) @ cross @ np.linalg.pinv(roots[1]).T
    left, correlations, right = np.linalg.svd(whitened, full_matrices=False)
    cov[:count, count:] = roots[0] @ (left * correlations.clip(max=1) @ right) @ roots[1].T
    cov[count:, :count] = cov[:count, count:].T
    return cov
