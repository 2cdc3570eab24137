"""What cannot be inferred from a fit with ``trees()``, whose errors take the trees as given."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cdewlr._building.trees import uses
from cdewlr._checks import listing, warn
from cdewlr._data.alignment import Labels
from cdewlr._data.gaps import FOLD, is_flag
from cdewlr._data.sample import Sample
from cdewlr._formula.forest import is_forecast
from cdewlr._models.specification import Specification
from cdewlr._regression.design import RegressionDesign
from cdewlr._typing import Array
from cdewlr.exceptions import InferenceWarning, UnsupportedError

NOTE = (
    "Standard errors take the trees as given, so a covariate inside them has no test and no effect."
)


def covariates(spec: Specification) -> set[str]:
    """Those inside the trees."""
    return {n for f in spec.factors if is_forecast(f.expression) for n in f.expression.columns}


def columns(spec: Specification) -> Array:
    """A mask of the coefficients that depend on those."""
    design, found = spec.design, np.zeros(len(spec.design.columns), dtype=bool)
    if (inside := covariates(spec)) and isinstance(design, RegressionDesign):
        found[design.own] = [column.a > 0 for column in design.family.columns]
        for own, block in zip(design.predictors, design.blocks, strict=True):
            found[block] = uses(own, inside)
    return found


def refuse(spec: Specification, what: str, names: Iterable[str] | None = None) -> None:
    """Raise if any of these covariates, or by default any at all, is inside the trees."""
    inside = covariates(spec)
    if asked := inside if names is None else inside & set(names):
        found = sorted((name for name in asked if not is_flag(name, asked)), key=str)
        raise UnsupportedError(
            f"{what} would ignore the error in trees(), which holds {listing(found)}. To learn "
            "what matters, use importance or cross_validate. For a covariate's effect, give it a "
            "term of its own and leave it out of the trees, as in y ~ x + trees(.)."
        )


def refuse_contrast(spec: Specification, ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """Two predictions may be compared only if their rows are known to be alike inside the trees."""

    def alike(name: str) -> bool:
        if name not in ours.columns or name not in theirs.columns:
            return False
        a, b = (frame[name].to_numpy(dtype=object) for frame in (ours, theirs))
        return bool(np.all((a == b) | pd.isna(a) | pd.isna(b)))

    refuse(spec, "This comparison", [name for name in covariates(spec) if not alike(name)])


def check_clusters(sample: Sample, groups: Labels | None) -> None:
    """Clusters that come after the fit may have rows in several of the trees' folds."""
    if groups is None or not sample.local or FOLD not in (frame := sample.whole("").frame).columns:
        return
    ways = sample.selection().labels(groups, "groups")
    if all(frame[FOLD].groupby(ways[k], observed=True).nunique().max() > 1 for k in ways):
        warn(
            "The trees' folds divide these clusters, so a row's forecast has seen others of its "
            "cluster, and errors may be too small. Pass the groups to fit, in cov_kwds.",
            InferenceWarning,
        )
