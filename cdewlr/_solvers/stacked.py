"""The stacked case-control table, and the call to statsmodels' binomial GLM."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM, GLMResults

from cdewlr._likelihood.kernels import DENSE_CELLS
from cdewlr._likelihood.likelihood import Likelihood
from cdewlr._likelihood.observations import Observations
from cdewlr._likelihood.sums import Integrals, Summer
from cdewlr._runtime.jobs import blocks, tick
from cdewlr._typing import Array
from cdewlr.exceptions import SizeError

MAX_CELLS = 60_000_000  # statsmodels holds about eight copies, so this is near 4 GB
NO_MASS = 1e-14  # a control with less of its row's mass than this sits out the round


@dataclass(frozen=True)
class StackedTable:
    """The GLM's rows. ``offset`` is the log odds at the current θ, and ``design`` is in θ."""

    z: Array
    design: Array
    weights: Array
    offset: Array
    group: Array

    @classmethod
    def join(cls, tables: list[StackedTable]) -> StackedTable:
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        return cls(*(np.concatenate(column) for column in columns))


def cells(likelihood: Likelihood, one_group: bool = False, extra_columns: int = 0) -> int:
    controls = len(likelihood.nodes.y) * (1 if one_group else likelihood.n_rows)
    return (likelihood.n_rows + controls) * (likelihood.kernel.size + extra_columns + 4)


def check_size(count: int, what: str) -> None:
    if count > MAX_CELLS:
        raise SizeError(
            f"{what} would hold {count:,} numbers, past the limit of {MAX_CELLS:,}. "
            'Use method="newton", which reaches the same estimate with no stacked table.'
        )


@dataclass(frozen=True)
class CasesAndControls:
    """A block of cases, and the current distribution over the nodes for each of their groups.

    ``mass`` is (nodes, groups). ``case_log_mass`` is what a case would have as a node.
    """

    summer: Summer
    cases: Observations
    normalizers: Integrals
    mass: Array
    case_log_mass: Array
    center: Array
    first: int

    def case_rows(self, offset: Array | float, keep: Array | slice = slice(None)) -> StackedTable:
        cases, count = self.cases, len(self.cases)
        h = self.summer.kernel.features(self.summer.theta, cases.covariates, cases.y[None])[:, 0]
        group = self.first + np.arange(count) % len(self.normalizers)
        columns = np.ones(count), (h - self.center).T, cases.weight, np.full(count, offset), group
        return StackedTable(*(column[keep] for column in columns))

    def control_rows(
        self, node: Array, group: Array, weight: Array | float, offset: Array | float
    ) -> StackedTable:
        summer, covariates = self.summer, self.normalizers.covariates[group]
        h = summer.kernel.features(summer.theta, covariates, summer.nodes.y[None, node])[:, 0]
        design = (h - self.center[:, group]).T
        weight = weight * self.normalizers.weight[group]
        offset = np.full(len(node), offset)
        return StackedTable(np.zeros(len(node)), design, weight, offset, self.first + group)


def groups(
    summer: Summer, centered: bool, one_group: bool, observations: Observations
) -> Iterator[CasesAndControls]:
    """The closed-form half of a round: each group's normaliser, a block at a time."""
    kernel, theta, nodes = summer.kernel, summer.theta, summer.nodes
    width = 0 if one_group else len(nodes.y)
    for block in blocks(
        len(observations), width, max(DENSE_CELLS // 4, one_group * len(observations))
    ):
        cases = observations[block]
        integrals = cases.normalizers()
        if one_group:
            integrals = Integrals(cases.covariates[:1], cases.weight.sum(keepdims=True))
        log_norm, _, mass = summer.probabilities(integrals)
        center = -kernel.origin(integrals.covariates)
        if centered:
            center = kernel.average(theta, integrals.covariates, nodes.y, mass)
        nearest = np.minimum(np.searchsorted(nodes.y, cases.y), len(nodes.y) - 1)
        own = kernel.exponent(theta, cases.covariates, cases.y[None])[0] + nodes.log_weight[nearest]
        yield CasesAndControls(
            summer, cases, integrals, mass, own - log_norm, center, observations.start + block.start
        )


def _stack(
    W: float,
    least: float,
    blocks_of: Callable[[Observations], Iterator[CasesAndControls]],
    observations: Observations,
) -> list[StackedTable]:
    tables = []
    for block in blocks_of(observations):
        group, node = np.nonzero(least <= block.mass.T)
        log_mass = np.log(np.maximum(block.mass[node, group], 1e-200))
        tables.append(block.case_rows(np.maximum(block.case_log_mass, -400) - np.log(W)))
        tables.append(block.control_rows(node, group, W, log_mass - np.log(W)))
    return tables


def stack(
    likelihood: Likelihood,
    phi: Array,
    W: float,
    centered: bool = True,
    one_group: bool = False,
    least: float = NO_MASS,
) -> StackedTable:
    """One case and a control for each node, for each row.

    Controls with less mass than ``least`` are left out: statsmodels clips their probability
    at machine epsilon, which with a large h would distort the step.
    """
    check_size(cells(likelihood, one_group), "The stacked table")
    blocks_of = functools.partial(groups, likelihood.summer(phi), centered, one_group)
    return StackedTable.join(
        likelihood.observations.total(functools.partial(_stack, W, least, blocks_of))
    )


class _Binomial(Binomial):
    """Stops a fit that has separated the cases from the controls, where statsmodels would warn."""

    def deviance(self, endog: Array, mu: Array, *args: Any, **kwargs: Any) -> float:
        if np.allclose(mu[endog == 1], 1) and np.allclose(mu, endog):
            raise ValueError("perfect separation")
        return super().deviance(endog, mu, *args, **kwargs)


def fit_glm(table: StackedTable, design: Array, tol: float, maxiter: int) -> GLMResults | None:
    """statsmodels' fit of the *change* in the slopes, or None if it breaks down.

    The current slopes are already in the offset, so the fit starts from zero. Warning filters
    belong to the whole process, and a thread cannot safely change them. So the fit is set up to
    raise where it would warn: by QR, a singular design is an error.
    """
    try:
        model = GLM(
            table.z, design, _Binomial(), table.offset, freq_weights=table.weights, hasconst=False
        )
        start = np.zeros(design.shape[1])
        fit = model.fit(start, maxiter=maxiter, tol=tol, tol_criterion="params", wls_method="qr")
    except (ValueError, np.linalg.LinAlgError):
        return None
    tick()
    return fit if np.isfinite(fit.params).all() else None
