"""Counts the local optima that a search has reached, and how often."""

from __future__ import annotations

import math


class LocalOptima:
    """Optima are told apart by their merits, which agree within `closeness` if they are one.

    Attributes
    ----------
    merits, hits
        Of each optimum, the best merit and the number of starts that reached it; best first.
    """

    def __init__(self, closeness: float) -> None:
        self.closeness = closeness
        self.merits: list[float] = []
        self.hits: list[int] = []

    def __len__(self) -> int:
        return len(self.merits)

    def add(self, merit: float, *, counts: bool = True) -> bool:
        """Note where a start ended, and tell whether that is a new optimum and the best so far."""
        if not math.isfinite(merit):
            return False
        for index, known in enumerate(self.merits):
            if abs(merit - known) <= self.closeness:
                self.merits[index] = min(merit, known)
                self.hits[index] += counts
                return False
        place = sum(known < merit for known in self.merits)
        self.merits.insert(place, merit)
        self.hits.insert(place, 1)
        return place == 0
