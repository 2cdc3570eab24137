"""A regression fit's distributions: tables of the shape in z, read on the response's scale."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cdewlr._distribution.density import Accuracy, Density
from cdewlr._distribution.law import Notes
from cdewlr._distribution.own_panels import own_table
from cdewlr._distribution.tables import ContinuousTable, DensityTable, PanelTable
from cdewlr._distribution.tabulated import TabulatedLaw
from cdewlr._distribution.tabulators import PanelTabulator, Tables, Tabulator
from cdewlr._families.interpolated import InterpolatedMeans
from cdewlr._families.location_scale.placement import Placement, Taper
from cdewlr._families.location_scale.shapes import Shape
from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._likelihood.nodes import Mesh
from cdewlr._regression.predictors import RegressionCovariates
from cdewlr._regression.responses import limits
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Transform
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_TABLE_CELLS = 2**20  # nodes × rows in one table
_FARTHEST = 1e100  # z is held within this, so that a shape's powers of it stay finite
_DEEP = 1e-30  # exp(σz) draws its moments from far out, so there the tables must reach this far


def _own(covariates: Covariates) -> RegressionCovariates:
    assert isinstance(covariates, RegressionCovariates)
    return covariates


@dataclass(frozen=True)
class ResponseKernel(Kernel):
    """The model as a kernel in y: e(z) + log dz/dy, with all of θ as its parameters."""

    shape: Shape
    transform: Transform | None
    taper: Taper | None
    size: int

    linear = False

    def placement(self, theta: Array, covariates: Covariates) -> Placement:
        m, log_sigma = _own(covariates).eta(theta)
        return Placement(m, np.exp(log_sigma), self.transform, self.taper)

    def in_z(self, density: Density) -> Density:
        covariates = _own(density.covariates)
        theta = covariates.split(density.theta)[2]
        return Density(self.shape, theta, covariates.own, density.index)

    def _standardize(self, theta: Array, covariates: Covariates, y: Array) -> tuple[Array, Array]:
        z, slope = self.placement(theta, covariates).standardize(y if y.ndim == 2 else y[:, None])
        return np.clip(z, -_FARTHEST, _FARTHEST), np.where(np.abs(z) < _FARTHEST, slope, -np.inf)

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        z, slope = self._standardize(theta, covariates, y)
        rows = _own(covariates)
        return self.shape.exponent(rows.split(theta)[2], rows.own, z) + slope

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        z = self._standardize(theta, covariates, y)[0]
        ones = np.ones((1, z.shape[1]))
        return np.stack(
            [self.average_in_z(theta, covariates, row[None], ones) for row in z], axis=1
        )

    def average_in_z(self, theta: Array, covariates: Covariates, z: Array, weights: Array) -> Array:
        """Σ weights · features at z, less the constant -1 that log σ adds: (d, n)."""
        rows = _own(covariates)
        shape, sigma = rows.split(theta)[2], self.placement(theta, rows).sigma
        some = rows.own if z.ndim == 2 or self.shape.varies else rows.own[:1]
        slope = self.shape.slope(shape, some, z)
        pull = np.where(weights == 0, 0, -slope * weights)
        moved, stretched = pull.sum(axis=0), z @ pull if z.ndim == 1 else (z * pull).sum(axis=0)
        location, scale = rows.predictors
        blocks = location.dense() * moved / sigma, scale.dense() * stretched
        return np.vstack([*blocks, self.shape.average(shape, rows.own, z, weights)])


@dataclass(frozen=True)
class PlacedTable(ContinuousTable):
    """A table in z, with each row's map to y."""

    inner: PanelTable
    placement: Placement
    kernel: ResponseKernel
    index: Array
    log_norm: Array
    error: Array

    @functools.cached_property
    def y(self) -> Array:
        z = self.inner.y
        return self.placement.response(z if z.ndim == 2 else z[:, None])

    @property
    def p(self) -> Array:
        return self.inner.p

    @property
    def spread(self) -> float:
        return float(np.diff(self.placement.response(np.array([[0.0], [1.0]])), axis=0).min())

    def tail(self, column: Array, y: Array, side: int) -> Array:
        return self.inner.tail(column, self.placement[column].standardize(y)[0], side)

    def quantile(self, column: Array, q: Array, side: int) -> Array:
        return self.placement[column].response(self.inner.quantile(column, q, side))

    def part(self, y: Array, side: int) -> Array:
        return self.inner.part(self.placement.standardize(y)[0], side)

    def middle_cdf(self) -> Array:
        return self.inner.middle_cdf()

    def grid(self) -> Array:
        return self.placement.response(self.inner.grid())

    def average(self, density: Density, weights: Array) -> Array:
        return self.kernel.average_in_z(density.theta, density.covariates, self.inner.y, weights)


@dataclass
class PlacedTabulator(Tabulator):
    """If all rows have one shape and the support cuts none of it, one table serves them all."""

    kernel: ResponseKernel
    mesh: Mesh
    support: Support
    typical: float
    _shared: dict[Accuracy, PanelTable] = field(default_factory=dict)

    @functools.cached_property
    def _panels(self) -> PanelTabulator:
        return PanelTabulator(self.mesh, 0.0)

    def _placed(self, density: Density, tables: Iterator[PanelTable]) -> Iterator[DensityTable]:
        """``tables`` number their rows by their place in ``density``."""
        placement = self.kernel.placement(density.theta, density.covariates)
        for table in tables:
            own = density.index[table.index], table.log_norm, table.error
            yield PlacedTable(table, placement[table.index], self.kernel, *own)

    def _in_z(self, density: Density) -> Density:
        return dataclasses.replace(self.kernel.in_z(density), index=np.arange(len(density)))

    def prepare(self, density: Density, accuracy: Accuracy) -> Tables:
        transform, kernel = self.kernel.transform, self.kernel
        if kernel.taper is not None:
            accuracy = Accuracy(accuracy.smallest)  # its far tails carry no moment
        elif accuracy.power and transform is not None and any(transform._exponential):
            accuracy = Accuracy(min(accuracy.smallest, _DEEP), accuracy.power)
        if limits(self.support, transform) is not None:
            ends = np.array(self.support.bounds)[:, None]
            return lambda some: self._within(some, ends, accuracy)
        if kernel.shape.varies:
            tables = self._panels.prepare(self._in_z(density), accuracy)
            return lambda some: self._placed(some, tables(self._in_z(some)))  # type: ignore[arg-type]
        if accuracy not in self._shared and len(density):
            self._shared[accuracy] = own_table(self._in_z(density[:1]), self.mesh, accuracy)
        return lambda some: self._placed(some, _repeated(self._shared[accuracy], len(some)))

    def _within(
        self, density: Density, window: Array, accuracy: Accuracy
    ) -> Iterator[DensityTable]:
        placement = self.kernel.placement(density.theta, density.covariates)
        ends = placement.standardize(np.clip(window, *self.support.bounds))[0]
        ends = self._panels.within_reach(ends)
        inner = self._in_z(density)
        tables = (
            own_table(inner[block], self.mesh, accuracy, ends[:, block])
            for block in blocks(len(inner), 1, 512)
            if (ends[0, block] < ends[1, block]).any()
        )
        return self._placed(density, tables)

    def windows(self, density: Density, window: Array) -> Iterator[DensityTable]:
        return self._within(density, window, Accuracy())

    def far_moments(self, density: Density, power: int) -> list[Array]:
        masses = self._panels.far_moments(self._in_z(density), power)
        transform = self.kernel.transform
        placement = self.kernel.placement(density.theta, density.covariates)
        for side, bound in enumerate(self.support.bounds):
            if np.isfinite(bound) or self.kernel.taper is not None:
                masses[side] = masses[side][:0]
            elif transform is not None and transform._exponential[side]:
                z = self.mesh.axis.tails[side].ladder[-2:, None]
                masses[side] = masses[side] + power * np.abs(z) * placement.sigma
            elif transform is not None:  # a bounded T, under which y's tails fall exponentially
                masses[side] = masses[side][:0]
        return masses


class PlacedLaw(InterpolatedMeans, TabulatedLaw):
    tabulator: PlacedTabulator

    def __post_init__(self) -> None:
        super().__post_init__()
        self.theta, self.covariates = self.density.theta, _own(self.density.covariates)

    @property
    def shares_shape(self) -> bool:
        return not self.tabulator.kernel.shape.varies

    def of_rows(self, theta: Array, covariates: RegressionCovariates) -> PlacedLaw:
        kernel = dataclasses.replace(self.tabulator.kernel, size=len(theta))
        density = Density(kernel, theta, covariates, np.arange(len(covariates)))
        tabulator = dataclasses.replace(self.tabulator, kernel=kernel)
        return PlacedLaw(density, tabulator, self.support, Notes())


def _repeated(table: PanelTable, n: int) -> Iterator[PanelTable]:
    """A table of one row, as views that stand for n equal rows."""
    for block in blocks(n, table.values.size, _TABLE_CELLS):
        index = np.arange(block.start, block.stop)
        names = ("values", "mass", "total", "log_norm", "error")
        views: dict[str, Any] = {
            name: np.broadcast_to(
                getattr(table, name), (*getattr(table, name).shape[:-1], len(index))
            )
            for name in names
        }
        yield dataclasses.replace(table, index=index, **views)
