"""Observed rows, and their reduction to what each pass of the likelihood needs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._numerics.coordinates import Coordinates
from cdewlr._numerics.kernels import DENSE_CELLS, Kernel, ProductKernel, Rows
from cdewlr._numerics.partitions import PARTITION_ROWS, Local, Partitions, split
from cdewlr._numerics.runtime import blocks
from cdewlr._numerics.sums import Integrals
from cdewlr._numerics.ties import Ties
from cdewlr._typing import Array

_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class Batch:
    """Observed rows. ``censored`` and ``truncated`` hold (lower, upper) as (2, n) arrays.

    ``start`` is the number of rows before these in the whole data.
    """

    rows: Rows
    y: Array
    weight: Array
    censored: Array | None = None
    truncated: Array | None = None
    start: int = 0

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, which: slice | Array) -> Batch:
        windows = [None if w is None else w[:, which] for w in (self.censored, self.truncated)]
        return Batch(self.rows[which], self.y[which], self.weight[which], windows[0], windows[1])

    @property
    def exact(self) -> Array | slice:
        return slice(None) if self.censored is None else self.censored[0] == self.censored[1]

    def normalizers(self) -> Integrals:
        return Integrals(
            self.rows, self.weight, *(() if self.truncated is None else self.truncated)
        )

    def numerators(self) -> Integrals | None:
        """The censored rows' windows."""
        if self.censored is None:
            return None
        return Integrals(self.rows, self.weight, *self.censored)[
            self.censored[0] < self.censored[1]
        ]


@dataclass(frozen=True)
class Grouped:
    """Exact responses whose covariates take few values. Response i has row ``group[i]``."""

    rows: Rows
    group: Array
    y: Array
    weight: Array

    def normalizers(self) -> Integrals:
        return Integrals(self.rows, np.bincount(self.group, self.weight))


@dataclass(frozen=True)
class Shard:
    """A batch made ready for many passes.

    For a kernel linear in θ, the exact rows reduce to ``constant + statistic · φ``.
    """

    normalizers: Integrals
    numerators: Integrals | None
    constant: float
    statistic: Array
    nonlinear: Batch | None = None

    def integrals(self) -> list[Integrals]:
        return [part for part in (self.normalizers, self.numerators) if part]


def observed(
    kernel: Kernel, theta: Array, rows: Rows, y: Array, weight: Array
) -> tuple[float, Array]:
    """The weighted sum of the exponent at each row's own points, and its gradient in θ."""
    gradient = kernel.average(theta, rows, y, weight).sum(axis=1)
    return float(np.vdot(kernel.exponent(theta, rows, y), weight)), gradient


def _statistic(
    kernel: ProductKernel, coordinates: Coordinates, a: Array, b: Array
) -> tuple[float, Array]:
    """Σ a ⊗ b over rows: the offsets' share, and the rest in φ."""
    tensor = coordinates.tensor
    assert tensor is not None
    constant = np.vdot(a[kernel.ia[kernel.size :]], b[kernel.ib[kernel.size :]])
    cross = np.dot(tensor.white_a @ a, (tensor.white_b @ b).T)
    return float(constant), cross[tensor.cells] @ (tensor.expand @ coordinates.scale)


def _responses(ties: Ties | None, y: Array, weight: Array) -> tuple[Array, Array]:
    """The points (k, n) that stand for each response, and their weights."""
    points, shares = (y[None], np.ones(1)) if ties is None else ties.points(y)
    return points, shares[:, None] * weight


def prepare(
    kernel: Kernel, coordinates: Coordinates, ties: Ties | None, batch: Batch | Grouped
) -> Shard:
    if isinstance(batch, Grouped):
        assert isinstance(kernel, ProductKernel)
        sums = np.zeros((len(kernel.center), len(batch.rows)))
        for block in blocks(len(batch.y), len(sums), DENSE_CELLS):
            y, weight = _responses(ties, batch.y[block], batch.weight[block])
            for total, values in zip(sums, (kernel.b(y) * weight).sum(axis=1), strict=True):
                total += np.bincount(batch.group[block], values, len(total))
        return Shard(
            batch.normalizers(), None, *_statistic(kernel, coordinates, batch.rows.a, sums)
        )
    exact, zero = batch[batch.exact], np.zeros(coordinates.scale.shape[1])
    normalizers, numerators = merge_equal(batch.normalizers()), batch.numerators()
    if not exact or not kernel.linear:
        return Shard(normalizers, numerators, 0.0, zero, exact or None)
    y, weight = _responses(ties, exact.y, exact.weight)
    if isinstance(kernel, ProductKernel):
        b = np.einsum("qkn,kn->qn", kernel.b(y), weight)
        return Shard(normalizers, numerators, *_statistic(kernel, coordinates, exact.rows.a, b))
    constant, gradient = observed(kernel, np.zeros(kernel.size), exact.rows, y, weight)
    return Shard(normalizers, numerators, constant, gradient @ coordinates.scale)


def merge_equal(part: Integrals, probe: int = 1024) -> Integrals:
    """Rows with equal covariates share one normaliser."""
    a = part.rows.a
    if part.lower is not None or part.rows.extra is not None or len(part) < 2:
        return part
    mixer = np.sqrt(np.arange(2, len(a) + 2) + _GOLDEN)
    head = np.einsum("p,pn->n", mixer, a[:, :probe])
    if len(np.unique(head)) == len(head):
        return part
    codes, keys = pd.factorize(np.einsum("p,pn->n", mixer, a))
    example = np.empty(len(keys), dtype=int)
    example[codes] = np.arange(len(codes))
    if not np.array_equal(a[:, example[codes]], a):
        return part
    return Integrals(part.rows[example], np.bincount(codes, part.weight))


def pool(shards: Partitions[Shard]) -> Partitions[Shard]:
    """Join local shards that merging or thinning has made small, and divide them afresh."""

    def size(shard: Shard) -> float:
        part = shard.normalizers
        plain = shard.numerators is None and part.lower is None and part.rows.extra is None
        return len(part) if plain else np.inf

    if not isinstance(shards, Local) or not shards.stored:
        return shards
    sizes = shards.collect(size)
    if len(sizes) == 1 or sum(sizes) > PARTITION_ROWS:
        return shards
    pieces = shards.pieces()
    rows = Rows(np.hstack([shard.normalizers.rows.a for shard in pieces]))
    weight = np.concatenate([shard.normalizers.weight for shard in pieces])
    constant = sum(shard.constant for shard in pieces)
    statistic = np.sum([shard.statistic for shard in pieces], axis=0)
    merged = merge_equal(Integrals(rows, weight), probe=len(weight))
    first, *rest = split(len(merged), max(len(statistic), 1))
    others = [Shard(merged[rows], None, 0.0, 0 * statistic) for rows in rest]
    return Local.of([Shard(merged[first], None, constant, statistic), *others])


def thin(coordinates: Coordinates, rate: float, batch: Batch) -> Batch:
    chance = np.full(len(batch), rate)
    if coordinates.tensor is not None:
        white = coordinates.tensor.white_a @ batch.rows.a
        chance *= (1 + np.einsum("pn,pn->n", white, white) / len(white)) / 2
    draw = np.arange(batch.start, batch.start + len(batch)) * _GOLDEN
    chosen = np.flatnonzero(draw - np.floor(draw) < chance)
    kept = batch[chosen]
    return dataclasses.replace(kept, weight=kept.weight * rate / np.minimum(chance[chosen], 1))
