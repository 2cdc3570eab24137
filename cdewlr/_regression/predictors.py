"""The columns of a linear predictor on some rows, and the products that a pass needs of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.kernels import Covariates
from cdewlr._typing import Array


@dataclass(frozen=True)
class Predictor:
    """``columns`` is (p, n), and ``offset`` (n,) or None."""

    columns: Array
    offset: Array | None = None

    @property
    def width(self) -> int:
        return len(self.columns)

    def __len__(self) -> int:
        return self.columns.shape[1]

    def __getitem__(self, which: slice | Array) -> Predictor:
        offset = None if self.offset is None else self.offset[which]
        return Predictor(np.ascontiguousarray(self.columns[:, which]), offset)

    def __call__(self, coefficients: Array) -> Array:
        value = np.dot(coefficients, self.columns)
        return value if self.offset is None else value + self.offset

    def dense(self) -> Array:
        return self.columns

    def shifted(self, more: Array) -> Predictor:
        return Predictor(self.columns, more if self.offset is None else self.offset + more)

    def whitened(self, scale: Array) -> Predictor:
        """The columns whose coefficients are φ, where θ = ``scale`` φ."""
        return Predictor(np.dot(scale.T, self.columns), self.offset)

    def sizes(self) -> Array:
        """Each row's xᵀx."""
        return np.einsum("pn,pn->n", self.columns, self.columns)

    def total(self, values: Array, weight: Array | None = None) -> Array:
        """Σ weight · x · value. ``values`` (n,) gives (p,), and (k, n) gives (p, k)."""
        return np.dot(self.columns if weight is None else self.columns * weight, values.T)

    def cross(self, other: Predictor, weight: Array) -> Array:
        """Σ weight · x x_otherᵀ."""
        return np.dot(self.columns, (other.columns * weight).T)

    def variance(self, root: Array) -> Array:
        """Each row's xᵀ ``root`` ``root``ᵀ x."""
        white = np.dot(root.T, self.columns)
        return np.einsum("kn,kn->n", white, white)


@dataclass(frozen=True, kw_only=True)
class RegressionCovariates(Covariates):
    """``a`` and ``extra`` are the shape's."""

    location: Predictor
    scale: Predictor

    def __getitem__(self, which: slice | Array) -> RegressionCovariates:
        own = self.shape[which]
        return RegressionCovariates(
            own.a, own.extra, location=self.location[which], scale=self.scale[which]
        )

    @property
    def shape(self) -> Covariates:
        return Covariates(self.a, self.extra)

    def split(self, theta: Array) -> list[Array]:
        """The coefficients of the location, the scale and the shape."""
        return np.split(theta, np.cumsum([self.location.width, self.scale.width]))

    def place(self, theta: Array) -> tuple[Array, Array]:
        """Each row's m and log σ."""
        location, scale, _ = self.split(theta)
        return self.location(location), self.scale(scale)
