"""Values that have probability, beside a density elsewhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cdewlr._data.rows import Rows
from cdewlr._response.transforms import Transform, forward
from cdewlr._typing import Array


@dataclass(frozen=True)
class Atoms:
    """``values`` are in increasing order. If the user ``declared`` them, they are points.

    Otherwise they are point masses that the model found. The response must then keep a density, so
    each one's probability is spread evenly from its value to the matching one of ``ends``.
    """

    values: tuple[float, ...]
    ends: tuple[float, ...]

    @property
    def declared(self) -> bool:
        return self.values == self.ends

    @property
    def cells(self) -> Array:
        """(2, atoms): the lower ends and the upper."""
        return np.sort([self.values, self.ends], axis=0)

    def classes(self, y: Array, exact: Array) -> Array:
        """Each response's atom, counted from 1; or 0 if it is on none."""
        return (np.isin(y, self.values) & exact) * (np.searchsorted(self.values, y) + 1)

    def log_height(self, y: Array) -> Array:
        """What turns each response's log probability into its log density; 0 off the atoms."""
        widths = np.ones(len(self.values)) if self.declared else np.ptp(self.cells, axis=0)
        return -np.log(widths) @ (np.array(self.values)[:, None] == y)

    def __str__(self) -> str:
        return ", ".join(f"{value:g}" for value in self.values)


def as_seen(transform: Transform | None, atoms: Sequence[float], y: Array) -> Array:
    """T(y), but the atom itself at an atom, and nowhere else."""
    u = forward(transform, y)
    if transform is None or not atoms:
        return u
    return np.where(np.isin(y, atoms), y, np.where(np.isin(u, atoms), np.nextafter(u, np.inf), u))


def off_atoms(values: tuple[float, ...], rows: Rows) -> Array:
    return ~(np.isin(rows.y, values) & rows.exact)
