"""Tests that compare fits or concern whole groups of penalised coefficients."""

from __future__ import annotations

import numpy as np
from scipy import stats

from cdewlr._checks import warn
from cdewlr._fitting.fit import Fit
from cdewlr._formula.function_design import FunctionDesign
from cdewlr._inference.coefficients import wald
from cdewlr._solvers.base import inverse_root
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, InferenceWarning, UnsupportedError


def smooth_test(fit: Fit, chosen: Array) -> tuple[float, float]:
    """A score test that the ``chosen`` coefficients of a smooth fit are zero: (χ², df).

    A Wald test of a smooth rejects too often, because its smoothing parameters were chosen to
    fit the same data. This statistic does not use them. On the fit's quadratic approximation, let u
    be the chosen coefficients' score at zero, given the other terms, and V its variance. Then
    Q = Σ_g ‖u_g‖² / ‖V_gg‖ weights each component g alike. Q is a weighted sum of χ²₁ variables,
    and its first three cumulants are matched to those of a shifted and scaled χ².
    """
    assert fit.ridge is not None
    chosen = chosen.copy()
    chosen[fit.structure.pinned] = False
    columns, scale = fit.structure.design.columns, fit.coordinates.scale
    free = np.array([not column.penalty for column in columns])
    # Free columns are mixed in φ, so separate the chosen ones again, orthonormally.
    basis = np.eye(len(fit.phi))
    own = np.flatnonzero(free)
    held = chosen[own].sum()
    rotation = np.linalg.qr(scale[np.ix_(own[chosen[own]], own)].T, mode="complete")[0]
    basis[np.ix_(own, own[chosen[own]])] = rotation[:, :held]
    basis[np.ix_(own, own[~chosen[own]])] = rotation[:, held:]
    information, ridge = basis.T @ fit.information @ basis, basis.T @ fit.ridge @ basis
    meat = information if fit.covariance.meat is None else basis.T @ fit.covariance.meat @ basis
    others = ~chosen
    root = inverse_root((information + ridge)[np.ix_(others, others)])
    adjust = np.eye(len(chosen))[chosen]
    adjust[:, others] = -information[np.ix_(chosen, others)] @ root @ root.T
    adjust /= np.where(free, 1, np.diag(scale))[chosen, None]
    score = adjust @ (information + ridge) @ basis.T @ fit.phi
    variance = adjust @ (meat + ridge * np.outer(others, others)) @ adjust.T
    labels = np.array([column.penalty or column.name for column in columns])[chosen]
    weight = np.empty(len(labels))
    for label in set(labels):
        inside = labels == label
        weight[inside] = 1 / (np.linalg.norm(variance[np.ix_(inside, inside)]) + 1e-300)
    values = np.linalg.eigvalsh(variance * np.sqrt(np.outer(weight, weight)))
    c1, c2, c3 = (np.sum(values**k) for k in (1, 2, 3))
    df = c2**3 / c3**2
    return float(max(df + (weight @ score**2 - c1) * np.sqrt(df / c2), 0)), float(df)


def no_covariates(fit: Fit) -> tuple[float, float]:
    """The test that the density is the same for every row: (χ², df)."""
    structure = fit.structure
    if isinstance(structure.design, FunctionDesign):
        raise UnsupportedError(
            "A kernel function does not say which parameters go with covariates."
        )
    varying = fit.coordinates.split_varying()[0]
    if not varying.shape[1]:
        raise CDEError("The model has no covariates to test.")
    if structure.smooth:
        return smooth_test(fit, np.array([c.a + c.m > 0 for c in structure.design.columns]))
    return wald(varying.T @ fit.phi, varying.T @ fit.covariance.root)


def likelihood_ratio(full: Fit, restricted: Fit) -> tuple[float, float, float]:
    ours, theirs = full.structure, restricted.structure
    if (ours.census.nobs, ours.census.fingerprint) != (
        theirs.census.nobs,
        theirs.census.fingerprint,
    ):
        raise CDEError(
            f"The fits are on different rows, responses or weights ({ours.census.nobs:g} and "
            f"{theirs.census.nobs:g} observations). Drop missing values first, then fit both."
        )
    if ours.support != theirs.support:
        raise CDEError(f"The fits have different supports, {ours.support} and {theirs.support}.")
    grids = [np.empty(0) if s.fixed is None else s.fixed.y for s in (ours, theirs)]
    if not np.array_equal(grids[0], grids[1]):
        raise CDEError("The fits use different quadrature points, so their llf do not compare.")
    if ours.design.transform != theirs.design.transform and not ours.support.discrete:
        raise CDEError("The fits have different transforms, so they are not nested. Compare aic.")
    if ours.census.roles.sampling_weights is not None:
        raise UnsupportedError("With sampling weights a likelihood ratio is not χ². Use wald_test.")
    df = float(full.freedom.sum() - restricted.freedom.sum())
    statistic = 2 * (full.llf - restricted.llf)
    exact = not any(fit.penalized or fit.convergence.method == "lcc" for fit in (full, restricted))
    if df <= 0 or (exact and statistic < -1e-3):
        raise CDEError(
            "The argument must be the smaller model, nested in this one: it has "
            f"{restricted.freedom.sum():.4g} degrees of freedom against {full.freedom.sum():.4g}, "
            f"and llf {restricted.llf:.6g} against {full.llf:.6g}."
        )
    doubts = {
        "a fit has not converged": full.convergence.failure or restricted.convergence.failure,
        "a fit is penalised or subsampled": not exact,
        "it ignores the robust covariance": full.covariance.kind != "nonrobust",
    }
    if reasons := [reason for reason, holds in doubts.items() if holds]:
        warn(
            f"The likelihood-ratio test is only a rough guide: {'; '.join(reasons)}.",
            InferenceWarning,
        )
    return statistic, float(stats.chi2.sf(max(statistic, 0), df)), df
