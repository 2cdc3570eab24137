"""The bootstrap, of rows or of clusters. A resample is a set of weights on the same rows."""

from __future__ import annotations

import contextlib
import dataclasses
import functools

import numpy as np
import pandas as pd

from cdewlr._checks import check_count, warn
from cdewlr._covariance.sandwich import Scores, across_clusters, named_groups, penalty_variance
from cdewlr._data.alignment import Labels
from cdewlr._data.sample import Sample
from cdewlr._fitting.guarding import build_guard
from cdewlr._fitting.posterior import Posterior
from cdewlr._likelihood.observations import Observations
from cdewlr._models.fit import Covariance, Fit
from cdewlr._regression.marginal import MarginalLikelihood
from cdewlr._runtime.jobs import job
from cdewlr._runtime.partitions import Local
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions, inverse_root, symmetric_root
from cdewlr._solvers.guard import GuardedPrior
from cdewlr._solvers.penalty import Prior
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import CDEError, InferenceWarning, NoMaximumError, UnsupportedError

REPLICATES = 200  # gives a standard error to about 5%


def _reweighted(weight: Array, observations: Observations) -> Observations:
    own = weight[observations.start : observations.start + len(observations)]
    return dataclasses.replace(observations, weight=own)[own > 0]


class _Refit:
    """A function from the rows' weights to φ and θ. It raises if there is no maximum.

    An effect within one of the clusters is drawn as often as that is. ``within`` masks those, and
    ``row`` has a row of each.
    """

    def __init__(self, fit: Fit, sample: Sample, clusters: Labels | None) -> None:
        self.fit, self.full, rows = fit, fit.likelihood(sample), sample.whole("")
        if isinstance(self.full, MarginalLikelihood):
            layout, self.weight = self.full.design.layout, rows.weight
            self.within = ~across_clusters(layout, sample, clusters)
            self.row = np.unique(layout.loadings(rows.frame).index, return_index=True)[1] % len(
                rows
            )
        self.observations = self.full.observations.keep()
        self.prior: Prior = fit.penalty
        if (guard := build_guard(fit.spec, sample)) is not None:
            assert fit.ridge is not None
            self.prior = GuardedPrior(guard, fit.ridge)

    def __call__(self, weight: Array) -> Array:
        fit, drawn = self.fit, self.observations.collect(functools.partial(_reweighted, weight))
        if not weight.any():
            raise NoMaximumError
        rows = Local.of([piece for piece in drawn if len(piece)])
        likelihood = self.full.over(rows, self.full.n_rows, weight.sum())
        if isinstance(likelihood, MarginalLikelihood):
            repeats = np.maximum((weight / self.weight)[self.row] * self.within, 1)
            likelihood = dataclasses.replace(likelihood, repeats=repeats)
        options = SolverOptions(fit.spec.design.names)
        solution = newton.solve(likelihood, fit.phi, options, self.prior, warm=True)
        if solution.failure is not None:
            raise NoMaximumError
        if fit.lasso is None:
            inverse_root(fit.penalty.curvature(solution.at.information) - 1e-9 * fit.information)
        return np.array([solution.phi, solution.likelihood.theta(solution.phi)])


def _from_penalty(fit: Fit, sample: Sample, clusters: Labels | None) -> Array:
    """V S V: the error from shrinking smooths and random effects, which no resample shows."""
    if fit.effects is None and (not fit.spec.smooth or fit.ridge is None):
        return np.zeros((len(fit.phi),) * 2)
    posterior = Posterior.of(fit, sample)
    inverse = posterior.root @ posterior.root.T
    return (
        inverse
        @ (Scores(posterior, sample, clusters).prior + penalty_variance(posterior))
        @ inverse
    )


def bootstrap(
    fit: Fit, sample: Sample, n_boot: int, groups: Labels | None, rng: Seed
) -> Covariance:
    """Refit on resamples. The support, the knots and any penalty stay as they were fitted."""
    check_count("n_boot", n_boot, 2)
    rows, generator = sample.whole("The bootstrap"), np.random.default_rng(rng)
    unit = np.arange(len(rows))
    if groups is not None:
        labels = sample.selection().labels(groups, "groups")
        if labels.shape[1] > 1:
            raise UnsupportedError("The bootstrap resamples one level of clusters, not two.")
        unit = pd.factorize(labels[0])[0]
    units = int(unit.max()) + 1
    if units < 2:
        raise CDEError("A cluster bootstrap needs at least two groups.")
    refit, draws = _Refit(fit, sample, groups), []
    with job() as work:
        work.restart("Bootstrap", n_boot)
        for _ in range(n_boot):
            if groups is None and sample.roles.freq_weights is not None:
                weight = generator.multinomial(round(sample.nobs), rows.weight / sample.nobs) * 1.0
            else:
                weight = (
                    rows.weight
                    * np.bincount(generator.integers(units, size=units), minlength=units)[unit]
                )
            with contextlib.suppress(CDEError, np.linalg.LinAlgError):  # counted below
                draws.append(refit(weight))
            work.advance()
    failed = n_boot - len(draws)
    cause = f"{failed} of {n_boot} resamples had no maximum, usually for want of a rare level"
    if len(draws) < max(2, n_boot / 2):
        raise NoMaximumError(f"{cause}. Merge rare levels, or use a sandwich covariance.")
    if failed:
        warn(f"{cause}. They are left out, so standard errors may be too small.", InferenceWarning)
    phi, theta = np.array(draws).transpose(1, 0, 2)
    covariance = np.atleast_2d(np.cov(phi.T))
    curvature = fit.penalty.curvature(fit.information)
    meat = curvature @ covariance @ curvature
    covariance += _from_penalty(fit, sample, groups)
    description = f"{len(phi)} resamples of " + ("rows" if groups is None else f"{units} clusters")
    tests = named_groups(groups), None if groups is None else units - 1.0, fit.covariance.use_t
    return Covariance("bootstrap", symmetric_root(covariance), description, meat, theta, *tests)
