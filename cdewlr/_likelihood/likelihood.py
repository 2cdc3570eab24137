"""A likelihood as the solvers see it, and the kernel's.

There row i contributes log N_i - log Z_i. Z_i integrates exp(θ·h + o) over the support, or over
the row's truncation window. N_i is that integrand at y_i, or its integral if it is censored.
"""

from __future__ import annotations

import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cdewlr._likelihood.coordinates import Coordinates
from cdewlr._likelihood.kernels import DENSE_CELLS, Kernel
from cdewlr._likelihood.nodes import Nodes
from cdewlr._likelihood.observations import (
    Contribution,
    GroupedObservations,
    Observations,
    observed,
    pool,
    prepare,
    thin,
)
from cdewlr._likelihood.sums import Integrals, Summer
from cdewlr._likelihood.ties import Ties
from cdewlr._runtime.jobs import blocks
from cdewlr._runtime.partitions import Local, Partitions
from cdewlr._typing import Array

_NARROW = 5e4  # in φ; for a normal density, some 700 standard deviations across the data
_SHARPEST = 5e7  # in the same terms, about 20,000 standard deviations

# Blocks of rows, each with its unweighted log-likelihoods (n,) and scores (d, n).
RowScores = Iterator[tuple[slice, Array, Array]]


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood and its derivatives in φ.

    ``expected`` is Fisher's information, Σ Cov(h), had nothing been censored. It is never
    indefinite, so it can guide a step where the observed ``information`` cannot.
    """

    llf: float
    score: Array
    information: Array
    expected: Array

    def __add__(self, other: Evaluation) -> Evaluation:
        return Evaluation(
            self.llf + other.llf,
            self.score + other.score,
            self.information + other.information,
            self.expected + other.expected,
        )

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.llf + self.score.sum() + self.information.sum()))


@dataclass(frozen=True, kw_only=True)
class Likelihood(ABC):
    """What a solver maximises. ``n_rows`` counts the data's rows, and ``nobs`` adds their weights.

    ``kernel`` is what the ``nodes`` integrate. A pass gives the exact information if the likelihood
    is ``analytic``, and otherwise only a guide to it.
    """

    kernel: Kernel
    coordinates: Coordinates
    nodes: Nodes
    observations: Partitions[Observations] = Local.of([])
    n_rows: int = 0
    nobs: float = 0
    ties: Ties | None = None

    @abstractmethod
    def over(self, observations: Partitions[Observations], n_rows: int, nobs: float) -> Likelihood:
        """The same model of other rows."""

    @abstractmethod
    def thinned(self, size: int) -> Likelihood:
        """About ``size`` rows, weighted to resemble the whole, with rare covariates kept.

        The choice depends on row numbers alone, not on how the rows are partitioned.
        """

    @abstractmethod
    def evaluate(self, phi: Array) -> Evaluation:
        """One pass over the data."""

    @abstractmethod
    def as_recorded(self, phi: Array, at: Evaluation) -> float:
        """The log-likelihood of the responses themselves, where ``at`` averages over ties."""

    @abstractmethod
    def integrals(self, phi: Array) -> tuple[Array, Partitions[list[Integrals]]]:
        """The kernel's θ, and every integral of the kernel that a pass takes."""

    @abstractmethod
    def scorer(self, phi: Array, in_theta: bool = False) -> Callable[[Observations], RowScores]:
        """A function that gives any rows' log-likelihoods and their scores, in φ or in θ."""

    @property
    def analytic(self) -> bool:
        return True

    def on(self, nodes: Nodes) -> Likelihood:
        """The same likelihood on the same nodes, with whatever it has remembered."""
        return self if nodes is self.nodes else dataclasses.replace(self, nodes=nodes)

    def theta(self, phi: Array) -> Array:
        return self.coordinates.scale @ phi

    def summer(self, phi: Array) -> Summer:
        return Summer(self.kernel, self.coordinates, self.nodes, self.theta(phi))

    def distinct_rows(self) -> int:
        """The rows that one pass works through, as far as that is known without a pass."""
        return self.n_rows

    def pilot_rows(self, size: int) -> int:
        """Enough rows for a fit of ``size`` coefficients to land a few steps from the full one."""
        return max(4_000, 30 * size)

    def too_sharp(self, phi: Array) -> bool:
        """Whether a density has become too narrow for floating point to follow."""
        return False

    def with_curvature(self, phi: Array, at: Evaluation) -> Evaluation:
        """``at`` with the exact observed information, where one pass gives only a guide to it."""
        return at


@dataclass(frozen=True, kw_only=True)
class KernelLikelihood(Likelihood):
    contributions: Partitions[Contribution]

    @property
    def analytic(self) -> bool:
        return self.kernel.linear

    @classmethod
    def build(
        cls,
        kernel: Kernel,
        coordinates: Coordinates,
        nodes: Nodes,
        observations: Partitions[Observations],
        n_rows: int,
        nobs: float,
        ties: Ties | None = None,
        grouped: Partitions[GroupedObservations] | None = None,
    ) -> Likelihood:
        """``grouped`` holds the same rows as ``observations``, if they can be held so."""
        width = kernel.size if coordinates.products is None else len(coordinates.products.white_a)
        source: Partitions[Any] = grouped or observations
        contributions = source.map(functools.partial(prepare, kernel, coordinates, ties))
        contributions = pool(contributions.keep(0 if grouped else 8.0 * n_rows * (width + 2)))
        return cls(
            kernel=kernel, coordinates=coordinates, nodes=nodes, observations=observations,
            contributions=contributions, n_rows=n_rows, nobs=nobs, ties=ties,
        )  # fmt: skip

    def distinct_rows(self) -> int:
        if not isinstance(self.contributions, Local) or not self.contributions.stored:
            return self.n_rows
        return self.contributions.total(lambda contribution: len(contribution.normalizers))

    def over(self, observations: Partitions[Observations], n_rows: int, nobs: float) -> Likelihood:
        return self.build(
            self.kernel, self.coordinates, self.nodes, observations, n_rows, nobs, self.ties
        )

    def as_recorded(self, phi: Array, at: Evaluation) -> float:
        if self.ties is None:
            return at.llf

        def exact_part(ties: Ties | None, observations: Observations) -> float:
            contribution = prepare(self.kernel, self.coordinates, ties, observations)
            return float(contribution.constant + contribution.statistic @ phi)

        return at.llf + self.observations.total(
            lambda b: exact_part(None, b) - exact_part(self.ties, b)
        )

    def too_sharp(self, phi: Array) -> bool:
        return self.analytic and bool(np.abs(phi).max() > _SHARPEST)

    def integrals(self, phi: Array) -> tuple[Array, Partitions[list[Integrals]]]:
        return self.theta(phi), self.contributions.map(Contribution.integrals)

    def scorer(self, phi: Array, in_theta: bool = False) -> Callable[[Observations], RowScores]:
        coordinates = self.coordinates
        if in_theta:
            coordinates = dataclasses.replace(coordinates, scale=np.eye(self.kernel.size))
        summer = Summer(self.kernel, coordinates, self.nodes, self.theta(phi))
        return functools.partial(_row_scores, summer)

    def evaluate(self, phi: Array) -> Evaluation:
        return self.contributions.total(functools.partial(_evaluate, self.summer(phi), phi))

    def with_curvature(self, phi: Array, at: Evaluation) -> Evaluation:
        """The product form's E(bb) - E(b)E(b) loses digits for very narrow densities, and a
        kernel that is not linear in θ has second derivatives, which are found by differences.
        """
        if self.kernel.linear:
            if self.coordinates.products is None or np.abs(phi).max(initial=0) < _NARROW:
                return at
            centred = dataclasses.replace(self.coordinates, products=None)
            return dataclasses.replace(self, coordinates=centred).evaluate(phi)
        diagonal = np.sqrt(np.diag(at.expected))
        values, vectors = np.linalg.eigh(at.expected / np.outer(diagonal, diagonal))
        if not values[0] > 1e-14:
            return at
        steps = 2e-4 * vectors * np.sqrt(self.nobs / values) / diagonal[:, None]
        changes = [self.evaluate(phi - s).score - self.evaluate(phi + s).score for s in steps.T]
        observed = np.linalg.solve(steps.T, np.array(changes) / 2)
        if not np.isfinite(observed).all():
            return at
        return dataclasses.replace(at, information=(observed + observed.T) / 2)

    def thinned(self, size: int) -> Likelihood:
        choose = functools.partial(thin, self.coordinates, size / self.n_rows)
        return self.over(self.observations.map(choose).keep(), size, self.nobs * size / self.n_rows)


def _row_scores(summer: Summer, observations: Observations) -> RowScores:
    kernel, theta = summer.kernel, summer.theta
    for block in blocks(len(observations), kernel.size, DENSE_CELLS):
        piece = observations[block]
        log_norm, mean = summer.by_row(piece.normalizers())
        value, score = -log_norm, -mean
        if exact := piece[piece.exact]:
            value[piece.exact] += kernel.exponent(theta, exact.covariates, exact.y[None])[0]
            score[:, piece.exact] += kernel.features(theta, exact.covariates, exact.y[None])[:, 0]
        if numerators := piece.numerators():
            log_norm, mean = summer.by_row(numerators)
            censored = ~np.asarray(piece.exact)
            value[censored] += log_norm
            score[:, censored] += mean
        yield block, value, summer.scale.T @ score


def _evaluate(summer: Summer, phi: Array, contribution: Contribution) -> Evaluation:
    llf, score = contribution.constant + contribution.statistic @ phi, contribution.statistic
    if contribution.nonlinear is not None:
        exact = contribution.nonlinear
        llf, score = observed(
            summer.kernel, summer.theta, exact.covariates, exact.y[None], exact.weight[None]
        )
        score = score @ summer.scale
    below = summer.moments(contribution.normalizers)
    llf, score, information = llf - below.log_norm, score - below.mean, below.covariance
    if contribution.numerators:
        above = summer.moments(contribution.numerators)
        llf, score = llf + above.log_norm, score + above.mean
        information = information - above.covariance
    return Evaluation(float(llf), score, information, below.covariance)
