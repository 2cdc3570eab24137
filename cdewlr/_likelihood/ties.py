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

    def points(self, y: Array) -> tuple[Array, Array]:
        """Gauss nodes (3, n) in each cell, and their weights. No cubic can peak at all three."""
        (u, weights), width = gauss(3), self.widths(y)
        start, end = np.maximum(y - width / 2, self.lower), np.minimum(y + width / 2, self.upper)
        return start + (end - start) * u[:, None], weights
