"""Which of a table's columns the dot in ``y ~ .`` stands for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cdewlr._building.reading import ModelOptions, Reader, needed_columns
from cdewlr._checks import warn
from cdewlr._data import screening
from cdewlr._data.sample import Remote, Sample
from cdewlr._formula import dot
from cdewlr._formula.parser import Parsed
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaWarning


def without_dot(formula: str, read: Reader) -> Parsed:
    """The response and the user's own terms; or the response alone, if the dot is in a product."""
    alone = dot.stands_alone(formula)
    return read(dot.written_out(formula, []) if alone else f"{formula.partition('~')[0]} ~ 1")


def covariates(
    formula: str, source: pd.DataFrame | Remote, read: Reader, options: ModelOptions
) -> tuple[list[str], list[str]]:
    """The columns that have no other role and can be used, and notes on those that cannot."""
    rest = without_dot(formula, read)
    assert rest.response is not None
    taken = {*rest.response.expression.columns, *options.roles.columns}
    taken |= {c for t in rest.terms if len(t) == 1 for c in rest.factors[t[0]].expression.columns}
    names = [name for name in dict.fromkeys(source.columns) if name not in taken]
    every = read(dot.written_out(formula, [dot.code_for(name) for name in names]))
    names = [name for name in names if name in set(needed_columns(every))]  # less any "- name"
    surveys, notes = screening.survey(source, names), []
    for name in list(names):
        if reason := screening.objection(name, surveys[name]):
            warn(
                f'Column {name!r} {reason}. It is left out of "."; to say so yourself, write '
                f"- {dot.code_for(name)} after the dot.",
                FormulaWarning,
            )
            notes.append(f"Left out: {name}, which {reason.partition(':')[0]}.")
        elif len(surveys[name].values) < 2:
            notes.append(f"Left out: {name}, which is constant.")
        else:
            continue
        names.remove(name)
    return names, notes


def _codes(name: str, sample: Sample) -> Array:
    """A column in a form that is the same for its copies, whatever their units or labels."""
    column = sample.whole("").frame[name]
    if sample.kinds[name] != "numbers":
        return pd.factorize(column)[0]
    values = column.to_numpy(dtype=float)
    return ((values - values.min()) / (np.ptp(values) or 1)).round(10)


def distinct(names: Sequence[str], sample: Sample, notes: list[str]) -> list[str]:
    """The columns less those that are constant in the rows used, or that repeat another."""
    if not sample.local:
        return list(names)  # the penalties cope with repeats; they only cost time
    kept: dict[bytes, str] = {}
    for name in names:
        codes = _codes(name, sample)
        if not codes.any():
            notes.append(f"Left out: {name}, which is constant.")
        elif (first := kept.setdefault(codes.tobytes(), name)) != name:
            notes.append(f"Left out: {name}, which repeats {first}.")
    return list(kept.values())
