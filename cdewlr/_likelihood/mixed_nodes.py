"""The nodes of a density that has atoms: a mesh, and each atom with weight 1."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.nodes import Mesh, Nodes, Window
from cdewlr._typing import Array


@dataclass(frozen=True)
class MixedNodes(Nodes):
    """No atom is inside a panel, so the nodes of any window are consecutive."""

    inner: Mesh
    atoms: Array

    @classmethod
    def of(cls, mesh: Mesh, atoms: Array) -> MixedNodes:
        return cls(
            mesh.with_edges(atoms[(atoms > mesh.edges[0]) & (atoms < mesh.edges[-1])]), atoms
        )

    @functools.cached_property
    def y(self) -> Array:
        return np.insert(self.inner.y, np.searchsorted(self.inner.y, self.atoms), self.atoms)

    @functools.cached_property
    def log_weight(self) -> Array:
        return np.insert(self.inner.log_weight, np.searchsorted(self.inner.y, self.atoms), 0)

    @property
    def mesh(self) -> Mesh:
        return self.inner

    @property
    def panels(self) -> int:
        return self.inner.panels

    @property
    def tolerance(self) -> float:
        return self.inner.tolerance

    @property
    def tail_tolerance(self) -> float:
        return self.inner.tail_tolerance

    def window(self, lower: Array, upper: Array) -> Window:
        own = self.inner.window(lower, upper)
        first = own.first + np.searchsorted(self.atoms, lower)
        return dataclasses.replace(
            own, first=first, last=own.last + np.searchsorted(self.atoms, upper, "right")
        )

    def probes(self, side: int) -> tuple[Array, Array]:
        y, log_length = self.inner.probes(side)
        return np.where(
            np.isin(y, self.atoms), np.nextafter(y, self.inner.axis.center), y
        ), log_length

    def bound(self, side: int) -> float:
        return self.inner.bound(side)

    def closed(self, side: int) -> bool:
        return self.inner.closed(side)

    def far_out(self, side: int) -> bool:
        return self.inner.far_out(side)

    def extended(self, side: int, steps: int) -> MixedNodes:
        return self.of(self.inner.extended(side, steps), self.atoms)

    def refined(self, which: Array) -> MixedNodes:
        return self.of(self.inner.refined(which), self.atoms)

    def with_tolerance(self, tolerance: float) -> MixedNodes:
        return self.of(self.inner.with_tolerance(tolerance), self.atoms)

    def across_data(self, knots: Array, least: int) -> Array:
        return np.union1d(self.inner.across_data(knots, least), self.atoms)
