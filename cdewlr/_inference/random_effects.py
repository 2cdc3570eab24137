"""The predicted random effects of a fit, and their standard deviations and correlations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from cdewlr._checks import check_between
from cdewlr._formula.factors import Factor
from cdewlr._models.fit import Fit
from cdewlr._smooths.random_effect import RandomEffect
from cdewlr._typing import Array

_COLUMNS = ["term", "kind", "levels", "value", "se", "boundary"]


def _with_columns(fit: Fit) -> Iterator[tuple[Factor, Array]]:
    """Each set of coefficients that has one a level: its factor, and their numbers in θ."""
    for design, first in fit.spec.design.placed:
        for term in design.random_terms:
            factor = design.factors[term.factor]
            yield from ((factor, first + k) for k in term.columns.reshape(-1, factor.width))


def _each(fit: Fit) -> Iterator[tuple[str, Any, Array, Array]]:
    """A name, the levels, their effects and those effects' standard errors."""
    design: Any = fit.spec.design
    for own in design.layout.terms if (effects := fit.effects) else ():
        assert effects is not None
        count, levels = len(own.index), own.term.levels(own.design)
        for label, mix in zip(own.term.labels, own.term.scale.T, strict=True):
            parts = np.tile(mix, count), own.index.ravel(), np.arange(count + 1) * len(mix)
            z = sparse.csr_matrix(parts, (count, len(effects.modes)))
            variance = effects.variance(z) + np.sum((z @ effects.slopes @ fit.root) ** 2, axis=1)
            yield (
                design.family.label(own.predictor, label),
                levels,
                z @ effects.modes,
                np.sqrt(variance),
            )
    for factor, numbers in _with_columns(fit):
        assert isinstance(factor.smooth, RandomEffect)
        name = design.columns[numbers[0]].name.replace(factor.column_names[0], factor.name)
        yield (
            name,
            factor.smooth.levels,
            fit.theta[numbers],
            np.linalg.norm(fit.root[numbers], axis=1),
        )


def predicted(fit: Fit) -> pd.DataFrame:
    names, levels, effect, se = list(zip(*_each(fit), strict=True)) or [()] * 4
    keys = (
        np.repeat(np.array(names, dtype=object), list(map(len, levels))),
        [v for own in levels for v in own],
    )
    index = pd.MultiIndex.from_arrays(keys, names=["term", "level"])
    return pd.DataFrame(
        {"effect": np.concatenate([[], *effect]), "se": np.concatenate([[], *se])}, index
    )


def components(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """A variance's interval treats it, plus its groups' own noise, as a scaled χ². A correlation's
    is Fisher's. An effect that is only shrunk, and was not integrated out, has none.
    """
    check_between("alpha", alpha, 0, 1)
    known = [] if fit.components is None else fit.components.table.to_numpy().tolist()
    rows = {row[0]: row for row in known}
    for factor, own in _with_columns(fit):
        name = fit.spec.design.columns[own[0]].penalty.replace("[random]", "")
        rows.setdefault(
            name, [name, "sd", factor.width, fit.prior_variances[own[0]] ** 0.5, np.nan, False]
        )
    table = pd.DataFrame(rows.values(), columns=_COLUMNS).set_index("term")
    value, se, df = (table[name].to_numpy(dtype=float) for name in ("value", "se", "levels"))
    out = table[["kind", "levels"]].assign(estimate=value)
    for name, level in (("ci_lower", alpha / 2), ("ci_upper", 1 - alpha / 2)):
        with np.errstate(all="ignore"):
            variance = value**2 + se * np.sqrt(df / 2) * (
                (df - 1) / stats.chi2.isf(level, df - 1) - 1
            )
            correlation = np.tanh(np.arctanh(value) + stats.norm.ppf(level) * se / (1 - value**2))
        correlation = np.where(table["boundary"], np.nan, correlation)
        out[name] = np.where(table["kind"] == "sd", np.sqrt(np.maximum(variance, 0)), correlation)
    return out.assign(boundary=table["boundary"].astype(bool))


def edf(fit: Fit) -> dict[str, float]:
    """Those of each term that has no columns."""
    design: Any = fit.spec.design
    found: dict[str, float] = {}
    for own, each in zip(design.layout.terms, fit.effects.edf, strict=True) if fit.effects else ():
        name = design.family.label(own.predictor, own.term.name)
        found[name] = found.get(name, 0) + each
    return found


def notes(fit: Fit) -> list[str]:
    table = components(fit)
    at_edge = table[table["boundary"]]
    zero, singular = (at_edge.index[at_edge["kind"] == kind] for kind in ("sd", "correlation"))
    found = [f"The variance of {name} is estimated at zero." for name in zero]
    if len(singular) and not len(zero):
        found.append(
            "The random effects' covariance is singular: one follows from the others. Try ||."
        )
    if fit.components is not None:
        how = "restricted (REML)" if fit.components.restricted else "marginal"
        found.append(
            f"The {how} log-likelihood is {fit.components.llf:.3f}, by Laplace's method. The one "
            "above, with AIC and BIC, is given the predicted effects."
        )
    return found
