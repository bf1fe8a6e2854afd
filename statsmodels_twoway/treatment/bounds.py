"""Intervals that allow a bounded violation of the model, after Rambachan and Roth (2023).

Their restriction on relative magnitudes says that from one period to the next, the bias after
adoption changes by at most M times its largest change before. With Δₛ those earlier changes, the
effect then lies within θ ± M · lever · maxₛ |Δₛ|, where the lever is the treated cells' mean number
of periods since the eve of adoption.

Each end is the extreme of the linear forms θ ± M · lever · Δₛ. The union of their usual intervals
therefore covers it, whichever change is truly the largest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from ..linalg.grids import Array
from .events import EventStudy


@dataclass(frozen=True)
class RelativeMagnitudes:
    """An event study, the weights of its average effect, and those of each ± lever · Δₛ."""

    study: EventStudy
    effect: Array
    changes: Array

    @classmethod
    def of(cls, study: EventStudy) -> RelativeMagnitudes:
        """The last change runs from the last held-out period to the model's own bias of zero."""
        effect = study.masses * (study.times >= 0)
        effect = effect / effect.sum()
        before = np.eye(len(effect))[study.is_held_out]
        changes = np.diff(before, axis=0, append=np.zeros((1, len(effect))))
        lever = effect @ (study.times - study.times[study.is_held_out].max())
        return cls(study, effect, lever * np.vstack([changes, -changes]))

    def with_error(self, error: float) -> RelativeMagnitudes:
        """Rescale the errors after adoption, so that the average effect has the fit's own."""
        own = np.sqrt(self.effect @ self.study.cov @ self.effect)
        scales = np.where(self.effect > 0, error / own, 1.0)
        return replace(
            self, study=replace(self.study, cov=self.study.cov * np.outer(scales, scales))
        )

    def interval(self, magnitude: float, critical: float) -> tuple[float, float]:
        """Return the interval at M = `magnitude`."""
        forms = self.effect + magnitude * self.changes
        centres = forms @ self.study.values
        margins = critical * np.sqrt(np.einsum("fj,jk,fk->f", forms, self.study.cov, forms).clip(0))
        return float((centres - margins).min()), float((centres + margins).max())

    def breakdown(self, critical: float) -> float:
        """Return the least M at which the interval holds zero."""

        def distance(magnitude: float) -> float:
            lower, upper = self.interval(magnitude, critical)
            return max(lower, -upper)

        if distance(0.0) <= 0:
            return 0.0
        enough = next((m for m in 4.0 ** np.arange(30) if distance(m) < 0), None)
        return np.inf if enough is None else float(brentq(distance, 0.0, enough))
