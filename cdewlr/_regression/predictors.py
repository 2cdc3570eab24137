"""The columns of a linear predictor on some rows, and the products that a pass needs of them."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cdewlr._likelihood.coordinates import rescaled
from cdewlr._likelihood.kernels import Covariates
from cdewlr._regression.groups import Loadings
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_WIDE = 24  # with more columns than this, a symmetric product is worth setting up
_STRIP = 128  # columns, which is enough for a matrix product to run at full speed


@dataclass(frozen=True)
class Predictor:
    """``columns`` is (p, n), and ``offset`` (n,) or None.

    Random effects of many levels follow those columns, as the sparse matrix ``groups`` (n, q).
    """

    columns: Array
    offset: Array | None = None
    groups: sparse.csr_matrix | None = None

    @property
    def width(self) -> int:
        return len(self.columns) + (0 if self.groups is None else self.groups.shape[1])

    def __len__(self) -> int:
        return self.columns.shape[1]

    def __getitem__(self, which: slice | Array) -> Predictor:
        offset, groups = (None if v is None else v[which] for v in (self.offset, self.groups))
        return Predictor(np.ascontiguousarray(self.columns[:, which]), offset, groups)

    def __call__(self, coefficients: Array) -> Array:
        value = np.dot(coefficients[: len(self.columns)], self.columns)
        if self.groups is not None:
            value += self.groups @ coefficients[len(self.columns) :]
        return value if self.offset is None else value + self.offset

    def dense(self) -> Array:
        return (
            self.columns
            if self.groups is None
            else np.vstack([self.columns, self.groups.T.toarray()])
        )

    def shifted(self, more: Array) -> Predictor:
        return dataclasses.replace(self, offset=more if self.offset is None else self.offset + more)

    def whitened(self, scale: Array) -> Predictor:
        """The columns whose coefficients are φ, where θ = ``scale`` φ only rescales the groups."""
        p = len(self.columns)
        groups = None if self.groups is None else scaled(self.groups, np.diag(scale)[p:], 1)
        return Predictor(rescaled(scale[:p, :p].T, self.columns), self.offset, groups)

    def squared(self) -> Predictor:
        return Predictor(
            self.columns**2, None, None if self.groups is None else self.groups.power(2)
        )

    def sizes(self) -> Array:
        """Each row's xᵀx, over the dense columns."""
        return np.einsum("pn,pn->n", self.columns, self.columns)

    def total(self, values: Array, weight: Array | None = None) -> Array:
        """Σ weight · x · value. ``values`` (n,) gives (p,), and (k, n) gives (p, k)."""
        groups = self.groups
        if weight is not None and len(values) < len(self.columns):
            values, weight = values * weight, None
        elif weight is not None and groups is not None:
            groups = scaled(groups, weight)
        found = np.dot(self.columns if weight is None else self.columns * weight, values.T)
        return found if groups is None else np.concatenate([found, groups.T @ values.T])

    def cross(self, other: Predictor, weight: Array) -> Array:
        """Σ weight · x x_otherᵀ."""
        if other is self and self.groups is None and len(self.columns) > _WIDE:
            return _gram(self.columns, weight)
        found = self.total(other.columns, weight)
        if other.groups is None:
            return found
        weighted = scaled(other.groups, weight)
        rest = [] if self.groups is None else [(self.groups.T @ weighted).toarray()]
        return np.hstack([found, np.vstack([self.columns @ weighted, *rest])])

    def add_square(self, out: Array, weight: Array) -> None:
        """Add Σ weight · xxᵀ to ``out``, touching only the pairs of groups that occur."""
        if self.groups is None:
            out += self.cross(self, weight)
            return
        p, weighted = len(self.columns), scaled(self.groups, weight)
        border, pairs = self.columns @ weighted, (self.groups.T @ weighted).tocoo()
        dense = Predictor(self.columns)
        out[:p, :p] += dense.cross(dense, weight)
        out[:p, p:] += border
        out[p:, :p] += border.T
        out[p + pairs.row, p + pairs.col] += pairs.data

    def variance(self, root: Array) -> Array:
        """Each row's xᵀ ``root`` ``root``ᵀ x, in the root's precision if there are no groups."""
        p = len(self.columns)
        if self.groups is None:
            found, columns = np.zeros(len(self)), self.columns.astype(root.dtype, copy=False)
            # A triangular root costs half as much in strips, each without its rows of zeros.
            for strip in np.array_split(root, root.shape[1] // _STRIP + 1, axis=1):
                stop = np.flatnonzero(strip.any(axis=1)).max(initial=0) + 1
                white = strip[:stop].T @ columns[:stop]
                found += np.einsum("kn,kn->n", white, white)
            return found
        own, across = root[:p] @ root[:p].T, root[p:] @ root[:p].T
        mixed = own @ self.columns + 2 * (self.groups @ across).T
        cells = np.divmod(np.flatnonzero(root[p:] != 0), root.shape[1])
        thin = sparse.csr_matrix((root[p:][cells], cells), root[p:].shape)
        if thin.nnz < root[p:].size / 8:  # as it is where the groups were eliminated first
            if np.diff(self.groups.indptr).max(initial=0) <= 1:
                rest = self.groups.power(2) @ thin.power(2).sum(axis=1)
            else:
                rest = (self.groups @ thin).power(2).sum(axis=1)
        else:
            used = np.unique(self.groups.indices)
            some, pairs = self.groups[:, used], root[p + used] @ root[p + used].T
            rest = np.vstack(
                [
                    some[b].multiply(some[b] @ pairs).sum(axis=1)
                    for b in blocks(len(self), len(used))
                ]
            )
        return np.maximum(np.einsum("pn,pn->n", self.columns, mixed) + np.ravel(rest), 0)


def scaled(groups: sparse.csr_matrix, values: Array, axis: int = 0) -> sparse.csr_matrix:
    """Each row, or on ``axis`` 1 each column, times its value."""
    each = values[groups.indices] if axis else np.repeat(values, np.diff(groups.indptr))
    return sparse.csr_matrix((groups.data * each, groups.indices, groups.indptr), groups.shape)


def _gram(columns: Array, weight: Array) -> Array:
    """Σ weight · xxᵀ as products of a matrix with its own transpose, which cost half as much."""
    sign = 1 if weight.sum() > 0 else -1
    most = columns * np.sqrt(np.maximum(sign * weight, 0))
    rest = columns[:, sign * weight < 0] * np.sqrt(-sign * weight[sign * weight < 0])
    return sign * (most @ most.T - rest @ rest.T)


@dataclass(frozen=True, kw_only=True)
class RegressionCovariates(Covariates):
    """``a`` and ``extra`` are the family's own."""

    predictors: tuple[Predictor, ...]
    effects: Loadings | None = None

    def __getitem__(self, which: slice | Array) -> RegressionCovariates:
        own, predictors = self.own[which], tuple(x[which] for x in self.predictors)
        effects = self.effects and self.effects[which]
        return RegressionCovariates(own.a, own.extra, predictors=predictors, effects=effects)

    @property
    def own(self) -> Covariates:
        return Covariates(self.a, self.extra)

    def split(self, theta: Array) -> list[Array]:
        """The coefficients of each predictor, and then the family's own."""
        return np.split(theta, np.cumsum([x.width for x in self.predictors]))

    def eta(self, theta: Array) -> Array:
        return np.array([x(b) for x, b in zip(self.predictors, self.split(theta), strict=False)])
