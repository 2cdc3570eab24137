"""The means of many rows that differ only in a location and a log scale, by interpolation.

The law itself supplies the values at the nodes. Whatever it warns of there, or a series cannot
follow, is left to it row by row.
"""

from __future__ import annotations

import dataclasses
import functools
from abc import abstractmethod

import numpy as np

from cdewlr._distribution.chebyshev import Series, box_around
from cdewlr._distribution.law import Expectation, Law
from cdewlr._regression.predictors import Predictor, RegressionCovariates
from cdewlr._typing import Array

_FEWEST_ROWS = 1_000  # fewer are integrated about as quickly as the nodes would be
_ERROR = 1e-8  # allowed in a mean, as a share of the narrowest interquartile range
_ROUNDING = 1e-13


class InterpolatedMeans(Law):
    """Comes before the class that integrates. A mean that must be positive is taken in logs."""

    theta: Array
    covariates: RegressionCovariates

    @property
    def shares_shape(self) -> bool:
        """Whether the two predictors are all that tells the rows apart."""
        return True

    @abstractmethod
    def of_rows(self, theta: Array, covariates: RegressionCovariates) -> InterpolatedMeans:
        """The same family's law for other rows, with notes of its own."""

    @functools.cached_property
    def eta(self) -> Array:
        return self.covariates.eta(self.theta)

    @property
    def _logged(self) -> bool:
        return self.bounds[0] >= 0

    def _integrated_mean(self) -> Array:
        return super().mean()

    def _at_nodes(self, gradient: bool, eta: Array) -> tuple[Array, Array] | None:
        """The mean, or its slopes in the predictors and the shared parameters; and their errors."""
        ones, shared = np.ones((1, eta.shape[1])), self.covariates.split(self.theta)[-1]
        alike = self.covariates[np.zeros(eta.shape[1], dtype=int)]
        rows = dataclasses.replace(alike, predictors=tuple(Predictor(ones, each) for each in eta))
        law = self.of_rows(np.append([0.0, 0.0], shared), rows)
        mean = law._integrated_mean()
        unit = mean if self._logged else 1
        spread = np.min(np.diff(law.quantile(law.everywhere(0.25, 0.75)), axis=0) / unit)
        if gradient:
            values = law.expectation_gradient(Expectation.of_power(1, mean)) / unit
            allowed = _ERROR * (spread + np.abs(values).max(axis=1))
        else:
            values = (np.log(mean) if self._logged else mean)[None]
            allowed = _ERROR * spread + _ROUNDING * np.abs(values).max(axis=1)
        usable = np.isfinite(values).all() and spread > 0 and not law.notes.found
        return (values, allowed) if usable else None

    @functools.cached_property
    def _box(self) -> Array | None:
        if len(self) < _FEWEST_ROWS or not self.shares_shape:
            return None
        return box if np.isfinite(box := box_around(self.eta)).all() else None

    def _series(self, gradient: bool) -> Series | None:
        if self._box is None:
            return None
        key = type(self), gradient, self.theta.tobytes(), self._box.tobytes()
        if key not in self.notes.series:
            function = functools.partial(self._at_nodes, gradient)
            self.notes.series[key] = Series.of(function, self._box)
        return self.notes.series[key]

    def mean(self) -> Array:
        if (series := self._series(gradient=False)) is None:
            return self._integrated_mean()
        return np.exp(series(self.eta)[0]) if self._logged else series(self.eta)[0]

    def total_mean_gradient(self, mean: Array, weight: Array) -> Array:
        if (series := self._series(gradient=True)) is None:
            return super().total_mean_gradient(mean, weight)
        weight = weight * mean if self._logged else weight
        pairs = zip(self.covariates.predictors, series(self.eta, slice(2)), strict=True)
        each = [x.total(slope * weight) for x, slope in pairs]
        return np.concatenate([*each, series.total(self.eta, weight)[2:]])
