"""The sums over rows that integrating out the random effects needs.

The effects b enter the predictors as Zb. Laplace's approximation takes their information to be
ZᵀWZ. W is the expected information where the family has it, since a rough shape's observed
information can vanish. Elsewhere it is the observed, or zero if that is negative.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from cdewlr._likelihood.likelihood import Evaluation
from cdewlr._regression.likelihood import Pass, WhiteRows
from cdewlr._regression.predictors import Predictor, scaled
from cdewlr._solvers.blocks import SelectedInverse
from cdewlr._typing import Array

_STEP = 1e-3  # of a predictor's unit, in the differences that give third derivatives


@dataclass
class GroupSums:
    """For the effects ``used``: their score, and their observed and Laplace's information.

    A full pass adds the evaluation ``given`` the effects, the derivatives ``mixed`` of the score in
    the other parameters, and ZᵀWX and XᵀWX for the first predictor.
    """

    used: Array
    llf: float
    score: Array
    observed: sparse.csr_matrix
    laplace: sparse.csr_matrix
    given: Evaluation | None = None
    mixed: Any = None
    across: Any = None
    square: Any = None

    @classmethod
    def total(cls, parts: Sequence[GroupSums], size: int) -> GroupSums:
        def matrix(name: str) -> sparse.csr_matrix:
            each = [(part.used, getattr(part, name).tocoo()) for part in parts]
            entries = ((own.data, used[own.row], used[own.col]) for used, own in each)
            values, *cells = map(np.concatenate, zip(*entries, strict=True))
            return sparse.csr_matrix((values, tuple(cells)), (size, size))

        def by_effect(name: str) -> Array:
            return scattered([(part.used, getattr(part, name)) for part in parts], size)

        observed, llf = matrix("observed"), sum(part.llf for part in parts)
        same = all(part.laplace is part.observed for part in parts)
        out = cls(
            np.empty(0), llf, by_effect("score"), observed, observed if same else matrix("laplace")
        )
        if parts[0].given is not None:
            out.given, out.square = (
                functools.reduce(operator.add, (getattr(part, name) for part in parts))
                for name in ("given", "square")
            )
            out.mixed, out.across = by_effect("mixed"), by_effect("across")
        return out


def scattered(parts: Sequence[tuple[Array, Array]], size: int) -> Array:
    out = np.zeros((size, *parts[0][1].shape[1:]))
    for used, values in parts:
        out[used] += values
    return out


def _against(z: sparse.csr_matrix, weight: Array, x: Predictor) -> Array:
    weighted = scaled(z, weight, 1)
    found = weighted @ x.columns.T
    return found if x.groups is None else np.hstack([found, (weighted @ x.groups).toarray()])


def of_rows(work: Pass, full: bool, rows: WhiteRows) -> GroupSums:
    assert rows.effects is not None
    (used, z), eta, w = rows.effects.compact, work.eta(rows), rows.responses.weight
    terms = work.member.terms(eta, rows.responses)
    second, count = terms.second * -w, len(work.member.information_in_theta)
    weights = np.fmax(np.einsum("kkn->kn", second), 0)
    if count:
        expected = work.member.information(eta, rows.responses)[:count] * w
        weights[:count] = np.where(rows.responses.exact, expected, weights[:count])
    observed = sum(scaled(z[j], second[j, k], 1) @ z[k].T for j in z for k in z)
    same = len(z) == 1 and all(np.allclose(weights[k], second[k, k], 1e-8, 0) for k in z)
    laplace = observed if same else sum(scaled(z[k], weights[k], 1) @ z[k].T for k in z)
    score = np.sum([z[k] @ (terms.first[k] * w) for k in z], axis=0)
    out = GroupSums(used, float(terms.value @ w), score, observed, laplace)
    if full:
        first, out.given = rows.predictors[0], work.of_terms(count > 0, rows, eta, terms)
        out.mixed, out.across = (
            np.zeros((len(used), len(work.point))),
            np.zeros((len(used), first.width)),
        )
        for k in z:
            for j, (x, block) in enumerate(zip(rows.predictors, work.blocks, strict=True)):
                out.mixed[:, block] -= _against(z[k], second[k, j], x)
            if k < len(terms.mixed):
                out.mixed[:, work.own] += _against(z[k], w, Predictor(terms.mixed[k]))
        out.across = _against(z[0], weights[0], first) if 0 in z else out.across
        out.square = first.cross(first, weights[0])
    return out


@dataclass(frozen=True)
class Leverages:
    """The slope of log|H| / 2 through W, where H is the information of what is integrated out.

    ``root`` takes a row's standard normal effects to its own. Under REML H has the first
    predictor's coefficients too: ``first_root`` is a root of their covariance, and ``taken`` is the
    part of each of its columns that the effects take over. ``units`` are the predictors'.
    """

    work: Pass
    units: Array
    root: Array
    inverse: SelectedInverse
    first_root: Array
    taken: Array

    def _variances(self, rows: WhiteRows) -> dict[int, Array]:
        """Of each predictor that has something integrated out."""
        assert (own := rows.effects) is not None
        a, found = self.root.T @ own.values, {k: np.zeros(len(rows)) for k in own.compact[1]}
        for i, j in zip(*np.tril_indices(len(a)), strict=True):
            if own.predictor[i] == own.predictor[j]:
                entry = self.inverse(own.index[i], own.index[j])
                found[own.predictor[i]] += (1 + (i != j)) * a[i] * a[j] * entry
        if self.first_root.size:
            x = rows.predictors[0].dense().T @ self.first_root
            for slot in np.flatnonzero(own.predictor == 0):
                x -= own.values[slot, :, None] * self.taken[own.index[slot]]
            found[0] = found.get(0, 0) + np.einsum("np,np->n", x, x)
        return found

    def __call__(self, rows: WhiteRows) -> tuple[Array, Array, Array]:
        """The effects that the rows have, the slope in those, and that in the other parameters."""
        work, member, responses = self.work, self.work.member, rows.responses
        eta, slope = work.eta(rows), np.zeros(len(work.point))
        in_eta, steps = np.zeros(eta.shape), np.diag(_STEP * self.units)[:, :, None]
        for k, variance in self._variances(rows).items():
            half = variance * responses.weight / 2
            expected = responses.exact & (k < len(member.information_in_theta))
            if expected.any():
                own = np.where(expected, half, 0)
                total = member.information(eta, responses)[k] @ own
                slope[work.own] += total * member.information_in_theta[k]
                for j, step in enumerate(steps):
                    up, down = (member.information(eta + s, responses)[k] for s in (step, -step))
                    in_eta[j] += (up - down) * own / (2 * step.sum())
            if not expected.all():
                above, below = (member.terms(eta + s, responses) for s in (steps[k], -steps[k]))
                positive = above.second[k, k] + below.second[k, k] < 0
                own = np.where(positive & ~expected, half, 0) / (2 * steps[k].sum())
                in_eta += (below.second[k] - above.second[k]) * own
                if k < len(above.mixed):
                    slope[work.own] += (below.mixed[k] - above.mixed[k]) @ own
        for x, block, each in zip(rows.predictors, work.blocks, in_eta, strict=True):
            slope[block] = x.total(each)
        assert rows.effects is not None
        used, z = rows.effects.compact
        return used, np.sum([z[k] @ in_eta[k] for k in z], axis=0), slope
