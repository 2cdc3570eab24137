"""Kernels: the exponent of the density, and its derivatives in θ.

A response argument ``y`` is one-dimensional when all rows share it, and (k, n) when each row
has its own k values.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

IMPOSSIBLE = -1e100  # stands for an offset of minus infinity, which cannot be multiplied by zero
DENSE_CELLS = 2**20  # numbers in a block of columns × nodes × rows: 8 MB, for each thread


@dataclass(frozen=True)
class Covariates:
    """Covariate rows: the columns a(x), and whatever terms that do not factor need."""

    a: Array
    extra: pd.DataFrame | None = None

    def __len__(self) -> int:
        return self.a.shape[1]

    def __getitem__(self, which: slice | Array) -> Covariates:
        extra = None if self.extra is None else self.extra.take(np.arange(len(self))[which])
        return Covariates(self.a[:, which], extra)


class Kernel(ABC):
    size: int
    linear = True

    @abstractmethod
    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        """θ·h + o, up to a constant for each row: (k, n)."""

    @abstractmethod
    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        """The derivative of :meth:`exponent` in θ: (d, k, n)."""

    def origin(self, covariates: Covariates) -> Array:
        """What :meth:`features` subtracts from the formula's own h: (d, n)."""
        return np.zeros((self.size, len(covariates)))

    @property
    def difference_steps(self) -> Array | None:
        """The steps in θ, if :meth:`features` is found by differences."""
        return None

    def with_steps(self, steps: Array) -> Kernel:
        return self

    def on_nodes(
        self, theta: Array, covariates: Covariates, y: Array, log_weight: Array
    ) -> Callable[[slice], Array]:
        """A function from a block of rows to its exponents plus log weights."""
        return lambda block: self.exponent(theta, covariates[block], y) + log_weight[:, None]

    def average(self, theta: Array, covariates: Covariates, y: Array, weights: Array) -> Array:
        """Σ_k weights · features for each row: (d, n)."""
        out = np.empty((self.size, len(covariates)))
        for block in blocks(len(covariates), len(y) * self.size, DENSE_CELLS):
            h = self.features(theta, covariates[block], y if y.ndim == 1 else y[:, block])
            h[:, weights[:, block] == 0] = 0
            out[:, block] = np.einsum("dkn,kn->dn", h, weights[:, block])
        return out


@dataclass
class ProductKernel(Kernel):
    """Columns a(x)[ia] · b(y)[ib]. Those past ``size`` are offsets, with coefficient 1."""

    basis: Callable[[Array], Array]
    ia: Array
    ib: Array
    size: int
    center: Array
    _shared: dict[bytes, Array] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_shared": {}}

    def b(self, y: Array) -> Array:
        """b(y) less its value at a central response, which avoids cancellation later."""
        if y.ndim == 2:
            return (self.basis(y.ravel()) - self.center[:, None]).reshape(-1, *y.shape)
        key = y.tobytes()
        found = self._shared.get(key)
        if found is None:
            if len(self._shared) > 4:
                self._shared.clear()
            found = self._shared[key] = self.basis(y) - self.center[:, None]
        return found

    def _matrix(self, theta: Array, covariates: Covariates) -> Array:
        matrix = np.zeros((len(self.center), len(covariates.a)))
        np.add.at(matrix, (self.ib, self.ia), np.append(theta, np.ones(len(self.ia) - self.size)))
        return matrix

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        coefficients = self._matrix(theta, covariates) @ covariates.a
        if y.ndim == 1:
            return self.b(y).T @ coefficients
        return np.einsum("qkn,qn->kn", self.b(y), coefficients)

    def on_nodes(
        self, theta: Array, covariates: Covariates, y: Array, log_weight: Array
    ) -> Callable[[slice], Array]:
        left = np.column_stack([self.b(y).T, log_weight])
        right = np.ones((left.shape[1], len(covariates)))
        np.matmul(self._matrix(theta, covariates), covariates.a, out=right[:-1])
        return lambda block: left @ right[:, block]

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        b = self.b(y)[self.ib[: self.size]]
        return (b if y.ndim == 2 else b[:, :, None]) * covariates.a[self.ia[: self.size], None, :]

    def origin(self, covariates: Covariates) -> Array:
        return self.center[self.ib[: self.size], None] * covariates.a[self.ia[: self.size]]

    def average(self, theta: Array, covariates: Covariates, y: Array, weights: Array) -> Array:
        b = self.b(y)
        mean = b @ weights if y.ndim == 1 else np.einsum("qkn,kn->qn", b, weights)
        return mean[self.ib[: self.size]] * covariates.a[self.ia[: self.size]]


def _each(covariates: Covariates, y: Array) -> Array:
    return y if y.ndim == 2 else np.broadcast_to(y[:, None], (len(y), len(covariates)))


@dataclass
class DenseKernel(Kernel):
    """Linear in θ, with terms that do not factor. The last of ``columns`` is the offset."""

    columns: Callable[[Covariates, Array], Array]
    size: int

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        y = _each(covariates, y)
        out = np.empty(y.shape)
        for block in blocks(len(covariates), len(y) * (self.size + 1), DENSE_CELLS):
            columns = self.columns(covariates[block], y[:, block])
            out[:, block] = np.tensordot(theta, columns[:-1], 1) + columns[-1]
        return out

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return self.columns(covariates, _each(covariates, y))[:-1]


@dataclass
class FunctionKernel(Kernel):
    """Any function of θ. ``bind`` gives the exponent and its Jacobian (or None) at fixed points.

    Without a Jacobian, central differences are taken with ``steps``.
    """

    bind: Callable[
        [Covariates, Array], tuple[Callable[[Array], Array], Callable[[Array], Array] | None]
    ]
    size: int
    steps: Array | None
    linear = False

    @property
    def difference_steps(self) -> Array | None:
        return self.steps

    def with_steps(self, steps: Array) -> FunctionKernel:
        return FunctionKernel(self.bind, self.size, steps)

    def exponent(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        return self.bind(covariates, _each(covariates, y))[0](theta)

    def features(self, theta: Array, covariates: Covariates, y: Array) -> Array:
        value, jacobian = self.bind(covariates, _each(covariates, y))
        if jacobian is not None:
            return jacobian(theta)
        assert self.steps is not None
        pairs = [(theta + step, theta - step) for step in np.diag(self.steps)]
        return np.array([(value(up) - value(down)) / (up - down).sum() for up, down in pairs])
