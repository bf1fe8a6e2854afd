"""What a refit on part of a panel takes over from the fit on all of it, to save time."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..estimation.data import PanelArrays
from ..linalg.svd import Spectrum
from .basis import Basis
from .landmarks import Landmarks


@dataclass(frozen=True)
class WarmStart:
    """The whole sample's basis, singular vectors and landmarks. By default it holds nothing.

    Attributes
    ----------
    spectra : dict
        By the variable's position in the stack, with 0 for Y − Xβ. Iterations start from them.
    landmarks : list or None
        Those of each side. With the same ones in every refit, the error of the Nyström form is
        nearly the same too, and stays out of the refits' spread.
    """

    basis: Basis | None = None
    spectra: dict[int, Spectrum] = field(default_factory=dict)
    landmarks: list[Landmarks | None] | None = None

    def spectrum(self, position: int, data: PanelArrays) -> Spectrum | None:
        """Return a variable's singular vectors on the entities and periods of `data`."""
        whole = self.spectra.get(position)
        return whole and whole.on(data.entities, data.periods)

    def landmarks_on(self, data: PanelArrays) -> list[Landmarks | None] | None:
        """Return the landmarks among the entities and among the periods of `data`."""
        if self.landmarks is None:
            return None
        sides = zip(self.landmarks, (data.entities, data.periods), strict=True)
        return [whole and whole.take(kept) for whole, kept in sides]


COLD = WarmStart()
