"""The stacked case-control table, and the call to statsmodels' binomial GLM."""

from __future__ import annotations

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM

from cdewlr._numerics.kernels import DENSE_CELLS
from cdewlr._numerics.likelihood import Likelihood
from cdewlr._numerics.runtime import blocks, tick
from cdewlr._numerics.shards import Batch
from cdewlr._numerics.sums import Integrals, Summer
from cdewlr._typing import Array
from cdewlr.exceptions import SizeError

MAX_CELLS = 60_000_000  # statsmodels holds about eight copies, so this is near 4 GB
NO_MASS = 1e-14


@dataclass(frozen=True)
class Table:
    """The GLM's rows. ``offset`` is the log odds at the current θ, and ``design`` is in θ."""

    z: Array
    design: Array
    weights: Array
    offset: Array
    group: Array

    @classmethod
    def join(cls, tables: list[Table]) -> Table:
        columns = zip(*(vars(table).values() for table in tables), strict=True)
        return cls(*(np.concatenate(column) for column in columns))


def cells(likelihood: Likelihood, one_group: bool = False, extra_columns: int = 0) -> int:
    controls = len(likelihood.nodes.y) * (1 if one_group else likelihood.rows)
    return (likelihood.rows + controls) * (likelihood.kernel.size + extra_columns + 4)


def check_size(count: int, what: str) -> None:
    if count > MAX_CELLS:
        raise SizeError(
            f"{what} would hold {count:,} numbers, past the limit of {MAX_CELLS:,}. "
            'Use method="newton", which reaches the same estimate with no stacked table.'
        )


@dataclass(frozen=True)
class Groups:
    """A block of cases, and the current distribution over the nodes for each of their groups.

    ``mass`` is (nodes, groups). ``case_log_mass`` is what a case would have as a node.
    """

    summer: Summer
    cases: Batch
    normalizers: Integrals
    mass: Array
    case_log_mass: Array
    center: Array
    first: int

    def case_rows(self, offset: Array | float, keep: Array | slice = slice(None)) -> Table:
        cases, count = self.cases, len(self.cases)
        h = self.summer.kernel.features(self.summer.theta, cases.rows, cases.y[None])[:, 0]
        group = self.first + np.arange(count) % len(self.normalizers)
        columns = np.ones(count), (h - self.center).T, cases.weight, np.full(count, offset), group
        return Table(*(column[keep] for column in columns))

    def control_rows(self, node: Array, group: Array, weight: Array | float, offset: Any) -> Table:
        summer, rows = self.summer, self.normalizers.rows[group]
        h = summer.kernel.features(summer.theta, rows, summer.nodes.y[None, node])[:, 0]
        design = (h - self.center[:, group]).T
        weight = weight * self.normalizers.weight[group]
        offset = np.full(len(node), offset)
        return Table(np.zeros(len(node)), design, weight, offset, self.first + group)


def groups(summer: Summer, centered: bool, one_group: bool, batch: Batch) -> Any:
    """The closed-form half of a round: each group's normaliser, a block at a time."""
    kernel, theta, nodes = summer.kernel, summer.theta, summer.nodes
    width = 0 if one_group else len(nodes.y)
    for block in blocks(len(batch), width, max(DENSE_CELLS // 4, one_group * len(batch))):
        cases = batch[block]
        part = cases.normalizers()
        if one_group:
            part = Integrals(cases.rows[:1], cases.weight.sum(keepdims=True))
        log_norm, _, mass = summer.probabilities(part)
        center = -kernel.origin(part.rows)
        if centered:
            center = kernel.average(theta, part.rows, nodes.y, mass)
        nearest = np.minimum(np.searchsorted(nodes.y, cases.y), len(nodes.y) - 1)
        own = kernel.exponent(theta, cases.rows, cases.y[None])[0] + nodes.log_weight[nearest]
        yield Groups(summer, cases, part, mass, own - log_norm, center, batch.start + block.start)


def _stack(W: float, least: float, blocks_of: Any, batch: Batch) -> list[Table]:
    tables = []
    for block in blocks_of(batch):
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
) -> Table:
    """One case and a control for each node, for each row.

    Controls with less mass than ``least`` are left out: statsmodels clips their probability
    at machine epsilon, which with a large h would distort the step.
    """
    check_size(cells(likelihood, one_group), "The stacked table")
    blocks_of = functools.partial(groups, likelihood.summer(phi), centered, one_group)
    return Table.join(likelihood.batches.total(functools.partial(_stack, W, least, blocks_of)))


def fit_glm(table: Table, design: Array, tol: float, maxiter: int) -> Any:
    """statsmodels' fit of the *change* in the slopes, or None if it breaks down.

    The current slopes are already in the offset, so the fit starts from zero.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the step is judged on the limiting likelihood
        try:
            model = GLM(
                table.z, design, Binomial(), table.offset, freq_weights=table.weights,
                hasconst=False,
            )  # fmt: skip
            start = np.zeros(design.shape[1])
            fit = model.fit(start, maxiter=maxiter, tol=tol, tol_criterion="params")
        except (ValueError, np.linalg.LinAlgError):
            return None
    tick()
    return fit if np.isfinite(fit.params).all() else None
