"""What each original covariate looks like in the training rows."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence

import numpy as np
import pandas as pd

from cdewlr._data.gaps import is_flag
from cdewlr._data.intake import check_columns, numbers_or_days
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._data.subsample import subsample
from cdewlr._models.specification import Specification
from cdewlr._runtime.variables import Variable

_MOST_CONTRASTS = 12


def named(variables: Sequence[str], known: Collection[str]) -> list[str]:
    """The covariates in ``variables=``, which is one name or several."""
    names = [variables] if isinstance(variables, str) else list(variables)
    check_columns(names, known)
    return names


def numeric(sample: Sample, name: str) -> Variable:
    return sample.variable(lambda rows: rows.frame[name].to_numpy(dtype=float))


def labelled(spec: Specification) -> set[str]:
    """Covariates whose values are levels. A date's are not, unless a term takes it as a label."""
    design = spec.design
    raw = {each.source for factor in spec.factors for each in factor.labelled}
    return {n for n in design.categorical if design.kinds[n] != "dates" or f"_raw({n!r})" in raw}


def _level_weights(sample: Sample, name: str) -> pd.Series:
    def count(rows: Rows) -> pd.Series:
        return pd.Series(rows.weight).groupby(rows.frame[name].to_numpy(), sort=False).sum()

    return pd.concat(sample.partitions.collect(count)).groupby(level=0, sort=False).sum()


def levels_of(spec: Specification, sample: Sample, name: str) -> list[Hashable]:
    """A categorical covariate's levels, with the reference level first."""
    seen = _level_weights(sample, name).index.tolist()
    levels = sorted(seen, key=lambda level: (isinstance(level, str), level))
    for design in spec.design.designs[:1]:
        for piece in (p for part in design.a_parts for p in part if p.contrast is not None):
            factor = design.factors[piece.factor]
            if factor.expression.columns == (name,) and set(factor.levels or ()) == set(levels):
                levels = list(factor.levels or ())
                baseline = np.flatnonzero(~np.any(piece.contrast, axis=1))
                if baseline.size:
                    levels.insert(0, levels.pop(baseline[0]))
                    break
    return levels


def typical(spec: Specification, sample: Sample, name: str) -> Hashable:
    """The median, or the commonest level. No value is taken to be missing."""
    if is_flag(name, spec.design.kinds):
        return False
    if name in labelled(spec):
        return _level_weights(sample, name).idxmax()
    if spec.design.kinds[name] == "dates":
        rows = subsample(sample).whole("")
        order = np.argsort(numbers_or_days(rows.frame[name]))
        middle = np.searchsorted(rows.weight[order].cumsum(), rows.weight.sum() / 2)
        return rows.frame[name].iloc[order[middle]]
    return float(numeric(sample, name).quantiles([0.5])[0])


def stepped(spec: Specification) -> set[str]:
    """Covariates that have neither a slope nor levels: dates, and numbers cut into classes."""
    design = spec.design
    found = {name for name, kind in design.kinds.items() if kind == "dates"}
    cut = {name for f in spec.factors for each in f.labelled for name in each.columns}
    return found | (cut - design.categorical)


def groupings(spec: Specification) -> set[str]:
    """Covariates that are random effects of too many levels for a contrast each."""
    many = (f for f in spec.factors if f.random and f.width > _MOST_CONTRASTS)
    return {name for factor in many for name in factor.expression.columns}


def new_levels(spec: Specification, sample: Sample) -> dict[str, Hashable]:
    """A level that no row has, for each covariate that is used only as a random effect's groups."""
    random, fixed = (
        {name for f in spec.factors if bool(f.random) == side for name in f.expression.columns}
        for side in (True, False)
    )
    found: dict[str, Hashable] = {}
    for name in random - fixed:
        if spec.design.kinds[name] == "numbers":
            found[name] = 2 * abs(numeric(sample, name).max) + 1
        elif spec.design.kinds[name] == "labels":
            found[name] = max(map(str, levels_of(spec, sample, name)), key=len) + "?"
    return found
