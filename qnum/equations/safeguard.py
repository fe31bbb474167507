"""Keeps Newton's method from leaving the equations' domain, and from going to and fro."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qsym.core.symbols import Floats

_MOST_HALVINGS = 8
_GROWTH = 1.2


@dataclass(frozen=True)
class Safeguard:
    """One row for each sample. Places are measured from the population root.

    Attributes:
        places, losses: The latest point that was accepted.
        steps: The step that led to it.
        radii: The most that the next step may move any entry.
        halvings: Of the present step.
    """

    places: Floats
    losses: Floats
    steps: Floats
    radii: Floats
    halvings: np.ndarray

    @staticmethod
    def new(reps: int, k: int) -> "Safeguard":
        places, steps = np.zeros((2, reps, k))
        losses, radii = np.full((2, reps), np.inf)
        return Safeguard(places, losses, steps, radii, np.zeros(reps, dtype=int))

    def __getitem__(self, which: np.ndarray) -> "Safeguard":
        return Safeguard(*(each[which] for each in vars(self).values()))

    def rejects(self, places: Floats, losses: Floats, slack: float) -> NDArray[np.bool_]:
        """Which steps are to be halved. The others are accepted.

        A step to where the loss has no value is always halved, and one that raises it a few times.
        After a step that undoes much of the one before, the next is at most half as long.
        """
        is_worse = (losses > self.losses + slack) & (self.halvings < _MOST_HALVINGS)
        back = is_worse | ~np.isfinite(losses)
        steps = np.where(np.isfinite(self.losses)[:, None], places - self.places, 0.0)
        turned = np.sum((steps + 0.4 * self.steps) * self.steps, axis=1) < 0
        radii = np.where(turned, np.abs(steps).max(axis=1) / 2, _GROWTH * self.radii)
        kept = ~back
        self.places[kept], self.losses[kept] = places[kept], losses[kept]
        self.steps[kept], self.radii[kept] = steps[kept], radii[kept]
        self.halvings[:] = (self.halvings + 1) * back
        return back
