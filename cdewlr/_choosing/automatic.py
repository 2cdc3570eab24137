"""``y ~ .``: a smooth or a random effect for each column, and one joint smooth, all shrunk."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from cdewlr._building import discrete, dot_columns, kernel
from cdewlr._building.reading import ModelOptions, Reader, needed_columns, read_sample
from cdewlr._checks import warn
from cdewlr._choosing import choosing, first_look, interactions, odds, regression
from cdewlr._data.sample import Remote, Sample
from cdewlr._formula import coding, dot
from cdewlr._formula.design import Design
from cdewlr._formula.smooths import values_of
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import Expansion, Specification
from cdewlr._regression import identifiability
from cdewlr._regression.constraints import MEAN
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
) -> tuple[Specification, Sample]:
    read = read.with_our_functions(formula)
    names, notes = dot_columns.covariates(formula, source, read, options)
    as_given, formula = formula, dot.simplified(formula)
    parsed = read(dot.written_out(formula, [dot.code_for(name) for name in names]))
    assert parsed.response is not None
    options = options.for_response(parsed.response, source)
    if parsed.is_kernel or options.discrete or options.quadrature != "auto":
        needed = needed_columns(parsed), parsed.outside, parsed.response
        training = read_sample(source, *needed, options, kernel.is_flexible(parsed))
        names = dot_columns.distinct(names, training.sample, notes)
        tilted = options.discrete is not None and not parsed.is_kernel
        text = dot.written_out(formula, [_term(n, training.sample, not tilted) for n in names])
        if not (parsed.is_kernel or tilted):
            left, _, right = text.partition("~")
            text = f"{left}~ s({left.strip()}) * ({right.strip()})"
        parsed = read(text)
        if not tilted:
            coding.check_terms(parsed, training.response.name)
        spec = (discrete if tilted else kernel).build(text, parsed, training, read, options)
    else:
        prepared = regression.prepare(parsed, source, read, options)
        training = prepared.whole
        spec = _regression(
            formula, dot_columns.distinct(names, training.sample, notes), prepared, read, notes
        )
    if training.sample.dropped > training.sample.n_rows / 2:
        warn(
            f'{training.sample.dropped} rows are dropped, since "." needs every column to be '
            "complete. Leave out the columns with most gaps, as in . - name, or fill them in.",
            FormulaWarning,
        )
    expansion = Expansion(as_given, tuple(notes))
    return dataclasses.replace(spec, expansion=expansion), training.sample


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
) -> Specification:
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
    own -= {t[0] for t in dot_columns.without_dot(formula, read).terms if t}
    minor = {t for t in own if not set(parsed.factors[t].expression.columns) & set(ranked[:major])}
    location = _shrunk(prepared.predictor(text, parsed), own, minor, sample)
    problem, free = regression.pose(location, prepared, minor), prepared.transform_is_free(location)
    # 2. A joint smooth for what that leaves, on the scale that suits it.
    if found := interactions.joint_smooth(problem.for_pilot, sorted(own - minor), prepared, free):
        larger = regression.pose(interactions.with_term(location, found[0]), prepared, minor)
        design = dataclasses.replace(larger.design, transform=found[1])
        spec, pilot = regression.complete(
            dataclasses.replace(larger, design=design), prepared, False
        )
        joined = ", ".join(map(str, found[0].expression.columns))
        notes.append(f"{interactions.NAME} is one joint smooth of {joined}.")
        if pilot and not pilot.converged:
            additive, plain = regression.complete(problem, prepared, free)
            if plain and plain.score >= pilot.score:
                spec, pilot = additive, plain
                notes[-1] = "A joint smooth did not settle, so the model is additive."
    else:
        spec, pilot = regression.complete(problem, prepared, free)
    # 3. A kernel instead, if the covariates change the density's shape more than its place.
    forgone = (evidence.iloc[_KERNEL_COVARIATES:] - 6).sum() / 2 / prepared.few.nobs
    alone = formula.partition("~")[2].strip() == "." and forgone < _KERNEL_BEST_GAIN
    if alone and pilot and _shape_matters(spec, prepared):
        margin = _KERNEL_NATS + _KERNEL_MARGIN * problem.few.nobs
        other, other_score = _best_kernel(formula, ranked, prepared, problem.few, read)
        if other is not None and other_score > pilot.score + margin:
            notes[:] = [note for note in notes if not note.startswith(interactions.NAME)]
            notes.append("A kernel fits better than a regression: the density changes in shape.")
            return other
    return odds.with_atoms(spec, location, prepared.whole)


def _shape_matters(spec: RegressionSpecification, prepared: regression.Prepared) -> bool:
    options, rows = prepared.options, prepared.few.whole("")
    chosen = (options.scale, options.shape, options.transform) != ("auto", "auto", None)
    if (
        chosen
        or options.roles.windows
        or prepared.whole.atoms is not None
        or prepared.few.nobs < _KERNEL_ROWS
        or not spec.design.kinds
    ):
        return False
    two_modes = spec.constraints is not None and MEAN in spec.constraints.conditions
    return (
        two_modes
        or spec.design.shape.varies
        or identifiability.sample_has_two_modes(rows.y, rows.weight)
    )


def _best_kernel(
    formula: str, ranked: Sequence[str], prepared: regression.Prepared, few: Sample, read: Reader
) -> tuple[Specification | None, float]:
    """A smooth kernel in the leading columns, and its score on the pilot's rows."""
    left, training = formula.partition("~")[0].strip(), prepared.training
    terms = [_term(name, training.sample, in_kernel=True) for name in ranked[:_KERNEL_COVARIATES]]
    text = f"{left} ~ s({left}) * ({' + '.join(terms)})"
    try:
        spec = kernel.build(text, read(text), training, read, prepared.options)
        search = spec.smoothing(np.full(len(spec.components), np.nan))
        options = SolverOptions(spec.design.names, tol=0.1, maxiter=40)
        start = spec.coordinates.from_theta(spec.start)
        solution = newton.solve(spec.likelihood(few), start, options, search)
    except CDEError:
        return None, -np.inf
    root = safe_curvature(solution.at, solution.penalty)[1]
    edf = np.vdot(root @ root.T, solution.at.information)
    score = choosing.pilot_score(solution.at.llf, edf, few.nobs, spec.sample_summary)
    return spec, -np.inf if solution.failure else score
