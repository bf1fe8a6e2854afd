"""The ``seasons`` argument: whether each entity gets a seasonal pattern of its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..default.seasons import has_seasons
from ..estimation.fixed_effects import regressor_gram
from ..estimation.orthogonal import Method
from ..inference.matrices import ratios
from ..linalg.grids import inverse
from ..linalg.threads import threads_for
from ..messages import check_count
from ..panel.panel import Panel
from ..smoothers import ConditionalMeans
from ..tuning import TUNING
from .presets import is_default, method_for


def with_seasons(panel: Panel, method: Method, seasons: Any) -> Panel:
    """Return the panel with the seasons that the user names, or that the default finds."""
    index = panel.rows.index
    if seasons is False or (seasons == 0 and seasons is not None):
        return panel
    cycle = 0 if index.calendar is None else index.calendar.cycle
    if seasons is None:
        return _if_found(panel, method, cycle) if cycle else panel
    index.check_ordered("seasons")
    if isinstance(method.smoother, ConditionalMeans):
        raise ValueError("ConditionalMeans takes no seasons. Fit them within your function.")
    if seasons is True and not cycle:
        raise ValueError("The calendar does not show a cycle. Give its length, as in seasons=12.")
    check_count("seasons", cycle := cycle if seasons is True else seasons, 2)
    if not _repeats(panel, cycle):
        raise ValueError(f"seasons={cycle} needs each season at least twice. Leave it out.")
    return replace(panel, seasons=int(cycle))


def _if_found(panel: Panel, method: Method, cycle: int) -> Panel:
    """Remove seasons if the test finds them, unless that would remove a regressor with them."""
    steps = panel.rows.index.steps
    assert steps is not None
    if not (
        is_default(method_for(method, panel.problem.data)) and _repeats(panel, cycle)
    ) or np.ptp(steps) > 20 * len(steps):
        return panel
    with threads_for(panel.shape):
        data, seasonal = panel.problem.net_of_absorbed, replace(panel, seasons=cycle)
        if not has_seasons(data, steps - steps[0], cycle):
            return panel
        left, whole = regressor_gram(seasonal.problem), regressor_gram(panel.problem)
    shares, directions = ratios(left, whole)
    if shares[0] >= TUNING.little_variation:
        return seasonal
    loadings = np.abs(inverse(whole) @ directions[:, 0]) * np.sqrt(np.diag(whole))
    lost = loadings > 0.1 * loadings.max()
    note = (
        "Seasonal patterns differ by entity. They were not removed, since nothing would be left of "
        f"{panel.sample.named(lost)}."
    )
    return replace(panel, sample=replace(panel.sample, notes=[*panel.sample.notes, note]))


def _repeats(panel: Panel, cycle: int) -> bool:
    """Say whether the panel sees several seasons, each at least twice for a typical entity."""
    assert panel.rows.index.steps is not None
    count = len(np.unique(panel.rows.index.steps % cycle))
    return count > 1 and panel.sample.entity_info["mean"] >= 2 * count
