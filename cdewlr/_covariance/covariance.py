"""A fit's covariance: the kind that was asked for, and what a penalised fit must add to it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from cdewlr._covariance import sandwich
from cdewlr._covariance.bootstrap import REPLICATES, bootstrap
from cdewlr._covariance.smoothing_error import smoothing_error
from cdewlr._data.sample import Sample
from cdewlr._fitting.maximum import with_noise
from cdewlr._fitting.posterior import Posterior
from cdewlr._likelihood.coordinates import r_factor
from cdewlr._models.fit import Covariance, Fit
from cdewlr._typing import Array, Seed
from cdewlr.exceptions import UnsupportedError


def requested(
    kind: str,
    keywords: Mapping[str, Any],
    fit: Fit,
    posterior: Posterior,
    sample: Sample,
    rng: Seed,
) -> Covariance:
    """The covariance for a request that ``sandwich.read_request`` has checked."""
    if kind == "bootstrap":
        count = keywords.get("n_boot", REPLICATES)
        found = bootstrap(fit, sample, count, keywords.get("groups"), rng)
    else:
        found = sandwich.estimate(kind, keywords, posterior, sample)
        found = dataclasses.replace(found, root=_widened(found.root, posterior))
    return dataclasses.replace(found, root=with_noise(found.root, posterior.solution.noise))


def another(fit: Fit, sample: Sample, cov_type: str, cov_kwds: Mapping[str, Any]) -> Covariance:
    """What ``fit(cov_type=...)`` would have given, without fitting again."""
    kind, keywords = sandwich.read_request(cov_type, cov_kwds, sample)
    if kind == "bootstrap" or fit.convergence.method == "lcc":
        raise UnsupportedError('For the bootstrap, or with method="lcc", use fit(cov_type=...).')
    return requested(kind, keywords, fit, Posterior.of(fit, sample), sample, None)


def _widened(root: Array, posterior: Posterior) -> Array:
    """A covariance's root, with further columns for what the likelihood takes as known."""
    spec, search, solution = posterior.spec, posterior.search, posterior.solution
    if search is None:
        return root

    # 1. The smoothing parameters were estimated. A random effect's variance is taken as known, as
    #    in every mixed model's table.
    known = np.append(search.fixed > 0, True)[search.group]
    group = np.where(known | [c.random for c in spec.design.columns], -1, search.group)
    uncertainties = [rule.uncertainty for rule in search.rules]
    more = smoothing_error(solution.phi, posterior.root, search.diagonal(), group, uncertainties)
    more = more * np.sqrt(spec.sample_summary.design_effect)

    # 2. So is a learned family. A square matrix keeps the derivatives of predictions small.
    root = np.hstack([spec.widened(root, solution, posterior.edf), more])
    return r_factor([root.T]).T if root.shape[1] > 1.1 * len(root) else root
