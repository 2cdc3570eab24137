"""``y ~ .``: a smooth or a random effect for each column, and one joint smooth, all shrunk."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from cdewlr._building import dot_columns, kernel, link, regression_data, trees
from cdewlr._building.reading import (
    ModelOptions,
    Reader,
    fillable,
    flagged,
    needed_columns,
    read_sample,
)
from cdewlr._building.regression_data import RegressionData
from cdewlr._checks import warn
from cdewlr._choosing import (
    candidates,
    discrete_groups,
    first_look,
    hurdle,
    interactions,
    mean_family,
    regression,
)
from cdewlr._choosing.candidates import Candidate
from cdewlr._data import gaps
from cdewlr._data.sample import Remote, Sample
from cdewlr._families.location_scale import identifiability
from cdewlr._families.location_scale.constraints import MEAN
from cdewlr._families.location_scale.family import LocationScale
from cdewlr._formula import coding, dot
from cdewlr._formula.design import Design
from cdewlr._formula.smooths import values_of
from cdewlr._models.regression import RegressionSpecification
from cdewlr._models.specification import Expansion, Specification
from cdewlr._smooths.basis import LINEAR
from cdewlr._smooths.choice import without_outliers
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
_KERNEL_LEVELS = 30  # nor is it tried with more, since each level has a whole density of its own
_KERNEL_BEST_GAIN = 0.15  # nats a row: if the other columns are worth more, it is not tried


def build(
    formula: str, source: pd.DataFrame | Remote, read: Reader, options: ModelOptions
) -> tuple[Specification, Sample]:
    read = read.with_our_functions(formula)
    names, notes = dot_columns.covariates(formula, source, read, options)
    as_given, formula = formula, dot.simplified(formula)
    parsed = read(dot.written_out(formula, [dot.code_for(name) for name in names]))
    assert parsed.response is not None
    options = link.with_link(parsed, options.for_response(parsed.response, source))
    as_kernel = regression_data.is_tilted(options) or options.quadrature != "auto"
    if options.link is None and (parsed.is_kernel or as_kernel):
        needed = needed_columns(parsed), parsed.outside, parsed.response
        tilted = options.discrete is not None and not parsed.is_kernel
        flexible = kernel.is_flexible(parsed)
        training = read_sample(source, *needed, options, flexible, fillable(options, parsed))
        formula, names, read = _with_flags(formula, names, training.sample, read, notes)
        text = dot.written_out(formula, [_term(n, training.sample, not tilted) for n in names])
        if not (parsed.is_kernel or tilted):
            left, _, right = text.partition("~")
            text = f"{left}~ s({left.strip()}) * ({right.strip()})"
        parsed = read(text)
        if not tilted:
            coding.check_terms(parsed, training.response.name)
        build = functools.partial(discrete_groups.build, dot=True) if tilted else kernel.build
        spec = build(text, parsed, training, read, options)
    else:
        if options.link is None:
            data = regression_data.prepare(parsed, source, read, options)
        else:
            data = link.prepare(parsed, source, options)
        formula, names, read = _with_flags(formula, names, data.whole.sample, read, notes)
        if parsed.trees:
            data = trees.grown(dot_columns.without_dot(formula, read), data, notes)
        training, spec = data.whole, _regression(formula, names, data, read, notes)
    link.warn_of_log_offsets(parsed, options, training)
    if options.missing == "drop" and training.sample.dropped > training.sample.n_rows / 2:
        warn(
            f'{training.sample.dropped} rows are dropped, since "." needs every column to be '
            'complete. Keep them with missing="indicate", or leave out the columns with most '
            "gaps, as in . - name.",
            FormulaWarning,
        )
    expansion = Expansion(as_given, tuple(notes))
    return dataclasses.replace(spec, expansion=expansion), training.sample


def _with_flags(
    formula: str, names: list[str], sample: Sample, read: Reader, notes: list[str]
) -> tuple[str, list[str], Reader]:
    """The formula with its own terms' flags; and the dot's distinct columns, flags among them."""
    if gaps.flags(list(sample.kinds), sample.kinds):
        formula = flagged(formula, dot_columns.without_dot(formula, read), sample)
    names = dot_columns.distinct([*names, *gaps.flags(names, sample.kinds)], sample, notes)
    return formula, names, read.with_flags(sample)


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
        dataclasses.replace(c, penalty=_MINOR if c.term in minor else _MAJOR, components=(LINEAR,))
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
                limits = without_outliers(values).quantiles[[0, -1], None]
                parts[k] = (
                    dataclasses.replace(part[0], shift=float(values.mean()), limits=limits),
                )
    return dataclasses.replace(location, columns=columns, a_parts=tuple(parts))


def _regression(
    formula: str, names: list[str], data: RegressionData, read: Reader, notes: list[str]
) -> Specification:
    sample, evidence = data.whole.sample, first_look.evidence(names, data.pilot)
    ranked, major = list(evidence.index), len(names)
    if major > _ALL_CURVES:
        major = int(
            np.clip(np.sum(evidence > stats.chi2.isf(0.5 / major, 6)), _FEWEST_CURVES, _MOST_CURVES)
        )
    first_look.refuse_an_identity(data.training.response.name, names, data.pilot)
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
    trimmed = {name: dataclasses.replace(parsed.factors[name], trimmed=True) for name in own}
    parsed = dataclasses.replace(parsed, factors=parsed.factors | trimmed)
    location = _shrunk(link.predictor(text, parsed, data), own, minor, sample)
    if data.options.link is not None:
        return mean_family.build(location, data)
    additive = regression.pose(data, location, minor)
    scales = regression.scales(additive)

    # 2. A joint smooth for what that leaves, on the scale that suits it.
    #    It is shaped without any trees, which would hide what it may fit better than they do.
    before = scales
    if parsed.trees:
        bare = link.predictor(text, parsed.replacing(parsed.trees, {}), data)
        before = regression.scales(regression.pose(data, _shrunk(bare, own, minor, sample), minor))
    if found := interactions.joint_smooth(before, sorted(own - minor)):
        larger = regression.pose(data, interactions.with_term(location, found[0]), minor)
        scaled = dataclasses.replace(found[1], predictors=larger.for_pilot)
        spec, best = regression.choose(larger, [(scaled, 0.0)])
        joined = ", ".join(map(str, found[0].expression.columns))
        notes.append(f"{interactions.NAME} is one joint smooth of {joined}.")
        if best and not best.converged:
            simpler, plain = regression.choose(additive, scales)
            if plain and plain.score >= best.score:
                spec, best = simpler, plain
                notes[-1] = "A joint smooth did not settle, so the model is additive."
    else:
        spec, best = regression.choose(additive, scales)

    # 3. A kernel instead, if the covariates change the density's shape more than its place.
    forgone = (evidence.iloc[_KERNEL_COVARIATES:] - 6).sum() / 2 / data.pilot.nobs
    alone = formula.partition("~")[2].strip() == "." and forgone < _KERNEL_BEST_GAIN
    if alone and best and _shape_matters(spec, data):
        pilot = additive.for_pilot.pilot
        other = _smooth_kernel(formula, ranked, data, pilot, read)
        margin = _KERNEL_NATS + _KERNEL_MARGIN * pilot.nobs
        if other and other.converged and other.score > best.score + margin:
            notes[:] = [note for note in notes if not note.startswith(interactions.NAME)]
            notes.append("A kernel fits better than a regression: the density changes in shape.")
            return other.spec
    return hurdle.with_atoms(spec, location, data)


def _shape_matters(spec: RegressionSpecification, data: RegressionData) -> bool:
    options, rows, family = data.options, data.pilot.whole(""), spec.design.family
    if not isinstance(family, LocationScale):
        return False
    chosen = (options.scale, options.transform) != ("auto", None) or options.roles.windows
    if chosen or data.whole.atoms or data.pilot.nobs < _KERNEL_ROWS or not spec.design.kinds:
        return False
    two_modes = family.holds(MEAN) or identifiability.has_two_modes(rows.y, rows.weight)
    return two_modes or family.shape.varies


def _smooth_kernel(
    formula: str, ranked: Sequence[str], data: RegressionData, pilot: Sample, read: Reader
) -> Candidate[Specification] | None:
    """One in the leading columns."""
    left, training = formula.partition("~")[0].strip(), data.training
    names, frame = ranked[:_KERNEL_COVARIATES], pilot.whole("").frame
    if (
        sum(frame[name].nunique() for name in names if pilot.kinds[name] == "labels")
        > _KERNEL_LEVELS
    ):
        return None
    terms = [_term(name, training.sample, in_kernel=True) for name in names]
    text = f"{left} ~ s({left}) * ({' + '.join(terms)})"
    try:
        return candidates.fit(kernel.build(text, read(text), training, read, data.options), pilot)
    except CDEError:
        return None
