"""``y ~ .``: a smooth or a random effect for each column, and one joint smooth, all shrunk."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from cdewlr._checks import warn
from cdewlr._data import screening
from cdewlr._data.sample import Remote, Sample
from cdewlr._fitting import choosing, discrete, first_look, interactions, kernel, odds, regression
from cdewlr._fitting.reading import ModelOptions, Reader, needed_columns, read_sample
from cdewlr._fitting.regression_structure import RegressionStructure
from cdewlr._fitting.structure import Expansion, Structure
from cdewlr._formula import coding, dot
from cdewlr._formula.design import Design
from cdewlr._formula.parser import Parsed
from cdewlr._formula.smooths import values_of
from cdewlr._regression import pinning
from cdewlr._regression.pins import MEAN
from cdewlr._solvers import newton
from cdewlr._solvers.base import SolverOptions, safe_curvature
from cdewlr.exceptions import CDEError, FormulaWarning

# The lines share two smoothing parameters. With one each, the luckiest of the idle would stay, and
# of two correlated columns only one.
_MAJOR, _MINOR = "major[linear]", "minor[linear]"
_FEWEST_VALUES = 4  # a number with fewer values gets a line, and not a curve
# Up to this many columns all get curves. Of more, those that a first look finds no use for get only
# lines.
_ALL_CURVES, _FEWEST_CURVES, _MOST_CURVES = 12, 6, 16
# A kernel is tried on this many rows or more, and on this many covariates at most: beyond those
# it is slow, and free to put mass where there are no data. It must gain the nats given, and the
# next a row, since its coefficients cannot be read.
_KERNEL_ROWS, _KERNEL_COVARIATES = 100, 2
_KERNEL_NATS, _KERNEL_MARGIN = 2.0, 0.005
_KERNEL_BEST_GAIN = 0.15  # nats a row: if the other columns are worth more, it is not tried


def build(
    formula: str, source: pd.DataFrame | Remote, read: Reader, options: ModelOptions
) -> tuple[Structure, Sample]:
    read = read.with_our_functions(formula)
    names, notes = _covariates(formula, source, read, options)
    parsed = read(dot.written_out(formula, [dot.code_for(name) for name in names]))
    assert parsed.response is not None
    options = options.for_response(parsed.response, source)
    if parsed.is_kernel or options.discrete or options.quadrature != "auto":
        needed = needed_columns(parsed), parsed.outside, parsed.response
        training = read_sample(source, *needed, options, kernel.is_flexible(parsed))
        names = first_look.distinct(names, training.sample, notes)
        tilted = options.discrete is not None and not parsed.is_kernel
        text = dot.written_out(formula, [_term(n, training.sample, not tilted) for n in names])
        if not (parsed.is_kernel or tilted):
            left, _, right = text.partition("~")
            text = f"{left}~ s({left.strip()}) * ({right.strip()})"
        parsed = read(text)
        if not tilted:
            coding.check_terms(parsed, training.response.name)
        structure = (discrete if tilted else kernel).build(text, parsed, training, read, options)
    else:
        prepared = regression.prepare(parsed, source, read, options)
        training = prepared.whole
        structure = _regression(
            formula, first_look.distinct(names, training.sample, notes), prepared, read, notes
        )
    if training.sample.dropped > training.sample.n_rows / 2:
        warn(
            f'{training.sample.dropped} rows are dropped, since "." needs every column to be '
            "complete. Leave out the columns with most gaps, as in . - name, or fill them in.",
            FormulaWarning,
        )
    expansion = Expansion(formula, tuple(notes))
    return dataclasses.replace(structure, expansion=expansion), training.sample


def _without_dot(formula: str, read: Reader) -> Parsed:
    """The response and the user's own terms; or the response alone, if the dot is in a product."""
    alone = dot.stands_alone(formula)
    return read(dot.written_out(formula, []) if alone else f"{formula.partition('~')[0]} ~ 1")


def _covariates(
    formula: str, source: pd.DataFrame | Remote, read: Reader, options: ModelOptions
) -> tuple[list[str], list[str]]:
    """The columns that have no other role and can be used, and notes on those that cannot."""
    rest = _without_dot(formula, read)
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


def _term(name: str, sample: Sample, in_kernel: bool = False) -> str:
    code = dot.code_for(name)
    if sample.kinds[name] == "labels":
        return code if in_kernel else f"s({code})"
    values = sample.variable(lambda rows: rows.frame[name].to_numpy(dtype=float))
    few = values.distinct(_FEWEST_VALUES - (not in_kernel)) is not None
    return code if few else f"s({code})"


def _shrunk(
    location: Design, terms: Collection[str], minor: Collection[str], sample: Sample
) -> Design:
    """The design with a penalty on the lines of these terms, which level off beyond the data."""
    columns = tuple(
        dataclasses.replace(c, penalty=_MINOR if c.term in minor else _MAJOR)
        if c.term in terms and not c.penalty
        else c
        for c in location.columns
    )
    parts = list(location.a_parts)
    for k, part in enumerate(parts):
        if len(part) == 1 and part[0].factor in terms:
            factor = location.factors[part[0].factor]
            if factor.smooth is None and factor.levels is None:
                values = sample.variable(values_of(factor.expression))
                limits = np.array([[values.min], [values.max]])
                parts[k] = (
                    dataclasses.replace(part[0], shift=float(values.mean()), limits=limits),
                )
    return dataclasses.replace(location, columns=columns, a_parts=tuple(parts))


def _regression(
    formula: str, names: list[str], prepared: regression.Prepared, read: Reader, notes: list[str]
) -> Structure:
    sample, evidence = prepared.whole.sample, first_look.evidence(names, prepared.few)
    ranked, major = list(evidence.index), len(names)
    if major > _ALL_CURVES:
        major = int(
            np.clip(np.sum(evidence > stats.chi2.isf(0.5 / major, 6)), _FEWEST_CURVES, _MOST_CURVES)
        )
    first_look.refuse_an_identity(prepared.training.response.name, names, prepared.few)
    # 1. The additive model: a curve for each of the leading columns, and a line for the others.
    lines = {name for name in ranked[major:] if sample.kinds[name] != "labels"}
    terms = {
        name: f"standardize({dot.code_for(name)})" if name in lines else _term(name, sample)
        for name in names
    }
    text = dot.written_out(formula, list(terms.values()))
    parsed = read(text)
    own = {
        t[0]
        for t in parsed.terms
        if len(t) == 1 and set(parsed.factors[t[0]].expression.columns) <= set(names)
    }
    own -= {t[0] for t in _without_dot(formula, read).terms if t}
    minor = {t for t in own if not set(parsed.factors[t].expression.columns) & set(ranked[:major])}
    location = _shrunk(prepared.predictor(text, parsed), own, minor, sample)
    problem, free = regression.pose(location, prepared, minor), prepared.transform_is_free(location)
    # 2. A joint smooth for what that leaves, on the scale that suits it.
    if found := interactions.joint_smooth(problem.for_pilot, sorted(own - minor), prepared, free):
        larger = regression.pose(interactions.with_term(location, found[0]), prepared, minor)
        design = dataclasses.replace(larger.design, transform=found[1])
        structure, pilot = regression.complete(
            dataclasses.replace(larger, design=design), prepared, False
        )
        joined = ", ".join(map(str, found[0].expression.columns))
        notes.append(f"{interactions.NAME} is one joint smooth of {joined}.")
        if pilot and not pilot.converged:
            additive, plain = regression.complete(problem, prepared, free)
            if plain and plain.score >= pilot.score:
                structure, pilot = additive, plain
                notes[-1] = "A joint smooth did not settle, so the model is additive."
    else:
        structure, pilot = regression.complete(problem, prepared, free)
    # 3. A kernel instead, if the covariates change the density's shape more than its place.
    forgone = (evidence.iloc[_KERNEL_COVARIATES:] - 6).sum() / 2 / prepared.few.nobs
    alone = formula.partition("~")[2].strip() == "." and forgone < _KERNEL_BEST_GAIN
    if alone and pilot and _shape_matters(structure, prepared):
        margin = _KERNEL_NATS + _KERNEL_MARGIN * problem.few.nobs
        other, other_score = _best_kernel(formula, ranked, prepared, problem.few, read)
        if other is not None and other_score > pilot.score + margin:
            notes[:] = [note for note in notes if not note.startswith(interactions.NAME)]
            notes.append("A kernel fits better than a regression: the density changes in shape.")
            return other
    return odds.with_atoms(structure, location, prepared.whole)


def _shape_matters(structure: RegressionStructure, prepared: regression.Prepared) -> bool:
    options, rows = prepared.options, prepared.few.whole("")
    chosen = (options.scale, options.shape, options.transform) != ("auto", "auto", None)
    if (
        chosen
        or options.roles.windows
        or prepared.whole.atoms is not None
        or prepared.few.nobs < _KERNEL_ROWS
        or not structure.design.kinds
    ):
        return False
    two_modes = structure.pins is not None and MEAN in structure.pins.conditions
    return (
        two_modes
        or structure.design.shape.varies
        or pinning.sample_has_two_modes(rows.y, rows.weight)
    )


def _best_kernel(
    formula: str, ranked: Sequence[str], prepared: regression.Prepared, few: Sample, read: Reader
) -> tuple[Structure | None, float]:
    """A smooth kernel in the leading columns, and its score on the pilot's rows."""
    left, training = formula.partition("~")[0].strip(), prepared.training
    terms = [_term(name, training.sample, in_kernel=True) for name in ranked[:_KERNEL_COVARIATES]]
    text = f"{left} ~ s({left}) * ({' + '.join(terms)})"
    try:
        structure = kernel.build(text, read(text), training, read, prepared.options)
        search = structure.smoothing(np.full(len(structure.components), np.nan))
        options = SolverOptions(structure.design.names, tol=0.1, maxiter=40)
        start = structure.coordinates.from_theta(structure.start)
        solution = newton.solve(structure.likelihood(few), start, options, search)
    except CDEError:
        return None, -np.inf
    root = safe_curvature(solution.at, solution.penalty)[1]
    edf = np.vdot(root @ root.T, solution.at.information)
    score = choosing.pilot_score(solution.at.llf, edf, few.nobs, structure.census)
    return structure, -np.inf if solution.failure else score
