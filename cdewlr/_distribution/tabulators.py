"""How a law gets its tables: one class for integrals over panels, and one for sums."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from cdewlr._distribution import tabulate
from cdewlr._distribution.density import Accuracy, Density, far_masses
from cdewlr._distribution.own_panels import own_table
from cdewlr._distribution.tables import DensityTable
from cdewlr._likelihood.nodes import Mesh, Nodes, Points
from cdewlr._typing import Array


class Tabulator(ABC):
    """``typical`` is some response at which every row's kernel is finite."""

    typical: float

    @staticmethod
    def on(nodes: Nodes) -> Tabulator:
        typical = nodes.y[len(nodes.y) // 2]
        if nodes.mesh is not None:
            return PanelTabulator(nodes.mesh, typical)
        assert isinstance(nodes, Points)
        return PointTabulator(nodes, typical)

    @abstractmethod
    def prepare(
        self, density: Density, accuracy: Accuracy
    ) -> Callable[[Density], Iterator[DensityTable]]:
        """A function from some of these rows to tables that hold each of them once."""

    @abstractmethod
    def windows(self, density: Density, window: Array) -> Iterator[DensityTable]:
        """Tables of each row's density within its own ``window`` (2, n)."""

    @abstractmethod
    def within_reach(self, y: Array) -> Array:
        """The nearest points at which the kernel can be evaluated in floating point."""

    @abstractmethod
    def far_moments(self, density: Density, power: int) -> list[Array]:
        """For each side, log |y|^power · mass (probes, n) as far out as can be probed."""


@dataclass
class PanelTabulator(Tabulator):
    mesh: Mesh
    typical: float
    _shared: dict[Accuracy, Mesh | None] = field(default_factory=dict)

    def prepare(
        self, density: Density, accuracy: Accuracy
    ) -> Callable[[Density], Iterator[DensityTable]]:
        if self._shared.get(accuracy) is None:
            self._shared[accuracy] = tabulate.shared_mesh(density, self.mesh, accuracy)
        shared = self._shared[accuracy]
        return lambda some: tabulate.panel_tables(some, self.mesh, shared, accuracy)

    def windows(self, density: Density, window: Array) -> Iterator[DensityTable]:
        if (self.within_reach(window[0]) < self.within_reach(window[1])).any():
            yield own_table(density, self.mesh, Accuracy(), window)

    def within_reach(self, y: Array) -> Array:
        return np.clip(y, *(tail.ladder[-1] for tail in self.mesh.axis.tails))

    def far_moments(self, density: Density, power: int) -> list[Array]:
        masses = far_masses(density, self.mesh.axis, power)
        return [m if np.isinf(self.mesh.bound(side)) else m[:0] for side, m in enumerate(masses)]


@dataclass
class PointTabulator(Tabulator):
    points: Points
    typical: float

    def prepare(
        self, density: Density, accuracy: Accuracy
    ) -> Callable[[Density], Iterator[DensityTable]]:
        return lambda some: tabulate.point_tables(some, self.points, accuracy)

    def windows(self, density: Density, window: Array) -> Iterator[DensityTable]:
        return tabulate.point_tables(density, self.points, Accuracy(), window)

    def within_reach(self, y: Array) -> Array:
        return y

    def far_moments(self, density: Density, power: int) -> list[Array]:
        return []  # a table of counts is extended until the moment has converged
