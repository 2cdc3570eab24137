"""Where the model was left to us, replace a fit that fails its check, or else warn."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from cdewlr._checking import check
from cdewlr._choosing.transformation import MANY_EDF
from cdewlr._covariance.sandwich import is_robust
from cdewlr._data.sample import Sample
from cdewlr._distribution.law import Notes
from cdewlr._fitting import estimation
from cdewlr._fitting.estimation import FitOptions
from cdewlr._fitting.posterior import Posterior
from cdewlr._models.fit import Fit
from cdewlr._models.specification import Specification
from cdewlr.exceptions import CDEError, MisfitWarning


def checked_fit(
    spec: Specification, sample: Sample, options: FitOptions, cov_kwds: Mapping[str, Any]
) -> tuple[Fit, Posterior]:
    """The fit, with its check unless that can wait until it is asked for."""

    def attempt(spec: Specification, options: FitOptions) -> tuple[Fit, Posterior, Notes]:
        notes = Notes()
        fit, posterior = estimation.estimate(spec, sample, options, notes)
        if ours or cov_kwds:
            fit = dataclasses.replace(fit, check=check.table(fit, sample, cov_kwds))
        return fit, posterior, notes

    ours = spec.automatic and options.shrinkage is None
    first = dataclasses.replace(spec, fallback=None) if spec.fallback else spec
    fit, posterior, notes = attempt(first, options)
    spare = fit.edf[spec.counted].sum() + fit.effects_edf < MANY_EDF * sample.nobs
    if ours and spec.fallback and spare and _severity(fit) > 1:
        try:
            seen = spec.training_range and dataclasses.replace(
                spec.training_range, learned_transform=True
            )
            kept = {"expansion": spec.expansion, "training_range": seen, "automatic": True}
            other = dataclasses.replace(spec.fallback(), **kept)  # type: ignore[arg-type]
            solver = dataclasses.replace(options.solver, names=other.design.names)
            second = attempt(other, dataclasses.replace(options, solver=solver, start_params=None))
        except (CDEError, np.linalg.LinAlgError):
            pass  # the first fit stands, with its warning
        else:
            if not second[2].found and _severity(second[0]) < _severity(fit):
                reason = check.finding(_uncurved(fit).sort_values("severity").iloc[-1])
                fit, posterior, notes = second
                fit = dataclasses.replace(fit, corrected=reason)
    if (
        ours
        and not fit.convergence.failure
        and fit.check is not None
        and fit.check.urgency.max() > 1
    ):
        means = fit.check[fit.check.statistic.str.contains("mean") & (fit.check.severity > 1)]
        row = check.worst(means if len(means) and is_robust(spec) else fit.check, "urgency")
        notes.add(_warning(fit, row), MisfitWarning)
    notes.flush()
    return fit, posterior


def _uncurved(fit: Fit) -> Any:
    """No shape or transform stands in for a curve that the formula lacks."""
    assert fit.check is not None
    return fit.check[~fit.check.statistic.str.startswith(check.CURVE)]


def _severity(fit: Fit) -> float:
    return float(_uncurved(fit).severity.max())


def _warning(fit: Fit, row: Any) -> str:
    y, term = fit.spec.design.response.name, row.term
    if row.statistic.startswith(check.CURVE):
        cure = f"Try a curve in {term}, such as s({term}), or one with a larger k."
    elif is_robust(fit.spec) and "mean" not in row.statistic:
        cure = "The means pass the check. For quantiles, try the model with no link."
    elif is_robust(fit.spec):
        cure = "Try curves, interactions or another link; for amounts with zeros, atoms=[0]."
    elif term == check.OVERALL:
        cure = f"Try atoms= for values that many rows share, or a kernel in s({y})."
    else:
        cure = f"Try interactions with {term}, or the kernel {y} ~ s({y}) * {term}."
    if fit.spec.learned and not (is_robust(fit.spec) or row.statistic.startswith(check.CURVE)):
        cure += ' Or learn the transform, with transform="spline".'
    along = "" if term == check.OVERALL else f" along {term}"
    whole: Any = fit.check.iloc[0]  # type: ignore[union-attr]
    also = f" And {check.finding(whole)}." if whole.severity > 1 and row.name != whole.name else ""
    found = f"The fit contradicts the data{along}: {check.finding(row)}."
    return f"{found}{also} {cure} See results.check()."
