"""How a law gets its tables: one class for integrals, one for sums, and one for long sums."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from cdewlr._distribution import tabulate
from cdewlr._distribution.count_tables import count_tables
from cdewlr._distribution.density import DEPTHS, Accuracy, Density, far_masses
from cdewlr._distribution.own_panels import own_table
from cdewlr._distribution.tables import DensityTable, PointTable
from cdewlr._likelihood.count_mesh import CountMesh
from cdewlr._likelihood.nodes import CountNodes, Mesh, Nodes, Points
from cdewlr._typing import Array

Tables = Callable[[Density], Iterator[DensityTable]]


class Tabulator(ABC):
    """``typical`` is some response at which every row's kernel is finite."""

    typical: float
    skips_values = False  # whether a discrete table leaves out some of the values

    @staticmethod
    def on(nodes: Nodes) -> Tabulator:
        if nodes.mesh is not None:
            return PanelTabulator(nodes.mesh, nodes.mesh.y[len(nodes.mesh.y) // 2])
        if isinstance(nodes, CountMesh):
            return CountTabulator(nodes, nodes.edges[0] + 1)
        assert isinstance(nodes, Points)
        return PointTabulator(nodes, nodes.y[len(nodes.y) // 2])

    @abstractmethod
    def prepare(self, density: Density, accuracy: Accuracy) -> Tables:
        """A function from some of these rows to tables that hold each of them once."""

    @abstractmethod
    def windows(self, density: Density, window: Array) -> Iterator[DensityTable]:
        """Tables of each row's density within its own ``window`` (2, n)."""

    def within_reach(self, y: Array) -> Array:
        """The nearest points at which the kernel can be evaluated in floating point."""
        return y

    def far_moments(self, density: Density, power: int) -> list[Array]:
        """For each side, log |y|^power · mass (probes, n) as far out as can be probed."""
        return []  # a table of counts is extended until the moment has converged


@dataclass
class PanelTabulator(Tabulator):
    mesh: Mesh
    typical: float
    _shared: dict[Accuracy, Mesh | None] = field(default_factory=dict)

    def prepare(self, density: Density, accuracy: Accuracy) -> Tables:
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

    def prepare(self, density: Density, accuracy: Accuracy) -> Tables:
        return lambda some: tabulate.point_tables(some, self.points, accuracy)

    def windows(self, density: Density, window: Array) -> Iterator[DensityTable]:
        return tabulate.point_tables(density, self.points, Accuracy(), window)


@dataclass
class CountTabulator(Tabulator):
    mesh: CountMesh
    typical: float

    skips_values = True

    def prepare(self, density: Density, accuracy: Accuracy) -> Tables:
        return lambda some: count_tables(some, self.mesh, accuracy)

    def windows(self, density: Density, window: Array) -> Iterator[DensityTable]:
        """These tables hold nothing but their log_norm."""
        waiting, lower, upper = np.arange(len(density)), np.ceil(window[0]) - 1, window[1]
        for depth in DEPTHS[:-1]:
            left = [waiting[:0]]
            some = dataclasses.replace(density[waiting], index=waiting)
            for table in count_tables(some, self.mesh, Accuracy(depth)):
                own, column = table.index, np.arange(len(table.index))
                below, above = (
                    [table.tail(column, y[own], side) for y in (lower, upper)] for side in (0, 1)
                )
                mass = np.where(above[0] < 0.5, above[0] - above[1], below[1] - below[0])
                left.append(own[mass < depth])
                log_norm = table.log_norm + np.log(np.maximum(mass, 0))
                rows = density.index[own]
                yield PointTable(rows, table.y[:0], table.p[:0], log_norm, table.error)
            waiting = np.concatenate(left)
        if waiting.size:  # so little mass can be summed only in logarithms
            every = np.arange(*self.mesh.edges[[0, -1]] * self.mesh.finite)
            counts = Points(every, 0 * every) if self.mesh.finite else CountNodes.up_to(10)
            some = density[waiting]
            yield from tabulate.point_tables(some, counts, Accuracy(), window[:, waiting])
