"""θ's information and the variances' errors, at the maximum of a marginal likelihood."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from cdewlr._likelihood.likelihood import Evaluation
from cdewlr._models.effects import GroupEffects, VarianceComponents
from cdewlr._models.regression import RegressionSpecification
from cdewlr._regression.laplace import marginal_score
from cdewlr._regression.marginal import MarginalEvaluation, MarginalLikelihood
from cdewlr._regression.reml import location_root
from cdewlr._regression.variances import FLOOR
from cdewlr._solvers.base import Solution, inverse_root, safe_curvature
from cdewlr._solvers.penalty import Penalty
from cdewlr._typing import Array

_STEP = 0.01  # in standard errors, for the differences that give the Hessian
_ZERO = 100 * FLOOR  # a variance under this much of one row's is at zero


def _pseudo_root(information: Array) -> Array:
    """A root of the inverse, but for directions that are level, as some are at a variance
    of zero.
    """
    size = np.sqrt(np.abs(np.diag(information))) + 1e-300
    values, vectors = np.linalg.eigh(information / size / size[:, None])
    return vectors / size[:, None] * np.where(values > 1e-6, np.abs(values) ** -0.5, 0)


class MarginalMaximum:
    """``ridge`` is the smooths' on each entry of φ. REML integrates out the first ``width``."""

    def __init__(
        self,
        spec: RegressionSpecification,
        solution: Solution,
        ridge: Array,
        width: int,
        smoothing: Array,
    ) -> None:
        likelihood, at = solution.likelihood, solution.at
        assert isinstance(likelihood, MarginalLikelihood) and isinstance(at, MarginalEvaluation)
        self.spec, self.solution, self.likelihood = spec, solution, likelihood
        self.ridge, self.width, self.smoothing = ridge, width, smoothing
        self.size, self.phi, self.terms = likelihood.size, at.anchor.phi, spec.design.layout.terms
        likelihood.anchor[:] = [at.anchor]
        self.at = dataclasses.replace(at, llf=self._value(at))
        self.score, in_omega = marginal_score(likelihood, at, ridge[:width])
        self.guide = at.information.copy()
        self.guide[self.size :, self.size :] += at.variances.bend(in_omega)
        self.information, self.changes = self._differences()

    def _value(self, at: MarginalEvaluation) -> float:
        """The solver has added its last step's gain."""
        barrier = self.spec.design.family.log_prior(
            self.likelihood.theta(at.anchor.phi)[self.spec.design.own]
        )[0]
        return at.mode.sums.llf + barrier - at.mode.u @ at.mode.u / 2

    def _covariance(self, at: Evaluation) -> Array:
        """That of the first predictor's φ, given the rest."""
        root = location_root(at, self.ridge[self.spec.design.blocks[0]])
        return root @ root.T

    def _differences(self) -> tuple[Array, dict[int, Array]]:
        """The marginal information, and the slopes of :meth:`_covariance` in the dispersions.

        The log-determinant's curvature is taken by differences, for each parameter that has no
        penalty. Under REML it has none in the location.
        """
        found, first = self.guide.copy(), self.spec.design.blocks[0]
        changes: dict[int, Array] = {}
        chosen = self.ridge == 0
        chosen[: self.width], chosen[self.spec.constrained] = False, False
        before = self._covariance(self.at)
        for k in np.flatnonzero(chosen & (not self.solution.failure)).tolist():
            step = _STEP / np.sqrt(max(abs(self.guide[k, k]), self.at.expected[k, k], 1))
            there = self.likelihood.evaluate(self.phi + step * (np.arange(len(found)) == k))
            if not isinstance(there, MarginalEvaluation):
                return self.guide, {}
            found[k] = (
                self.score - marginal_score(self.likelihood, there, self.ridge[: self.width])[0]
            ) / step
            found[~chosen, k] = found[k, ~chosen]
            changes |= {k: (self._covariance(there) - before) / step} if k >= first.stop else {}
        found = (found + found.T) / 2
        # The expected information stands for the observed, where it is zero by symmetry.
        member = self.likelihood._pass(self.phi[: self.size]).member  # type: ignore[union-attr]
        apart = first.stop if member.orthogonal and not self.likelihood.windows else self.size
        found[: self.width, apart:] = found[apart:, : self.width] = 0
        # A penalised parameter's curvature is approximate, so it may cancel only half the prior.
        half = np.diag(self.ridge / 2)
        for matrix in (found, self.guide):
            try:
                inverse_root(self._given_theta(matrix + half)[0])
            except np.linalg.LinAlgError:
                continue
            return matrix, changes
        at = Evaluation(0.0, self.score, self.guide, self.at.expected)
        return safe_curvature(at, Penalty(half))[0] - half, changes

    def _given_theta(self, information: Array) -> tuple[Array, Array, Array]:
        """θ's information with the variances unknown; their slopes in its φ; and the rest of their
        error.
        """
        d = self.size
        root = _pseudo_root(information[d:, d:])
        slopes = -root @ root.T @ information[d:, :d]
        return information[:d, :d] + information[:d, d:] @ slopes, slopes, root

    @functools.cached_property
    def _root(self) -> Array:
        """Of the covariance of all of φ."""
        information, slopes, rest = self._given_theta(self.information)
        at = Evaluation(0.0, self.score[: self.size], information, information)
        own = safe_curvature(at, Penalty(np.diag(self.ridge[: self.size])))[1]
        return np.hstack([np.vstack([own, slopes @ own]), np.vstack([0 * slopes.T, rest])])

    def in_theta(self) -> Solution:
        """The solution with the variances held, and the log-determinant as a slope in
        the penalty.
        """
        d, at, phi = self.size, self.at, self.phi[: self.size]
        held = dataclasses.replace(at.variances, free=[False] * len(self.terms))
        anchor = dataclasses.replace(at.anchor, phi=phi)
        likelihood = dataclasses.replace(
            self.likelihood, coordinates=self.spec.coordinates, variances=held, anchor=[anchor]
        )
        information = self._given_theta(self.information)[0]
        at = MarginalEvaluation(
            at.llf, at.score[:d], information, at.expected[:d, :d], anchor, at.mode, held
        )
        likelihood.remember(at)
        penalty = Penalty(
            np.diag(self.ridge[:d]) if self.spec.smooth else None,
            None,
            self.ridge[:d] * phi - at.score,
        )
        return dataclasses.replace(
            self.solution, likelihood=likelihood, phi=phi, at=at, penalty=penalty
        )

    def _omega_errors(self, directions: Array) -> list[Array]:
        """Each Ω's change (k, r, r) along some directions (m, k) of the variances' parameters."""
        found = [np.zeros((directions.shape[1], *[own.index.shape[1]] * 2)) for own in self.terms]
        for (t, change), amounts in zip(self.at.variances.changes(), directions, strict=True):
            found[t] += amounts[:, None, None] * change
        return found

    def _rows(self) -> Iterator[tuple[Any, ...]]:
        """A variance's error is at least what it would be if the groups were of one size."""
        variances, design = self.at.variances, self.spec.design
        errors, explained = (
            self._omega_errors(self._root[self.size :]),
            self.likelihood.explained(self.at),
        )
        for t, (own, root) in enumerate(zip(self.terms, variances.roots, strict=True)):
            scale, count, triangle = own.term.scale, len(own.index), variances.triangles[t]
            root, changes = scale.T @ root, scale.T @ errors[t] @ scale
            omega, names = (
                root @ root.T,
                [design.family.label(own.predictor, n) for n in own.term.labels],
            )
            whole = np.diag(root @ np.linalg.pinv(explained[t] / count) @ root.T)
            zero = np.sum((scale.T @ triangle) ** 2, axis=1) < _ZERO * np.sum(scale**2, axis=0)
            for j, name in enumerate(names):
                se = (
                    max(np.linalg.norm(changes[:, j, j]), whole[j] * np.sqrt(2 / count))
                    * variances.free[t]
                )
                yield name, "sd", count, np.sqrt(omega[j, j]) * (not zero[j]), se, zero[j]
            for j, k in itertools.combinations(range(len(names)), 2):
                size = np.sqrt(omega[j, j] * omega[k, k])
                value = np.nan if zero[j] or zero[k] else omega[j, k] / size
                change = changes[:, j, k] / size - value / 2 * (
                    changes[:, j, j] / omega[j, j] + changes[:, k, k] / omega[k, k]
                )
                singular = np.linalg.svd(triangle, compute_uv=False)[-1] ** 2 < _ZERO
                yield (
                    f"{names[j]} with {names[k]}",
                    "correlation",
                    count,
                    value,
                    np.linalg.norm(change),
                    singular,
                )

    def components(self, kept: Array) -> VarianceComponents:
        """``kept`` gives each coefficient's place in the model's θ."""
        at, first, ridge = self.at, self.spec.design.blocks[0], self.ridge[: self.width]
        scale, phi = self.spec.coordinates.scale[first, first], self.phi[: self.size]
        solution = self.in_theta()
        llf = (
            solution.likelihood.as_recorded(phi, at)
            - (at.mode.u @ at.mode.u + at.mode.laplace.log_determinant) / 2
        )
        # One Newton step goes between the restricted maximum and the ordinary one.
        other = marginal_score(self.likelihood, at, self.ridge[: first.stop - self.width])[0]
        step = (other - self.score) @ self._root
        unrestricted = llf + step @ step / 2 * bool(self.width)
        if self.width:
            free = ridge == 0
            llf += np.log(np.diag(location_root(at, ridge))).sum() + np.log(ridge[~free]).sum() / 2
            llf += (
                np.linalg.slogdet(scale[np.ix_(free, free)])[1] + free.sum() * np.log(2 * np.pi) / 2
            )
            llf -= ridge @ phi[first] ** 2 / 2
        changes = np.reshape(
            [scale @ each @ scale.T for each in self.changes.values()], (-1, *scale.shape)
        )
        spread = self._root[list(self.changes)]
        errors = (
            np.tensordot(np.linalg.qr(spread.T, mode="r"), changes, 1) if self.changes else changes
        )
        bias = np.tensordot(spread @ step * (not self.width), changes, 1)
        table = pd.DataFrame(
            self._rows(), columns=["term", "kind", "levels", "value", "se", "boundary"]
        )
        df = len(self.phi) - len(self.spec.constrained) - self.ridge @ np.sum(self._root**2, axis=1)
        own = float(llf), bool(self.width), float(unrestricted), float(df), kept[first]
        return VarianceComponents(table, *own, scale @ self._covariance(at) @ scale.T, errors, bias)

    def by_name(self) -> dict[str, tuple[Array, float]]:
        """For terms of one effect: each group's, and their variance."""
        return {
            self.spec.design.variance_names(own)[0]: (
                self.at.anchor.effects[own.index[:, 0]] * own.term.scale.item(),
                (root.item() * own.term.scale.item()) ** 2,
            )
            for own, root in zip(self.terms, self.at.variances.roots, strict=True)
        }

    def effects(self) -> GroupEffects:
        at, layout, inverse = self.at, self.spec.design.layout, self.spec.coordinates.inverse()
        factor, roots = at.mode.laplace, at.variances.roots
        _, slopes, rest = self._given_theta(self.information)
        spread = at.mode.root @ sparse.vstack(
            [-factor.solved, sparse.identity(len(factor.upper))], "csr"
        )
        return GroupEffects(
            tuple(roots),
            tuple(float(np.trace(each)) for each in self.likelihood.explained(at)),
            tuple(self._omega_errors(np.hstack([slopes @ inverse, rest]))),
            at.anchor.effects,
            at.anchor.slopes @ inverse,
            linalg.block_diag(*roots[: len(layout.groupings[0])]) @ factor.roots,
            (spread.data, spread.indices, spread.indptr),
            factor.rest_root(),
        )
