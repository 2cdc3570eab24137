"""A fit's covariance: the kind that was asked for, and what smoothing and a learned shape add."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from cdewlr._covariance import covariance, misfit
from cdewlr._covariance.smoothing_error import smoothing_error
from cdewlr._data.sample import Sample
from cdewlr._fitting.maximum import information_root
from cdewlr._likelihood.coordinates import r_factor
from cdewlr._models.fit import Covariance, Fit
from cdewlr._models.hurdle import HurdleFit
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import Specification
from cdewlr._regression.rules import is_sharp
from cdewlr._regression.smoothing import RegressionSmoothing
from cdewlr._solvers.base import History, Solution, SolverOptions, inverse_root
from cdewlr._solvers.smoothing import Smoothing
from cdewlr._typing import Array
from cdewlr.exceptions import UnsupportedError


@dataclass(frozen=True)
class Solved:
    """One likelihood at its maximum. ``root`` is that of the inverse penalised information."""

    spec: Specification
    solution: Solution
    search: Smoothing | None
    root: Array

    @classmethod
    def of(cls, fit: Fit, sample: Sample) -> Solved:
        spec, likelihood, search = fit.spec, fit.likelihood(sample), None
        at = dataclasses.replace(likelihood.evaluate(fit.phi), information=fit.information)
        failure = fit.convergence.failure
        solution = Solution("newton", likelihood, fit.phi, at, History(), failure, fit.penalty)
        if names := spec.components:
            strength = np.array([fit.smoothing[name] for name in names])
            search = spec.smoothing(np.where(np.isin(names, fit.held), strength, np.nan))
            search.strength = strength
        root = information_root(solution, SolverOptions(spec.design.names))
        return cls(spec, solution, search, root)

    @property
    def strengths(self) -> dict[str, float]:
        values = [] if self.search is None else self.search.strength.tolist()
        return dict(zip(self.spec.components, values, strict=True))

    @property
    def held(self) -> tuple[str, ...]:
        """The smoothing parameters that were not estimated."""
        fixed = [] if self.search is None else self.search.fixed.tolist()
        return tuple(n for n, v in zip(self.spec.components, fixed, strict=True) if v > 0)

    @property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom."""
        root, at = self.root, self.solution.at
        found = np.array(root.any(axis=1), dtype=float)
        if isinstance(self.search, RegressionSmoothing):
            found = self.search.edf(at)
        elif self.solution.penalty.ridge is not None:
            found = ((root @ root.T) * at.information).sum(axis=1)
        found[self.spec.constrained] = 0
        return found

    def bread(self) -> tuple[Array, Array | None]:
        """A sandwich's root, with a learned shape's penalty eased; and what its meat must add."""
        ridge, at = self.solution.penalty.ridge, self.solution.at
        if isinstance(self.search, RegressionSmoothing) and ridge is not None:
            relaxation = np.diag(self.search.relaxation(at))
            for share in (1, 0.5):  # with less penalty, the observed information may be indefinite
                with contextlib.suppress(np.linalg.LinAlgError):
                    eased = ridge - share * relaxation
                    return inverse_root(at.information + eased), self.variance_of(eased)
        return self.root, None if ridge is None else self.variance_of(ridge)

    def variance_of(self, ridge: Array) -> Array:
        """The variance of a ridge's pull. Sampling weights make it stronger than its prior."""
        if self.search is None:
            return ridge
        size = np.sqrt(np.append(self.spec.edf_multipliers, 1)[self.search.group])
        return size[:, None] * ridge * size

    def widened(self, root: Array, parameters: float) -> Array:
        """A covariance's root, with further columns for what the likelihood takes as known."""
        spec, search = self.spec, self.search
        if search is None:
            return root
        if isinstance(spec, RegressionSpecification) and spec.learned:
            sharp = is_sharp(self.strengths)
            root = misfit.widened_root(root, spec, self.solution, parameters, sharp)
        # A random effect's variance is taken as known, as in every mixed model's table.
        pairs = zip(spec.design.columns, search.group.tolist(), strict=True)
        uncertainties = search.uncertainties
        group = np.array(
            [g if g >= 0 and uncertainties[g] and not c.random else -1 for c, g in pairs]
        )
        more = smoothing_error(
            self.solution.phi, self.root, search.diagonal(), group, uncertainties
        )
        return np.hstack([root, more * np.sqrt(spec.sample_summary.design_effect)])


def of_solved(
    kind: str, keywords: Mapping[str, Any], solved: Solved, sample: Sample, parameters: float
) -> Covariance:
    solution = solved.solution
    scorer = covariance.row_scorer(solved.spec.design, solution.likelihood, solution.phi)
    scores = covariance.Scores([scorer], len(solution.phi))
    return _joint(kind, keywords, scores, sample, [(solved, parameters)])


def of_hurdle(kind: str, keywords: Mapping[str, Any], fit: HurdleFit, sample: Sample) -> Covariance:
    if kind in ("nonrobust", "bootstrap"):
        roots = fit.body.covariance.root, fit.odds.covariance.root
        return Covariance("nonrobust", linalg.block_diag(*roots))
    parts = [(Solved.of(own, part.sample), own.edf.sum()) for own, part in fit.parts(sample)]
    return _joint(kind, keywords, covariance.Scores.of_parts(fit, sample), sample, parts)


def another(fit: Fit, sample: Sample, cov_type: str, cov_kwds: Mapping[str, Any]) -> Covariance:
    """What ``fit(cov_type=...)`` would have given, without fitting again."""
    kind, keywords = covariance.read_request(cov_type, cov_kwds, sample)
    if kind == "bootstrap" or fit.convergence.method == "lcc":
        raise UnsupportedError('For the bootstrap, or with method="lcc", use fit(cov_type=...).')
    if isinstance(fit, HurdleFit):
        return of_hurdle(kind, keywords, fit, sample)
    return of_solved(kind, keywords, Solved.of(fit, sample), sample, fit.edf.sum())


def _joint(
    kind: str,
    keywords: Mapping[str, Any],
    scores: covariance.Scores,
    sample: Sample,
    parts: Sequence[tuple[Solved, float]],
) -> Covariance:
    """One covariance for the factors of a likelihood, each given with its degrees of freedom."""
    # 1. The sandwich, or the inverse information.
    breads, ridges = zip(*(solved.bread() for solved, _ in parts), strict=True)
    ridge = None
    if any(own is not None for own in ridges):
        pairs = zip(breads, ridges, strict=True)
        ridge = linalg.block_diag(*(np.zeros((len(b),) * 2) if r is None else r for b, r in pairs))
    bread, parameters = linalg.block_diag(*breads), sum(edf for _, edf in parts)
    random = np.array([c.random for solved, _ in parts for c in solved.spec.design.columns])
    found = covariance.estimate(kind, keywords, scores, sample, bread, ridge, parameters, random)
    # 2. Each factor widens its own rows. The columns that it adds are independent of the others'.
    width = found.root.shape[1]
    rows = np.split(found.root, np.cumsum([len(own) for own in breads[:-1]], dtype=int))
    wide = [solved.widened(own, df) for (solved, df), own in zip(parts, rows, strict=True)]
    shared, added = [own[:, :width] for own in wide], [own[:, width:] for own in wide]
    root = np.hstack([np.vstack(shared), linalg.block_diag(*added)])
    # 3. A square root that is square keeps the derivatives of predictions small.
    return dataclasses.replace(
        found, root=r_factor([root.T]).T if root.shape[1] > 1.1 * len(root) else root
    )
