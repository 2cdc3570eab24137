"""Tests that compare fits or concern whole groups of penalised coefficients."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from cdewlr._checks import warn
from cdewlr._inference import trees
from cdewlr._inference.coefficients import wald
from cdewlr._inference.smooth_tests import smooth_test
from cdewlr._models.fit import Fit
from cdewlr._models.specification import Specification
from cdewlr.exceptions import CDEError, InferenceWarning, UnsupportedError


def no_covariates(fit: Fit) -> tuple[float, float]:
    """The test that the density is the same for every row: (χ², df)."""
    spec = fit.spec
    if not spec.design.designs:
        raise UnsupportedError(
            "A kernel function does not say which parameters go with covariates."
        )
    trees.refuse(spec, "A test of all the covariates")
    varying = fit.coordinates.split_varying()[0]
    if not varying.shape[1]:
        raise CDEError("The model has no covariates to test.")
    if spec.smooth:
        chosen = np.array([c.a + c.m > 0 for c in spec.design.columns])
        return smooth_test(fit, chosen, fit.coordinates.varying)
    return wald(varying.T @ fit.phi, varying.T @ fit.covariance.root)


def covariate_df(fit: Fit) -> float:
    """The degrees of freedom that the covariates take."""
    trees.refuse(fit.spec, "A test of all the covariates")
    directions = fit.coordinates.split_varying()[0].shape[1]
    chosen = np.array([c.a + c.m > 0 for c in fit.spec.design.columns])
    chosen[fit.spec.constrained] = False
    return float(directions - np.sum(1 - fit.edf[chosen]) * fit.penalized) + fit.effects_edf


def _measure(spec: Specification) -> str:
    atoms, sample_summary = spec.atoms, spec.sample_summary
    text = "probabilities" if spec.support.discrete else "a density"
    if atoms is not None:
        text += f" with {'atoms' if atoms.declared else 'a cell for the pile'} at {atoms}"
    return text + (" with censoring" if sample_summary.censored else "")


def check_one_measure(structures: Sequence[Specification]) -> None:
    """A probability and a density are in different units, so their logs do not compare."""
    if len(found := dict.fromkeys(map(_measure, structures))) > 1:
        raise CDEError(
            "The likelihoods are on different measures, so they do not compare: "
            f"{'; and '.join(found)}. Give every model the same atoms=, censoring and kind of "
            "support."
        )


def _maximum(fit: Fit) -> tuple[float, float]:
    """The log-likelihood and its parameters' count. Random effects are integrated out, with no
    REML.
    """
    own = fit.components
    return (fit.llf, float(fit.edf.sum())) if own is None else (own.unrestricted, own.df)


def _shrunk(fit: Fit) -> bool:
    if fit.components is None:
        return fit.penalized
    integrated = {f"{name}[random]" for name in fit.components.table["term"]}
    return bool(set(fit.spec.components) - integrated)


def likelihood_ratio(full: Fit, restricted: Fit) -> tuple[float, float, float]:
    ours, theirs = full.spec, restricted.spec
    for spec in (ours, theirs):
        trees.refuse(spec, "A likelihood-ratio test")
    check_one_measure([ours, theirs])
    own, other = ours.sample_summary, theirs.sample_summary
    if (own.nobs, own.fingerprint) != (other.nobs, other.fingerprint):
        raise CDEError(
            f"The fits are on different rows, responses or weights ({own.nobs:g} and "
            f"{other.nobs:g} observations). Drop missing values first, then fit both."
        )
    if ours.support != theirs.support:
        raise CDEError(f"The fits have different supports, {ours.support} and {theirs.support}.")
    grids = [np.empty(0) if s.fixed is None else s.fixed.y for s in (ours, theirs)]
    if not np.array_equal(grids[0], grids[1]):
        raise CDEError("The fits use different quadrature points, so their llf do not compare.")
    if ours.design.transform != theirs.design.transform and not ours.support.discrete:
        raise CDEError("The fits have different transforms, so they are not nested. Compare aic.")
    if ours.sample_summary.roles.sampling_weights is not None:
        raise UnsupportedError("With sampling weights a likelihood ratio is not χ². Use wald_test.")
    (llf, count), (less, fewer) = map(_maximum, (full, restricted))
    df, statistic = count - fewer, 2 * (llf - less)
    exact = not any(_shrunk(fit) or fit.convergence.method == "lcc" for fit in (full, restricted))
    if df <= 0 or (exact and statistic < (-0.1 if full.components else -1e-3)):
        raise CDEError(
            "The argument must be the smaller model, nested in this one: it has "
            f"{fewer:.4g} degrees of freedom against {count:.4g}, "
            f"and llf {less:.6g} against {llf:.6g}."
        )
    uncertainties = {
        "a fit has not converged": full.convergence.failure or restricted.convergence.failure,
        "a fit is penalised or subsampled": not exact,
        "it ignores the robust covariance": full.covariance.kind != "nonrobust",
    }
    if reasons := [reason for reason, holds in uncertainties.items() if holds]:
        warn(
            f"The likelihood-ratio test is only a rough guide: {'; '.join(reasons)}.",
            InferenceWarning,
        )
    return statistic, float(stats.chi2.sf(max(statistic, 0), df)), df
