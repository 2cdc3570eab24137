"""From parsed terms and training rows to a ``Design``. Patsy decides how factors are coded."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import patsy
from scipy import linalg

from cdewlr._checks import listing, warn
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula import factors as factor_module
from cdewlr._formula.design import CodedFactor, Column, Design, Product
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import MAX_COLUMNS, Factor, Response
from cdewlr._formula.layout import Layout
from cdewlr._formula.parser import Parsed
from cdewlr._formula.smooths import kernel_smooths, predictor_smooths, values_of
from cdewlr._response.transforms import Log, Transform, forward
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError, FormulaWarning, SizeError

Term = tuple[str, ...]
INTERCEPT = Column("Intercept", "Intercept", 0, 0, 0)
_MAX_SPARSE_COLUMNS = 4_000  # their covariance is dense all the same: 128 MB at this size


def check_offsets(parsed: Parsed) -> list[str]:
    """The names of the offsets, each of which must be a whole term."""
    offsets = [name for name, draft in parsed.factors.items() if draft.wrapper == "offset"]
    for term in parsed.terms:
        if len(term) > 1 and set(term) & set(offsets):
            raise FormulaError(f"In {':'.join(term)}, put the whole product inside offset().")
    return offsets


def check_terms(parsed: Parsed, response: str) -> None:
    """Refuse a formula with no term in the response; warn of covariates that cancel."""
    drafts = parsed.factors
    offsets = check_offsets(parsed)
    live = [t for t in parsed.terms if any(drafts[f].expression.uses_response for f in t)]
    if all(term[0] in offsets for term in live):
        others = " + ".join(":".join(term) for term in parsed.terms if term and term not in live)
        normal = f"{response} + I({response}**2)" + (f" + ({others}):{response}" if others else "")
        raise FormulaError(
            f"No term involves the response {response}, and terms without it cancel from the "
            f"density. For a normal regression write {response} ~ {normal}; for a smooth density, "
            f"{response} ~ s({response})" + (f" * ({others})." if others else ".")
        )
    for name in offsets:
        if not drafts[name].expression.uses_response:
            advice = f"For an exposure, write offset(np.log(exposure) * {response})."
            warn(f"{name} is free of the response, so it cancels. {advice}", FormulaWarning)
    used = {c for term in live for f in term for c in drafts[f].expression.columns}
    idle = [f for f in drafts if f not in offsets and not set(drafts[f].expression.columns) <= used]
    if idle:
        warn(
            f"{listing(idle)} has no effect, because terms without the response cancel from the "
            f"density. Write {idle[0]}:{response} to let it shift the density.",
            FormulaWarning,
        )


def build_design(
    formula: str,
    parsed: Parsed,
    sample: Sample,
    response: Expression,
    transform: Transform | None,
    jacobian: bool,
) -> Design:
    """The design of a kernel, or of a point process if ``parsed`` has no response."""

    def stand_in(rows: Rows) -> Array:
        return forward(transform, rows.y)

    def live(term: Term) -> bool:
        if parsed.response is None:  # a point process, in which only the intercept cancels
            return bool(term)
        return any(parsed.factors[name].expression.uses_response for name in term)

    def smooths(factors: Mapping[str, Factor]) -> dict[str, Factor]:
        return kernel_smooths(factors, parsed, sample, stand_in, isinstance(transform, Log))

    design = _lay_out(formula, parsed, sample, stand_in, live, smooths)
    if not design.columns:
        raise FormulaError("The kernel has no columns: each factor in it has only one level.")
    return dataclasses.replace(design, response=response, transform=transform, jacobian=jacobian)


def build_predictor(formula: str, parsed: Parsed, sample: Sample) -> Design:
    """The design of a location or a log scale, whose columns are Patsy's own."""

    def smooths(factors: Mapping[str, Factor]) -> dict[str, Factor]:
        return predictor_smooths(factors, parsed, sample)

    return _lay_out(formula, parsed, sample, lambda rows: None, lambda term: True, smooths)


def _lay_out(
    formula: str,
    parsed: Parsed,
    sample: Sample,
    stand_in: Response,
    live: Callable[[Term], bool],
    smooths: Callable[[Mapping[str, Factor]], dict[str, Factor]],
) -> Design:
    """The columns of the ``live`` terms. The others still affect how factors are coded."""
    built = {name: factor_module.build(d, sample, stand_in) for name, d in parsed.factors.items()}
    factors = {name: factor for name, (factor, _) in built.items()}
    fixed = [t for t in parsed.terms if t and parsed.factors[t[0]].wrapper == "offset"]
    needed = {name for term in parsed.terms if live(term) for name in term}
    factors |= smooths({name: factor for name, factor in factors.items() if name in needed})
    terms = _with_margins([term for term in parsed.terms if term not in fixed], factors)
    # A predictor holds a random effect of many levels as a sparse block, after its other columns.
    sparse = {t for t in terms if live(()) and any(factors[name].many_levels for name in t)}
    _check_size([t for t in terms if live(t) and t not in sparse], factors, MAX_COLUMNS)
    _check_size(list(sparse), factors, _MAX_SPARSE_COLUMNS)

    layout = Layout(factors)
    stubs = {name: _Stub(factors[name], built[name][1]) for term in terms for name in term}
    columns = [INTERCEPT] if () in terms and live(()) else []
    codings = code_terms(terms, stubs) if any(terms) else {}
    for term, subterms in sorted(codings.items(), key=lambda pair: pair[0] in sparse):
        for subterm in subterms if term and live(term) else ():
            coded, labels = _coded_factors(term, subterm, terms, factors, sample)
            columns += layout.columns(":".join(term), coded, labels)
    drafts = parsed.factors.values()
    if not any(d.expression.uses_response and d.options.source != "_arguments()" for d in drafts):
        columns = layout.trimmed(columns, sample.nobs)  # unless the user has stated s(y)'s size
    offsets = [layout.columns(t[0], [CodedFactor(t[0], 1)], [[t[0]]])[0] for t in fixed if live(t)]
    factors = {name: factor for name, factor in factors.items() if name in needed}
    return design_of(formula, factors, sample, layout.parts, columns, offsets)


def design_of(
    formula: str,
    factors: Mapping[str, Factor],
    sample: Sample,
    parts: Sequence[Sequence[Product]],
    columns: Sequence[Column],
    offsets: Sequence[Column] = (),
) -> Design:
    """A design with no response as yet. ``parts`` are its a, b and m."""
    kinds = {c: sample.kinds[c] for factor in factors.values() for c in factor.expression.columns}
    a, b, m = map(tuple, parts)
    none = Expression("", "None")
    return Design(
        formula, none, None, False, kinds, factors, a, b, m, tuple(columns), tuple(offsets)
    )


def _with_margins(terms: list[Term], factors: Mapping[str, Factor]) -> list[Term]:
    """A covariate's smooth is centred, so a term needs its version without that smooth too."""
    complete: dict[frozenset[str], Term] = {}
    given = {frozenset(term) for term in terms}
    for term in terms:
        centred = [n for n in term if factors[n].smooth and not factors[n].expression.uses_response]
        for count in range(len(centred), -1, -1):
            for without in itertools.combinations(centred, count):
                margin = tuple(name for name in term if name not in without)
                if not count or frozenset(margin) not in given:
                    complete.setdefault(frozenset(margin), margin)
    return list(complete.values())


def _check_size(terms: list[Term], factors: Mapping[str, Factor], most: int) -> None:
    def columns(term: Term) -> float:
        chosen = [factors[name] for name in term]
        return math.prod(f.width if f.levels is None else len(f.levels) - 1 for f in chosen)

    if (total := sum(map(columns, terms))) > most:
        raise SizeError(
            f"The formula would have {total:,.0f} columns or more, past the limit of "
            f"{most:,}. Its widest term is {':'.join(max(terms, key=columns))}: use fewer "
            "levels or a smaller basis there."
        )


class _Stub:
    """A factor as Patsy needs to see it in order to code terms: its type and size alone."""

    origin = None

    def __init__(self, factor: Factor, contrast: Any) -> None:
        self.factor, self.contrast = factor, contrast

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.factor.levels is None:
            return np.zeros((1, self.factor.width))
        return patsy.builtins.C(self.factor.levels[:1], self.contrast, self.factor.levels)


def code_terms(
    terms: list[Term], stubs: Mapping[str, _Stub]
) -> dict[Term, list[patsy.SubtermInfo]]:
    listed = [patsy.Term([stubs[name] for name in term]) for term in terms]
    try:
        info = patsy.design_matrix_builders([listed], lambda: iter([{}]), patsy.EvalEnvironment([]))
    except patsy.PatsyError as error:
        names = [name for name, stub in stubs.items() if stub.contrast is not None]
        raise FormulaError(f"Cannot code {listing(names)}: {error}") from error
    return {tuple(f.name() for f in term.factors): s for term, s in info[0].term_codings.items()}


def _coded_factors(
    term: Term,
    subterm: patsy.SubtermInfo,
    terms: list[Term],
    factors: Mapping[str, Factor],
    sample: Sample,
) -> tuple[list[CodedFactor], list[list[str]]]:
    """A subterm's coded factors, and the names of each one's columns.

    In a penalised term, the fit must not depend on a reference level or on a variable's origin.
    There, reduced contrasts are orthonormal and numeric covariates are centred. A random slope
    is the exception: as in lme4, it turns about zero.
    """
    penalized = any(factors[name].smooth for name in term)
    curved = any(factors[name].smooth and not factors[name].random for name in term)
    coded, labels = [], []
    for stub in subterm.factors:
        factor, name = stub.factor, stub.name()
        if factor.levels is not None:
            contrast = subterm.contrast_matrices[stub]
            matrix, suffixes = contrast.matrix, contrast.column_suffixes
            if penalized and matrix.shape[1] == len(matrix) - 1:
                matrix = -linalg.helmert(len(matrix)).T
                suffixes = [f"[H.{level}]" for level in factor.levels[1:]]
            coded.append(CodedFactor(name, matrix.shape[1], matrix))
            labels.append([name + suffix for suffix in suffixes])
            continue
        plain = factor.width == 1 and not factor.smooth and not factor.expression.uses_response
        shift = 0.0
        if curved and plain and set(term) - {name} in map(set, terms):
            shift = float(sample.variable(values_of(factor.expression)).mean())
        coded.append(CodedFactor(name, factor.width, None, shift))
        labels.append(factor.column_names)
    return coded, labels
