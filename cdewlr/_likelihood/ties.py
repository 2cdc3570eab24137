"""Tied responses, which a flexible density could chase into spikes of unbounded height."""

from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.axis import gauss
from cdewlr._typing import Array


@dataclass(frozen=True)
class Ties:
    """The cell that a recorded response stands for, within the support [lower, upper].

    Every response has a cell of ``width``, its rounding step, and each of the ``atoms`` (values
    that many rows share) its own ``atom_width``. A smooth fit averages a row's log density over
    its cell, which no spike can raise. The ``exact`` values have probability, and need no cell.
    """

    width: float
    atoms: Array
    atom_width: Array | float
    lower: float
    upper: float
    exact: tuple[float, ...] = ()

    def widths(self, y: Array) -> Array:
        width = np.full(y.shape, self.width)
        if self.atoms.size:
            own = np.interp(y, self.atoms, np.broadcast_to(self.atom_width, self.atoms.shape))
            width = np.where(np.isin(y, self.atoms), own, width)
        return np.where(np.isin(y, self.exact), 0, width)

    def past_their_cells(self, censored: Array | None) -> Array | None:
        """As for Kaplan and Meier, a row that is censored at a time outlasts the events at it."""
        if censored is None:
            return None
        later = censored[0] + self.width / 2
        moved = (censored[1] == np.inf) & (later < self.upper) & (censored[0] > self.lower + 1e-300)
        return np.array([np.where(moved, later, censored[0]), censored[1]])

    def points(self, y: Array) -> tuple[Array, Array]:
        """Gauss nodes (3, n) in each cell, and their weights. No cubic can peak at all three."""
        (u, weights), width = gauss(3), self.widths(y)
        start, end = np.maximum(y - width / 2, self.lower), np.minimum(y + width / 2, self.upper)
        return start + (end - start) * u[:, None], weights
