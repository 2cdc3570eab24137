"""A model at the maximum of its penalised likelihood, before any covariance is chosen."""

from __future__ import annotations

import dataclasses
import functools
from dataclasses import dataclass

from cdewlr._data.sample import Sample
from cdewlr._fitting.maximum import information_root
from cdewlr._models.fit import Fit
from cdewlr._models.specification import Specification
from cdewlr._solvers.base import History, Solution, SolverOptions
from cdewlr._solvers.smoothing import Smoothing, effective_df
from cdewlr._typing import Array


@dataclass(frozen=True)
class Posterior:
    """The solution's penalty is the prior alone. ``search`` has any smoothing parameters."""

    spec: Specification
    solution: Solution
    search: Smoothing | None

    @classmethod
    def of(cls, fit: Fit, sample: Sample) -> Posterior:
        likelihood, search = fit.likelihood(sample), None
        at = dataclasses.replace(likelihood.evaluate(fit.phi), information=fit.information)
        failure = fit.convergence.failure
        solution = Solution("newton", likelihood, fit.phi, at, History(), failure, fit.penalty)
        if fit.spec.smooth:
            search = fit.spec.search({name: fit.smoothing[name] for name in fit.held})
            search.parameters = 1 / fit.prior_variances[search.first_members]
        return cls(fit.spec, solution, search)

    @functools.cached_property
    def root(self) -> Array:
        """A square root of the inverse penalised information. Raises if there is no maximum."""
        return information_root(self.solution, SolverOptions(self.spec.design.names))

    @functools.cached_property
    def edf(self) -> Array:
        """Each coefficient's effective degrees of freedom."""
        if self.search is not None:
            found = effective_df(self.search.root(self.solution.at), self.search.diagonal())
        else:
            ridge = self.solution.penalty.ridge
            found = effective_df(self.root, 0 * self.solution.phi if ridge is None else ridge)
        found[self.spec.constrained] = 0
        return found

    @property
    def smoothing(self) -> dict[str, float]:
        values = [] if self.search is None else self.search.parameters.tolist()
        return dict(zip(self.spec.components, values, strict=True))

    @property
    def held(self) -> tuple[str, ...]:
        """The smoothing parameters that were not estimated."""
        fixed = [] if self.search is None else self.search.fixed.tolist()
        return tuple(n for n, v in zip(self.spec.components, fixed, strict=True) if v > 0)
