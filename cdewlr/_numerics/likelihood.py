"""The one likelihood. Weights, censoring, truncation, discrete supports and Dask all use it.

Row i contributes log N_i - log Z_i. Z_i integrates exp(θ·h + o) over the support, or over the
row's truncation window. N_i is that integrand at y_i, or its integral over a censoring window.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdewlr._numerics.coordinates import Coordinates
from cdewlr._numerics.kernels import DENSE_CELLS, Kernel
from cdewlr._numerics.nodes import Nodes
from cdewlr._numerics.partitions import Local, Partitions
from cdewlr._numerics.runtime import blocks
from cdewlr._numerics.shards import Batch, Grouped, Shard, observed, pool, prepare, thin
from cdewlr._numerics.sums import Summer
from cdewlr._numerics.ties import Ties
from cdewlr._typing import Array

_NARROW = 5e4  # in φ; for a normal density, some 700 standard deviations across the data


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
        grouped: Partitions[Grouped] | None = None,
    ) -> Likelihood:
        """``grouped`` holds the same rows as ``batches``, if they can be held so."""
        width = kernel.size if coordinates.tensor is None else len(coordinates.tensor.white_a)
        source: Partitions[Any] = grouped or batches
        shards = source.map(functools.partial(prepare, kernel, coordinates, ties))
        shards = pool(shards.keep(0 if grouped else 8.0 * rows * (width + 2)))
        return cls(kernel, coordinates, nodes, batches, shards, rows, nobs, ties)

    def distinct_rows(self) -> int:
        """The rows that one pass works through, as far as that is known without a pass."""
        if not isinstance(self.shards, Local) or not self.shards.stored:
            return self.rows
        return self.shards.total(lambda shard: len(shard.normalizers))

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
            shard = prepare(self.kernel, self.coordinates, ties, batch)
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
        choose = functools.partial(thin, self.coordinates, size / self.rows)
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


def _evaluate(summer: Summer, phi: Array, shard: Shard) -> Evaluation:
    llf, score = shard.constant + shard.statistic @ phi, shard.statistic
    if shard.nonlinear is not None:
        exact = shard.nonlinear
        llf, score = observed(
            summer.kernel, summer.theta, exact.rows, exact.y[None], exact.weight[None]
        )
        score = score @ summer.scale
    below = summer.moments(shard.normalizers)
    llf, score, information = llf - below.log_norm, score - below.mean, below.covariance
    if shard.numerators:
        above = summer.moments(shard.numerators)
        llf, score = llf + above.log_norm, score + above.mean
        information = information - above.covariance
    return Evaluation(float(llf), score, information, below.covariance)
