"""Which of a table's columns the dot in ``y ~ .`` stands for."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cdewlr._building.reading import ModelOptions, Reader
from cdewlr._checks import warn
from cdewlr._data import gaps, intake, roles, screening
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Remote, Sample
from cdewlr._formula import dot
from cdewlr._formula.factors import MAX_COLUMNS
from cdewlr._formula.parser import Parsed
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, FormulaWarning, SizeError


def without_dot(formula: str, read: Reader) -> Parsed:
    """The response and the user's own terms; or the response alone, if the dot is in a product."""
    alone = dot.stands_alone(formula)
    return read(dot.written_out(formula, []) if alone else f"{formula.partition('~')[0]} ~ 1")


def _check_subtractions(formula: str, read: Reader) -> None:
    for term in dot.subtracted(formula):
        try:
            intake.check_columns(read(f"~ {':'.join(term)}").outside, read.columns)
        except CDEError as error:
            cause = str(error)
        else:
            if len(term) == 1 or not dot.stands_alone(formula):
                continue
            cause = "The dot finds its own interactions. For a model with none, name its terms."
        warn(f'Subtracting {":".join(term)} from "." does nothing. {cause}', FormulaWarning)


def covariates(
    formula: str,
    source: pd.DataFrame | Remote,
    read: Reader,
    options: ModelOptions,
    in_trees: bool = False,
) -> tuple[list[str], list[str]]:
    """The columns that have no other role and can be used, and notes on those that cannot."""
    rest = without_dot(formula, read)
    assert rest.response is not None
    _check_subtractions(formula, read)
    used = {*rest.response.expression.columns}
    own = (t[0] for t in rest.terms if len(t) == 1 and t[0] not in rest.trees)
    used |= {column for name in own for column in rest.factors[name].expression.columns}
    taken = used | {*options.roles.columns, gaps.FOLD}
    fills = in_trees or options.missing == "indicate"
    taken |= {name for name in source.columns if gaps.is_flag(name, source.columns)}
    names = dot.remaining(formula, [n for n in dict.fromkeys(source.columns) if n not in taken])
    if len(names) >= MAX_COLUMNS and not in_trees:
        raise SizeError(
            f'"." stands for {len(names):,} columns, and a model must have under {MAX_COLUMNS:,}. '
            "Pass a table of fewer, or of their leading principal components."
        )
    given = roles.columns_given(source, names, options.arrays)
    notes = [f"Left out: {name}, which is given as {role}." for name, role in given.items()]
    names = [name for name in names if name not in given]
    others = [name for name in source.columns if name in used]
    surveys = screening.survey(source, names, others, options.roles, options.arrays, options.subset)
    regression = dot.stands_alone(formula) and not rest.is_kernel and options.quadrature == "auto"
    kept: list[str] = []
    for name in names:
        first = not any(surveys[other].long for other in kept)
        takes_long = in_trees or (regression and first)
        if reason := screening.objection(name, surveys[name], fills, takes_long):
            warn(
                f'Column {name!r} {reason}. It is left out of "."; to say so yourself, write '
                f"- {dot.code_for(name)} after the dot.",
                FormulaWarning,
            )
            notes.append(f"Left out: {name}, which {reason.partition(':')[0]}.")
        elif len((one := surveys[name]).values) == 1 and not (fills and one.count < one.rows):
            notes.append(f"Left out: {name}, which is constant.")
        else:
            kept.append(name)
    return kept, notes


def _outlines(kinds: Mapping[str, str], rows: Rows) -> list[Array]:
    """Each column's least and greatest number, or its labels in the order of their first rows."""
    return [
        np.array([rows.frame[name].min(), rows.frame[name].max()], dtype=float)
        if kind == "numbers"
        else np.asarray(rows.frame[name].unique(), dtype=object)
        for name, kind in kinds.items()
    ]


def _digests(outlines: Mapping[str, Array], rows: Rows) -> list[bytes]:
    """For each column, a value that is the same for its copies, whatever their units or labels."""

    def codes(column: pd.Series, outline: Array) -> Array:
        if outline.dtype == object:
            return pd.Index(outline, dtype=object).get_indexer(pd.Index(column, dtype=object))
        return ((column.to_numpy(dtype=float) - outline.min()) / (np.ptp(outline) or 1)).round(10)

    found = (codes(rows.frame[name], outline) for name, outline in outlines.items())
    return [hashlib.sha256(each.tobytes()).digest() for each in found]


def distinct(names: Sequence[str], sample: Sample, notes: list[str]) -> list[str]:
    """The columns less those that, in the rows used, are constant or repeat another or a role."""
    kinds = {name: sample.kinds[name] for name in names}
    each = zip(*sample.partitions.collect(functools.partial(_outlines, kinds)), strict=True)
    outlines = {n: pd.unique(np.concatenate(found)) for n, found in zip(names, each, strict=True)}
    digests = zip(*sample.partitions.collect(functools.partial(_digests, outlines)), strict=True)
    given: dict[str, str] = {}
    if sample.local:  # an array for the complete rows alone could not be compared until now
        frame = sample.whole("").frame
        arrays = {role: frame[role] for role in sample.roles.columns if roles.was_array(role)}
        given = roles.columns_given(frame, names, arrays)
    kept: dict[tuple[bytes, ...], str] = {}
    for name, digest in zip(names, digests, strict=True):
        if len(outlines[name]) == 1:
            notes.append(f"Left out: {name}, which is constant.")
        elif name in given:
            notes.append(f"Left out: {name}, which is given as {given[name]}.")
        elif (first := kept.setdefault(digest, name)) != name:
            notes.append(f"Left out: {name}, which repeats {first}.")
    return list(kept.values())
