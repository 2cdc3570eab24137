"""Observed rows, and their reduction to what each pass of the likelihood needs."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import DENSE_CELLS, Covariates, Kernel, ProductKernel
from cdewlr._likelihood.sums import Integrals
from cdewlr._likelihood.ties import Ties
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import GOLDEN, PARTITION_ROWS, Local, Partitions, split, systematic
from cdewlr._typing import Array


@dataclass(frozen=True)
class Observations:
    """Observed rows. ``censored`` and ``truncated`` hold (lower, upper) as (2, n) arrays.

    ``start`` is the number of rows before these in the whole data.
    """

    covariates: Covariates
    y: Array
    weight: Array
    censored: Array | None = None
    truncated: Array | None = None
    start: int = 0

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, which: slice | Array) -> Observations:
        windows = [None if w is None else w[:, which] for w in (self.censored, self.truncated)]
        return Observations(
            self.covariates[which], self.y[which], self.weight[which], windows[0], windows[1]
        )

    @property
    def exact(self) -> Array | slice:
        return slice(None) if self.censored is None else self.censored[0] == self.censored[1]

    def normalizers(self) -> Integrals:
        return Integrals(
            self.covariates, self.weight, *(() if self.truncated is None else self.truncated)
        )

    def numerators(self) -> Integrals | None:
        """The censored rows' windows."""
        if self.censored is None:
            return None
        return Integrals(self.covariates, self.weight, *self.censored)[
            self.censored[0] < self.censored[1]
        ]


@dataclass(frozen=True)
class GroupedObservations:
    """Exact responses whose covariates take few values. Response i has row ``group[i]``."""

    covariates: Covariates
    group: Array
    y: Array
    weight: Array

    def normalizers(self) -> Integrals:
        return Integrals(self.covariates, np.bincount(self.group, self.weight))


@dataclass(frozen=True)
class Contribution:
    """A batch made ready for many passes.

    For a kernel linear in θ, the exact rows reduce to ``constant + statistic · φ``.
    """

    normalizers: Integrals
    numerators: Integrals | None
    constant: float
    statistic: Array
    nonlinear: Observations | None = None

    def integrals(self) -> list[Integrals]:
        return [integrals for integrals in (self.normalizers, self.numerators) if integrals]


def observed(
    kernel: Kernel, theta: Array, covariates: Covariates, y: Array, weight: Array
) -> tuple[float, Array]:
    """The weighted sum of the exponent at each row's own points, and its gradient in θ."""
    gradient = kernel.average(theta, covariates, y, weight).sum(axis=1)
    return float(np.vdot(kernel.exponent(theta, covariates, y), weight)), gradient


def _statistic(
    kernel: ProductKernel, coordinates: Coordinates, a: Array, b: Array
) -> tuple[float, Array]:
    """Σ a ⊗ b over rows: the offsets' share, and the rest in φ."""
    products = coordinates.products
    assert products is not None
    constant = np.vdot(a[kernel.ia[kernel.size :]], b[kernel.ib[kernel.size :]])
    cross = np.dot(products.white_a @ a, (products.white_b @ b).T)
    return float(constant), cross[products.cells] @ (products.expand @ coordinates.scale)


def _responses(ties: Ties | None, y: Array, weight: Array) -> tuple[Array, Array]:
    """The points (k, n) that stand for each response, and their weights."""
    points, shares = (y[None], np.ones(1)) if ties is None else ties.points(y)
    return points, shares[:, None] * weight


def prepare(
    kernel: Kernel,
    coordinates: Coordinates,
    ties: Ties | None,
    observations: Observations | GroupedObservations,
) -> Contribution:
    """Do once what every pass would repeat: sum h over the exact rows, and merge equal rows."""
    if isinstance(observations, GroupedObservations):
        assert isinstance(kernel, ProductKernel)
        sums = np.zeros((len(kernel.center), len(observations.covariates)))
        for block in blocks(len(observations.y), len(sums), DENSE_CELLS):
            y, weight = _responses(ties, observations.y[block], observations.weight[block])
            for total, values in zip(sums, (kernel.b(y) * weight).sum(axis=1), strict=True):
                total += np.bincount(observations.group[block], values, len(total))
        return Contribution(
            observations.normalizers(),
            None,
            *_statistic(kernel, coordinates, observations.covariates.a, sums),
        )
    exact, zero = observations[observations.exact], np.zeros(coordinates.scale.shape[1])
    normalizers, numerators = merge_equal(observations.normalizers()), observations.numerators()
    if not exact or not kernel.linear:
        return Contribution(normalizers, numerators, 0.0, zero, exact or None)
    y, weight = _responses(ties, exact.y, exact.weight)
    if isinstance(kernel, ProductKernel):
        b = np.einsum("qkn,kn->qn", kernel.b(y), weight)
        return Contribution(
            normalizers, numerators, *_statistic(kernel, coordinates, exact.covariates.a, b)
        )
    constant, gradient = observed(kernel, np.zeros(kernel.size), exact.covariates, y, weight)
    return Contribution(normalizers, numerators, constant, gradient @ coordinates.scale)


def merge_equal(integrals: Integrals, probe: int = 1024) -> Integrals:
    """Rows with equal covariates share one normaliser."""
    a = integrals.covariates.a
    if integrals.lower is not None or integrals.covariates.extra is not None or len(integrals) < 2:
        return integrals
    mixer = np.sqrt(np.arange(2, len(a) + 2) + GOLDEN)
    head = np.einsum("p,pn->n", mixer, a[:, :probe])
    if len(np.unique(head)) == len(head):
        return integrals
    codes, keys = pd.factorize(np.einsum("p,pn->n", mixer, a))
    example = np.empty(len(keys), dtype=int)
    example[codes] = np.arange(len(codes))
    if not np.array_equal(a[:, example[codes]], a):
        return integrals
    return Integrals(integrals.covariates[example], np.bincount(codes, integrals.weight))


def pool(contributions: Partitions[Contribution]) -> Partitions[Contribution]:
    """Join local shards that merging or thinning has made small, and divide them afresh."""

    def size(contribution: Contribution) -> float:
        integrals = contribution.normalizers
        plain = (
            contribution.numerators is None
            and integrals.lower is None
            and integrals.covariates.extra is None
        )
        return len(integrals) if plain else np.inf

    if not isinstance(contributions, Local) or not contributions.stored:
        return contributions
    sizes = contributions.collect(size)
    if len(sizes) == 1 or sum(sizes) > PARTITION_ROWS:
        return contributions
    pieces = contributions.pieces()
    covariates = Covariates(
        np.hstack([contribution.normalizers.covariates.a for contribution in pieces])
    )
    weight = np.concatenate([contribution.normalizers.weight for contribution in pieces])
    constant = sum(contribution.constant for contribution in pieces)
    statistic = np.sum([contribution.statistic for contribution in pieces], axis=0)
    merged = merge_equal(Integrals(covariates, weight), probe=len(weight))
    first, *rest = split(len(merged), max(len(statistic), 1))
    others = [Contribution(merged[covariates], None, 0.0, 0 * statistic) for covariates in rest]
    return Local.of([Contribution(merged[first], None, constant, statistic), *others])


def thin(coordinates: Coordinates, rate: float, observations: Observations) -> Observations:
    """Keep about ``rate`` of the rows, favouring those of high leverage, and reweight them."""
    chance = np.full(len(observations), rate)
    if coordinates.products is not None:
        white = coordinates.products.white_a @ observations.covariates.a
        chance *= (1 + np.einsum("pn,pn->n", white, white) / len(white)) / 2
    chosen = systematic(observations.start, chance)
    kept = observations[chosen]
    return dataclasses.replace(kept, weight=kept.weight * rate / np.minimum(chance[chosen], 1))
