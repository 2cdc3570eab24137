"""The one likelihood. Weights, censoring, truncation, discrete supports and Dask all use it.

Row i contributes log N_i - log Z_i. Z_i integrates exp(θ·h + o) over the support, or over the
row's truncation window. N_i is that integrand at y_i, or its integral over a censoring window.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._numerics.coordinates import Coordinates
from cdewlr._numerics.kernels import DENSE_CELLS, Kernel, ProductKernel, Rows
from cdewlr._numerics.nodes import Nodes
from cdewlr._numerics.partitions import PARTITION_ROWS, Local, Partitions, split
from cdewlr._numerics.runtime import blocks
from cdewlr._numerics.sums import Integrals, Summer
from cdewlr._numerics.ties import Ties
from cdewlr._typing import Array

_GOLDEN = (np.sqrt(5) - 1) / 2
_NARROW = 5e4  # in φ; for a normal density, some 700 standard deviations across the data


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


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood and its derivatives in φ.

    ``complete`` is Σ Cov(h), the information had nothing been censored. It is never
    indefinite, so it can guide a step where the observed ``information`` cannot.
    """

    llf: float
    score: Array
    information: Array
    complete: Array

    def __add__(self, other: Evaluation) -> Evaluation:
        return Evaluation(
            self.llf + other.llf,
            self.score + other.score,
            self.information + other.information,
            self.complete + other.complete,
        )

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.llf + self.score.sum() + self.information.sum()))


@dataclass(frozen=True)
class Likelihood:
    """``rows`` counts the data's rows, and ``nobs`` adds their weights."""

    kernel: Kernel
    coordinates: Coordinates
    nodes: Nodes
    batches: Partitions[Batch]
    shards: Partitions[Shard]
    rows: int
    nobs: float
    ties: Ties | None = None

    @classmethod
    def build(
        cls,
        kernel: Kernel,
        coordinates: Coordinates,
        nodes: Nodes,
        batches: Partitions[Batch],
        rows: int,
        nobs: float,
        ties: Ties | None = None,
    ) -> Likelihood:
        width = kernel.size if coordinates.tensor is None else len(coordinates.tensor.white_a)
        nbytes = 8 * rows * (width + 2)
        shards = batches.map(functools.partial(_prepare, kernel, coordinates, ties)).keep(nbytes)
        return cls(kernel, coordinates, nodes, batches, _pool(shards), rows, nobs, ties)

    def on(self, nodes: Nodes) -> Likelihood:
        return dataclasses.replace(self, nodes=nodes)

    def over(self, batches: Partitions[Batch], rows: int, nobs: float) -> Likelihood:
        return Likelihood.build(
            self.kernel, self.coordinates, self.nodes, batches, rows, nobs, self.ties
        )

    def as_recorded(self, phi: Array, at: Evaluation) -> float:
        """The log-likelihood of the responses themselves, where ``at`` averages over ties."""
        if self.ties is None:
            return at.llf

        def exact_part(ties: Ties | None, batch: Batch) -> float:
            shard = _prepare(self.kernel, self.coordinates, ties, batch)
            return float(shard.constant + shard.statistic @ phi)

        return at.llf + self.batches.total(lambda b: exact_part(None, b) - exact_part(self.ties, b))

    def theta(self, phi: Array) -> Array:
        return self.coordinates.scale @ phi

    def summer(self, phi: Array) -> Summer:
        return Summer(self.kernel, self.coordinates, self.nodes, self.theta(phi))

    def evaluate(self, phi: Array) -> Evaluation:
        """One pass over the data."""
        return self.shards.total(functools.partial(_evaluate, self.summer(phi), phi))

    def with_curvature(self, phi: Array, at: Evaluation) -> Evaluation:
        """``at`` with the exact observed information, where one pass gives only a guide to it.

        The product form's E(bb) - E(b)E(b) loses digits for very narrow densities, and a kernel
        that is not linear in θ has second derivatives, which are found by differences.
        """
        if self.kernel.linear:
            if self.coordinates.tensor is None or np.abs(phi).max(initial=0) < _NARROW:
                return at
            centred = dataclasses.replace(self.coordinates, tensor=None)
            return dataclasses.replace(self, coordinates=centred).evaluate(phi)
        diagonal = np.sqrt(np.diag(at.complete))
        values, vectors = np.linalg.eigh(at.complete / np.outer(diagonal, diagonal))
        if not values[0] > 1e-14:
            return at
        steps = 2e-4 * vectors * np.sqrt(self.nobs / values) / diagonal[:, None]
        changes = [self.evaluate(phi - s).score - self.evaluate(phi + s).score for s in steps.T]
        observed = np.linalg.solve(steps.T, np.array(changes) / 2)
        if not np.isfinite(observed).all():
            return at
        return dataclasses.replace(at, information=(observed + observed.T) / 2)

    def thinned(self, size: int) -> Likelihood:
        """About ``size`` rows, weighted to resemble the whole, with rare covariates kept.

        The choice depends on row numbers alone, not on how the rows are partitioned.
        """
        choose = functools.partial(_thin, self.coordinates, size / self.rows)
        return self.over(self.batches.map(choose).keep(), size, self.nobs * size / self.rows)


def contributions(summer: Summer, batch: Batch) -> Iterator[tuple[slice, Array, Array]]:
    """Each row's unweighted log-likelihood and score in φ, a block at a time."""
    kernel, theta = summer.kernel, summer.theta
    for block in blocks(len(batch), kernel.size, DENSE_CELLS):
        piece = batch[block]
        log_norm, mean = summer.by_row(piece.normalizers())
        value, score = -log_norm, -mean
        if exact := piece[piece.exact]:
            value[piece.exact] += kernel.exponent(theta, exact.rows, exact.y[None])[0]
            score[:, piece.exact] += kernel.features(theta, exact.rows, exact.y[None])[:, 0]
        if numerators := piece.numerators():
            log_norm, mean = summer.by_row(numerators)
            censored = ~np.asarray(piece.exact)
            value[censored] += log_norm
            score[:, censored] += mean
        yield block, value, summer.scale.T @ score


def _observed(kernel: Kernel, theta: Array, scale: Array, exact: Batch) -> tuple[float, Array]:
    """The exact rows' summed exponent, and its gradient in φ."""
    y = exact.y[None]
    gradient = kernel.average(theta, exact.rows, y, exact.weight[None]).sum(axis=1)
    return kernel.exponent(theta, exact.rows, y)[0] @ exact.weight, scale.T @ gradient


def _prepare(kernel: Kernel, coordinates: Coordinates, ties: Ties | None, batch: Batch) -> Shard:
    exact, zero = batch[batch.exact], np.zeros(coordinates.scale.shape[1])
    normalizers, numerators = _merge(batch.normalizers()), batch.numerators()
    if not exact:
        return Shard(normalizers, numerators, 0.0, zero)
    if not kernel.linear:
        return Shard(normalizers, numerators, 0.0, zero, exact)
    if ties is not None:
        y, weights = ties.points(exact.y)
        rows = exact.rows[np.tile(np.arange(len(exact)), len(y))]
        exact = Batch(rows, y.ravel(), np.outer(weights, exact.weight).ravel())
    tensor = coordinates.tensor
    if not isinstance(kernel, ProductKernel) or tensor is None:
        observed = _observed(kernel, np.zeros(kernel.size), coordinates.scale, exact)
        return Shard(normalizers, numerators, *observed)
    b, a = kernel.b(exact.y[None])[:, 0], exact.rows.a * exact.weight
    constant = np.vdot(a[kernel.ia[kernel.size :]], b[kernel.ib[kernel.size :]])
    cross = np.dot(tensor.white_a @ a, (tensor.white_b @ b).T)
    statistic = cross[tensor.cells] @ (tensor.expand @ coordinates.scale)
    return Shard(normalizers, numerators, float(constant), statistic)


def _merge(part: Integrals, probe: int = 1024) -> Integrals:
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


def _pool(shards: Partitions[Shard]) -> Partitions[Shard]:
    """Join local shards that merging or thinning has made small, and divide them afresh."""

    def size(shard: Shard) -> float:
        part = shard.normalizers
        plain = shard.numerators is None and part.lower is None and part.rows.extra is None
        return len(part) if plain else np.inf

    if not isinstance(shards, Local):
        return shards
    sizes = shards.collect(size)
    if len(sizes) == 1 or max(sizes) > PARTITION_ROWS // 16:
        return shards
    pieces = shards.pieces()
    rows = Rows(np.hstack([shard.normalizers.rows.a for shard in pieces]))
    weight = np.concatenate([shard.normalizers.weight for shard in pieces])
    constant = sum(shard.constant for shard in pieces)
    statistic = np.sum([shard.statistic for shard in pieces], axis=0)
    merged = _merge(Integrals(rows, weight), probe=len(weight))
    first, *rest = split(len(merged), max(len(statistic), 1))
    others = [Shard(merged[rows], None, 0.0, 0 * statistic) for rows in rest]
    return Local.of([Shard(merged[first], None, constant, statistic), *others])


def _evaluate(summer: Summer, phi: Array, shard: Shard) -> Evaluation:
    llf, score = shard.constant + shard.statistic @ phi, shard.statistic
    if shard.nonlinear is not None:
        llf, score = _observed(summer.kernel, summer.theta, summer.scale, shard.nonlinear)
    below = summer.moments(shard.normalizers)
    llf, score, information = llf - below.log_norm, score - below.mean, below.covariance
    if shard.numerators:
        above = summer.moments(shard.numerators)
        llf, score = llf + above.log_norm, score + above.mean
        information = information - above.covariance
    return Evaluation(float(llf), score, information, below.covariance)


def _thin(coordinates: Coordinates, rate: float, batch: Batch) -> Batch:
    chance = np.full(len(batch), rate)
    if coordinates.tensor is not None:
        white = coordinates.tensor.white_a @ batch.rows.a
        chance *= (1 + np.einsum("pn,pn->n", white, white) / len(white)) / 2
    draw = np.arange(batch.start, batch.start + len(batch)) * _GOLDEN
    chosen = np.flatnonzero(draw - np.floor(draw) < chance)
    thin = batch[chosen]
    return dataclasses.replace(thin, weight=thin.weight * rate / np.minimum(chance[chosen], 1))
