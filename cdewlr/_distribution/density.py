"""Some rows' unnormalised densities, and how accurately they are to be tabulated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.axis import Axis
from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._typing import Array
from cdewlr.exceptions import NormalizationError

TOLERANCE = 2e-9  # for the interpolant's miss at a panel's ends, as a share of the normaliser
INTEGRATED = 0.05  # the miss swings about zero, so at most this share of it reaches the integral
TAIL = 1e-13  # the share of the mass that a table may leave out
DEPTHS = (1e-3, 1e-9, 1e-30, 1e-290)  # tail probabilities for which ever finer tables are built
ASKED = "some of the rows asked for"


class ImproperRows(NormalizationError):
    """``rows`` numbers some of the rows concerned, so that a caller can name them."""

    def __init__(self, message: str, rows: Array | None = None) -> None:
        super().__init__(message)
        self.rows = rows


@dataclass(frozen=True)
class Accuracy:
    """Probabilities keep their relative accuracy down to ``smallest``; moments to ``power``."""

    smallest: float = 1e-3
    power: int = 0

    @property
    def floor(self) -> float:
        return min(1.0, 1e3 * self.smallest)


@dataclass(frozen=True)
class Density:
    """A kernel at fixed θ, for some rows. ``index`` numbers them among all that were asked for."""

    kernel: Kernel
    theta: Array
    covariates: Covariates
    index: Array

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, which: slice | Array) -> Density:
        return Density(self.kernel, self.theta, self.covariates[which], self.index[which])

    def exponent(self, y: Array) -> Array:
        return self.kernel.exponent(self.theta, self.covariates, y)

    def far_mass(self, y: Array, log_length: Array) -> Array:
        """Log mass about far probes. Overflow there counts as none."""
        if not len(y):
            return np.empty((0, len(self)))
        mass = self.kernel.on_nodes(self.theta, self.covariates, y, log_length)(slice(None))
        return np.fmax(mass, -np.inf)


def leverage(axis: Axis, y: Array, power: int) -> Array:
    """The log weight that a moment puts on each point."""
    return power * np.log1p(np.abs(y - axis.center) / axis.scale)


def unexplained(miss: Array, ends: Array, y: Array, slope: Array) -> Array:
    """The miss, less what rounding the abscissae accounts for. Ends are on axis -2."""
    rounding = 200 * np.finfo(float).eps * np.nan_to_num(np.abs(y) / slope)
    return miss - (ends * rounding).sum(axis=-2)


def far_masses(density: Density, axis: Axis, power: int) -> list[Array]:
    """For each side, the log mass (or moment) about the axis's last two points; none if closed."""
    found = []
    for side, tail in enumerate(axis.tails):
        y = tail.ladder[:0] if tail.closed else tail.ladder[-2:]
        found.append(density.far_mass(y, axis.log_reach(side, y) + leverage(axis, y, power)))
    return found
