"""The warnings of this library. Each one is also noted in the summary of the fit."""

__all__ = [
    "CovarianceWarning",
    "DroppedDataWarning",
    "IdentificationWarning",
    "PanelStructureWarning",
    "ShortPanelWarning",
    "TwoWayWarning",
]


class TwoWayWarning(UserWarning):
    """Base class of every warning of this library."""


class CovarianceWarning(TwoWayWarning):
    """The covariance was repaired, or cannot support a coefficient or a test."""


class DroppedDataWarning(TwoWayWarning):
    """Entities, periods, rows or regressors were left out of the fit."""


class IdentificationWarning(TwoWayWarning):
    """A coefficient may be biased, or may not mean what it seems to."""


class PanelStructureWarning(TwoWayWarning):
    """The index or the formula may not mean what was intended, or the holes may matter."""


class ShortPanelWarning(TwoWayWarning):
    """The panel has under four entities or periods, so only additive effects were fitted."""
