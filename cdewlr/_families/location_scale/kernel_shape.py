"""A shape that the user writes as a kernel, in which the response's name stands for z."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._families.location_scale.shapes import Along, Shape, for_each_row
from cdewlr._formula.design import Column, Design
from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import Covariates, Kernel
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.sums import Integrals, Summer
from cdewlr._regression.predictors import Predictor
from cdewlr._solvers.smoothing import Rule
from cdewlr._typing import Array

# A kernel is any Python code, so its slopes in z are five-point differences. z is standardised,
# so one relative step suits every kernel, and leaves an error near 1e-10.
_STEP = 2e-3
# A sharp edge asks for ever less penalty. This holds a smooth's root mean square to about ten nats.
_LEAST_SMOOTHING = 0.01
_POINTS = np.arange(-2.0, 3.0)[:, None]
_FIRST, _SECOND = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12


@dataclass(frozen=True)
class KernelShape(Shape):
    """``coordinates`` hold the whitened products for its sums, and as ``flat`` its start."""

    design: Design
    coordinates: Coordinates

    @functools.cached_property
    def _kernel(self) -> Kernel:
        return self.design.kernel(0.0)

    @functools.cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple(dataclasses.replace(c, a=c.a + c.m) for c in self.design.columns)

    @property
    def flexible(self) -> bool:  # type: ignore[override]
        return self.design.open_tails

    @property
    def varies(self) -> bool:
        return bool(self.design.kinds)

    @property
    def designs(self) -> tuple[Design, ...]:
        return (self.design,)

    @property
    def breaks(self) -> Array:
        return self.design.breaks()

    @property
    def start(self) -> Array:
        return self.coordinates.flat

    def describe(self, theta: Array) -> str:
        return f"the kernel {self.design.formula}, where {self.design.response.name} stands for z"

    def rules(self, nobs: float) -> dict[str, Rule]:
        return {column.penalty: Rule(floor=_LEAST_SMOOTHING) for column in self.columns}

    def covariates(self, frame: pd.DataFrame, location: Predictor) -> Covariates:
        return self.design.covariates(frame)

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return self._kernel.exponent(theta, covariates, y)

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return self._kernel.features(theta, covariates, y)

    def average(self, theta: Array, covariates: Covariates, y: Array, weights: Array) -> Array:
        return self._kernel.average(theta, covariates, y, weights)

    def slope(self, theta: Array, covariates: Covariates, z: Array) -> Array:
        step = _STEP * np.hypot(1, z)
        change = sum(
            weight * self.exponent(theta, covariates, z + k * step)
            for k, weight in zip(_POINTS[:, 0], _FIRST, strict=True)
            if weight
        )
        return change / for_each_row(step, covariates)

    def along(self, theta: Array, covariates: Covariates, z: Array) -> Along:
        step = _STEP * np.hypot(1, z)
        points = z + _POINTS * step
        e, h = self.exponent(theta, covariates, points), self.features(theta, covariates, points)
        exponent = e[2], _FIRST @ e / step, _SECOND @ e / step**2
        flat = np.zeros((self.size, self.size))
        return Along(*exponent, h[:, 2], _FIRST @ h / step, lambda weight: flat)

    def integrate(
        self, theta: Array, nodes: Nodes, integrals: Integrals
    ) -> tuple[Array, Array, Array, Array]:
        in_theta = dataclasses.replace(self.coordinates, scale=np.eye(self.size))
        summer = Summer(self._kernel, in_theta, nodes, theta)
        covariance = summer.moments(integrals).covariance
        return *summer.by_row(integrals), covariance, covariance
