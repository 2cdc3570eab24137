"""Normalising sums and their first two derivatives, a block of rows at a time.

With p_ij ∝ w_j exp(θ·h_ij + o_ij) over nodes j, row i has log Z_i = log Σ_j w_j exp(θ·h_ij + o_ij),
whose gradient in θ is E_i(h) = Σ_j p_ij h_ij, and whose Hessian is Cov_i(h).
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from cdewlr._likelihood.coordinates import Coordinates, WhitenedProducts
from cdewlr._likelihood.kernels import DENSE_CELLS, Covariates, Kernel, ProductKernel
from cdewlr._likelihood.nodes import Nodes, Window
from cdewlr._runtime.jobs import blocks
from cdewlr._typing import Array

_FLOOR = -600.0  # exp is many times slower where it underflows
_CHUNK_CELLS = 2**19  # numbers in a chunk's per-row sums, so that they stay in cache
_PAIRED_COLUMNS = 48  # up to this many columns of a, one product over all their pairs is fastest


@dataclass(frozen=True)
class Integrals:
    """Weighted rows, each integrated over the whole support or over its own closed window."""

    covariates: Covariates
    weight: Array
    lower: Array | None = None
    upper: Array | None = None

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, which: slice | Array) -> Integrals:
        if self.lower is None or self.upper is None:
            return Integrals(self.covariates[which], self.weight[which])
        return Integrals(
            self.covariates[which], self.weight[which], self.lower[which], self.upper[which]
        )

    def window(self, nodes: Nodes) -> Window | None:
        if self.lower is None or self.upper is None:
            return None
        return nodes.window(self.lower, self.upper)


@dataclass(frozen=True)
class Moments:
    """Weighted sums over rows of log Z, E(h) and Cov(h), in working coordinates."""

    log_norm: float
    mean: Array
    covariance: Array


class Summer:
    """The sums for one kernel, one θ and one set of nodes. Moments need ``coordinates``."""

    def __init__(self, kernel: Kernel, coordinates: Coordinates | None, nodes: Nodes, theta: Array):
        self.kernel, self.nodes, self.theta = kernel, nodes, theta
        if coordinates is not None:
            self.scale, self.products = coordinates.scale, coordinates.products
        self._table: Array | None = None

    def probabilities(self, integrals: Integrals) -> tuple[Array, Array, Array]:
        """log Z, the nodes (shared, or one column a row) and the mass on each."""
        y, covariates = self.nodes.y, integrals.covariates
        mass = self.kernel.on_nodes(self.theta, covariates, y, self.nodes.log_weight)(slice(None))
        if (window := integrals.window(self.nodes)) is not None:
            window.mask(mass, slice(None))
            if len(window.y):
                own = self.kernel.exponent(self.theta, covariates, window.y) + window.log_weight
                mass = np.vstack([mass, own])
                y = np.vstack([np.broadcast_to(y[:, None], (len(y), len(integrals))), window.y])
        top = mass.max(axis=0)
        mass = np.exp(mass - top)
        total = mass.sum(axis=0)
        return top + np.log(total), y, mass / total

    def by_row(self, integrals: Integrals) -> tuple[Array, Array]:
        """Each row's log Z and its E(h), the latter in θ's own coordinates."""
        log_norm, mean = np.empty(len(integrals)), np.empty((self.kernel.size, len(integrals)))
        shared = len(self.nodes.y)
        for block in blocks(len(integrals), shared, DENSE_CELLS // 2):
            covariates = integrals.covariates[block]
            log_norm[block], y, mass = self.probabilities(integrals[block])
            mean[:, block] = self.kernel.average(
                self.theta, covariates, self.nodes.y, mass[:shared]
            )
            if y.ndim == 2:
                mean[:, block] += self.kernel.average(
                    self.theta, covariates, y[shared:], mass[shared:]
                )
        return log_norm, mean

    def moments(self, integrals: Integrals) -> Moments:
        # With a row or two, tabulating the pairwise products of b costs more than it saves.
        if (
            isinstance(self.kernel, ProductKernel)
            and self.products is not None
            and len(integrals) > 2
        ):
            return self._product(self.kernel, self.products, integrals)
        return self._dense(integrals)

    def _dense(self, integrals: Integrals) -> Moments:
        """The moments from h itself (d, nodes, rows), centred within each row."""
        size = self.kernel.size
        free = self.scale.shape[1]
        log_norm, mean, covariance = 0.0, np.zeros(free), np.zeros((free, free))
        for block in blocks(len(integrals), len(self.nodes.y) * (size + 2), DENSE_CELLS):
            piece = integrals[block]
            logs, y, mass = self.probabilities(piece)
            h = self.kernel.features(self.theta, piece.covariates, y)
            h[:, mass == 0] = 0
            center = np.einsum("dkn,kn->dn", h, mass)
            h -= center[:, None]
            h *= np.sqrt(mass * piece.weight)
            white = self.scale.T @ h.reshape(size, -1)
            log_norm += logs @ piece.weight
            mean += self.scale.T @ (center @ piece.weight)
            covariance += white @ white.T
        return Moments(log_norm, mean, covariance)

    def _powers(self, kernel: ProductKernel, products: WhitenedProducts, y: Array) -> Array:
        """1, the whitened b, and its pairwise products."""
        left, right = _pairs(len(products.lengths))
        b = np.tensordot(products.white_b, kernel.b(y), 1)
        return np.concatenate([np.ones((1, *y.shape)), b, b[left] * b[right]])

    def _product(
        self, kernel: ProductKernel, products: WhitenedProducts, integrals: Integrals
    ) -> Moments:
        """The moments where h = a ⊗ b, so that Cov_i(h) = a_i a_iᵀ ⊗ Cov_i(b).

        The exponents (nodes, rows) are one matrix product. After one ``exp``, a second product
        with a table of 1, b and b's pairwise products gives every row's Z, E(b) and E(bbᵀ).
        """
        count, nodes = len(products.lengths), self.nodes
        if self._table is None:
            self._table = self._powers(kernel, products, nodes.y)
        table, cross = self._table, _CrossProducts(products)
        log_norm, mean = 0.0, np.zeros((len(products.white_a), count))
        width = len(table) * (1 if integrals.lower is None else 4) + len(products.white_a)
        for chunk in blocks(len(integrals), min(width, 1024), _CHUNK_CELLS):
            piece = integrals[chunk]
            exponents = kernel.on_nodes(self.theta, piece.covariates, nodes.y, nodes.log_weight)
            window, own = piece.window(nodes), None
            top, sums = np.full(len(piece), -np.inf), np.empty((len(table), len(piece)))
            if window is not None and len(window.y):
                own = kernel.exponent(self.theta, piece.covariates, window.y) + window.log_weight
                top = own.max(axis=0)
            for block in blocks(len(piece), len(nodes.y)):
                values = exponents(block)
                if window is not None:
                    window.mask(values, block)
                np.matmul(table, scaled_exp(values, top[block]), out=sums[:, block])
            if window is not None and own is not None:
                powers = self._powers(kernel, products, window.y)
                sums += np.einsum("fkn,kn->fn", powers, np.exp(own - top))
            # Unlike @, np.dot lets other threads run even when its result is small.
            log_norm += np.dot(top + np.log(sums[0]), piece.weight)
            sums[1:] /= sums[0]
            first, second = sums[1 : count + 1], sums[count + 1 :]
            second -= _pair_products(first, first)
            a = products.white_a @ piece.covariates.a
            weighted = a * piece.weight
            mean += np.dot(weighted, first.T)
            cross.add(a, weighted, second)
        project = products.expand @ self.scale
        covariance = project.T @ cross.total() @ project
        return Moments(log_norm, mean[products.cells] @ project, covariance)


def scaled_exp(values: Array, top: Array) -> Array:
    """exp(values - top) in place, having raised each row's ``top`` to its largest value."""
    values -= np.maximum(values.max(axis=0), top, out=top)
    return np.exp(values.clip(_FLOOR, 0, out=values), out=values)


_pairs = functools.cache(np.triu_indices)


def _pair_products(left: Array, right: Array) -> Array:
    """left[i] · right[j] for i ≤ j, in the order of ``_pairs``."""
    count = len(left)
    out, at = np.empty((count * (count + 1) // 2, left.shape[1])), 0
    for i in range(count):
        np.multiply(left[i], right[i:], out=out[at : at + count - i])
        at += count - i
    return out


class _CrossProducts:
    """Accumulates Σ_i w_i a_i a_iᵀ ⊗ Cov_i(b) over the cells that the kernel uses."""

    def __init__(self, products: WhitenedProducts) -> None:
        self.lengths, self.cells = products.lengths, products.cells
        self.width = int(products.lengths[0])
        self.paired = self.width <= _PAIRED_COLUMNS
        self.sum = np.zeros((1, 1) if self.paired else (len(self.cells[0]),) * 2)

    def add(self, a: Array, weighted: Array, covariance: Array) -> None:
        if self.paired:
            products = _pair_products(weighted[: self.width], a[: self.width])
            self.sum = self.sum + np.dot(products, covariance.T)
            return
        ends = np.cumsum(self.lengths)
        spans = [slice(end - length, end) for end, length in zip(ends, self.lengths, strict=True)]
        for values, q, r in zip(covariance, *_pairs(len(spans)), strict=True):
            block = a[: self.lengths[q]] @ (weighted[: self.lengths[r]] * values).T
            self.sum[spans[q], spans[r]] += block
            if q != r:
                self.sum[spans[r], spans[q]] += block.T

    def total(self) -> Array:
        if not self.paired:
            return self.sum
        cell_a, cell_b = self.cells
        pair_a, pair_b = _pair_numbers(self.width), _pair_numbers(len(self.lengths))
        return self.sum[pair_a[cell_a][:, cell_a], pair_b[cell_b][:, cell_b]]


def _pair_numbers(count: int) -> Array:
    numbers = np.zeros((count, count), dtype=int)
    left, right = _pairs(count)
    numbers[left, right] = numbers[right, left] = np.arange(len(left))
    return numbers
