"""Average effects on the median and the mean, for terms whose coefficients do not give them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._distribution.law import Notes
from cdewlr._families.location_scale.learned_shape import LearnedShape
from cdewlr._inference import covariates, margins, trees
from cdewlr._inference.prediction import Quantity
from cdewlr._inference.views import View
from cdewlr._models.fit import Fit
from cdewlr._regression.responses import limits
from cdewlr._response.supports import Interval
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError

_MOST = 12  # covariates; with more, the summary's reader is better served by get_margeff


def _learned_shape(fit: Fit) -> LearnedShape | None:
    shape = getattr(getattr(fit, "family", None), "kernel", None)
    return shape if isinstance(shape, LearnedShape) else None


def _is_cut(fit: Fit) -> bool:
    """Whether a learned shape slides against an end of the support, which cuts it off."""
    spec = fit.spec
    sliding = _learned_shape(fit) is not None and isinstance(spec.support, Interval)
    return sliding and limits(spec.support, spec.design.transform) is not None


def partial_columns(fit: Fit) -> Array:
    """The location's columns that the shape changes with; if corrected or cut, all of them."""
    drifts = () if (shape := _learned_shape(fit)) is None else shape.drifts
    terms, found = {drift.term for drift in drifts}, np.zeros(len(fit.phi), dtype=bool)
    own, every = fit.spec.design.columns[fit.spec.counted], bool(fit.corrected) or _is_cut(fit)
    found[: len(own)] = [c.a > 0 and (every or c.term in terms) for c in own]
    return found & ~trees.columns(fit.spec)


def table(fit: Fit, sample: Sample) -> pd.DataFrame | None:
    """Over the pilot sample. An effect that does not exist, or is a guess, is left out."""
    if not (partial := partial_columns(fit)).any():
        return None
    design = fit.spec.design.designs[0]
    terms = {column.term for column, own in zip(design.columns, partial, strict=False) if own}
    factors = (f for name, f in design.factors.items() if any(name in term for term in terms))
    used = {name for f in factors for name in f.expression.columns} - covariates.groupings(fit.spec)
    names, pilot, found = [n for n in design.kinds if n in used][:_MOST], subsample(sample), []
    for which in ("median", "mean"):
        question = Quantity.read(which, None, None), View(), "overall", names, True
        try:
            effects = margins.average_effects(fit, pilot, *question, Notes().add)
        except CDEError:
            continue
        band = effects.band
        own = {"which": which, "effect": band.value[:, 0], "se": band.se[:, 0]}
        found.append(pd.DataFrame(own, effects.index)[~band.extrapolated[:, 0]])
    return pd.concat(found) if found else pd.DataFrame(columns=["which", "effect", "se"])


def notes(fit: Fit) -> list[str]:
    y = fit.spec.design.response.name
    if _is_cut(fit):
        return [f"(*) The support cuts the density off, so read the average effects on {y}."]
    if not fit.corrected:
        return [f"(*) The shape changes with this term too, so read its average effects on {y}."]
    return [
        f"Corrected: with a sliding shape, {fit.corrected}. So T was learned instead.",
        f"(*) This is an effect on T({y}). For {y} itself, read the average effects.",
    ]
