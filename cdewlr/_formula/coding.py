"""From parsed terms and training rows to a ``Design``. Patsy decides how factors are coded."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy
from scipy import linalg

from cdewlr._checks import listing, warn
from cdewlr._data import gaps
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula import factors as factor_module
from cdewlr._formula import grouping
from cdewlr._formula.design import CodedFactor, Column, Design, Product
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import MAX_COLUMNS, Factor
from cdewlr._formula.layout import Layout
from cdewlr._formula.parser import Parsed
from cdewlr._formula.smooths import kernel_smooths, predictor_smooths, values_of
from cdewlr._response.supports import Support
from cdewlr._response.transforms import Log, Transform, forward
from cdewlr._typing import Array
from cdewlr.exceptions import FormulaError, FormulaWarning, SizeError, UnsupportedError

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
    support: Support | None = None,
    responses: Sample | None = None,
) -> Design:
    """The design of a kernel, or of a point process if ``parsed`` has no response.

    ``support`` is given if it is discrete. The response's own factors learn from ``responses``,
    if those are not all the rows.
    """
    responses = responses or sample

    def stand_in(rows: Rows) -> Array:
        return forward(transform, rows.y)

    def live(term: Term) -> bool:
        if parsed.response is None:  # a point process, in which only the intercept cancels
            return bool(term)
        return any(parsed.factors[name].expression.uses_response for name in term)

    def smooths(factors: Mapping[str, Factor]) -> dict[str, Factor]:
        logged = isinstance(transform, Log)
        return kernel_smooths(
            factors, parsed, sample, responses, stand_in, logged, support is not None
        )

    built = {
        name: factor_module.build(d, responses if d.expression.uses_response else sample, stand_in)
        for name, d in parsed.factors.items()
    }
    stubs, only = {name: _Stub(*pair) for name, pair in built.items()}, ()
    for name, stub in stubs.items():
        if stub.factor.levels is not None and stub.factor.expression.source == "_y":
            stubs[name], only = _levels_of_response(stub, sample, support, transform)
    design = _lay_out(formula, parsed, sample, stubs, live, smooths)
    design = dataclasses.replace(design, discrete=support is not None, only=only)
    if not design.columns:
        raise FormulaError("The kernel has no columns: each factor in it has only one level.")
    return dataclasses.replace(design, response=response, transform=transform, jacobian=jacobian)


def build_predictor(formula: str, parsed: Parsed, sample: Sample) -> Design:
    """The design of a location or a log scale, whose columns are Patsy's own."""

    def smooths(factors: Mapping[str, Factor]) -> dict[str, Factor]:
        return predictor_smooths(factors, parsed, sample)

    parsed = grouping.with_long_smooths_as_bars(parsed, sample)
    stubs = {
        name: _Stub(*factor_module.build(draft, sample, lambda rows: None))
        for name, draft in parsed.factors.items()
    }
    design = _lay_out(formula, parsed, sample, stubs, lambda term: True, smooths)
    return grouping.with_bars(design, parsed.bars, sample, lambda p: build_predictor("", p, sample))


def _levels_of_response(
    stub: _Stub, sample: Sample, support: Support | None, transform: Transform | None
) -> tuple[_Stub, Any]:
    """``C(y)``; and the values that were seen, if the others must get probability 0."""
    if support is None:
        raise FormulaError(
            f"{stub.name()} gives each value of the response its own probability, which needs "
            'support=cdewlr.Discrete(values) or support="counts".'
        )
    every = support.between(support.bounds[0], min(support.bounds[1], 1e15), MAX_COLUMNS)
    seen = sample.response.distinct(np.inf)
    if sample.roles.censoring:  # a value that no row shows may yet be in some row's window
        if np.isinf(support.bounds[1]):
            raise UnsupportedError(
                f"With censoring, {stub.name()} needs a finite support. Use s()."
            )
        seen = every
    assert seen is not None
    order = [v for v in stub.factor.levels or () if v in forward(transform, seen)]
    values = order if len(order) == len(seen) else forward(transform, seen).tolist()
    levels = tuple(int(v) if float(v) % 1 == 0 else v for v in values)
    names = tuple(support.shown(np.array(levels))) if support.named and not transform else levels
    complete = len(seen) == len(every) and np.isfinite(support.bounds[1])
    factor = dataclasses.replace(stub.factor, levels=levels)
    return _Stub(factor, stub.contrast, None, names), () if complete else tuple(seen.tolist())


def _lay_out(
    formula: str,
    parsed: Parsed,
    sample: Sample,
    given: Mapping[str, _Stub],
    live: Callable[[Term], bool],
    smooths: Callable[[Mapping[str, Factor]], dict[str, Factor]],
) -> Design:
    """The columns of the ``live`` terms. The others still affect how factors are coded."""
    factors = {name: stub.factor for name, stub in given.items()}
    fixed = [t for t in parsed.terms if t and parsed.factors[t[0]].wrapper == "offset"]
    needed = {name for term in parsed.terms if live(term) for name in term}
    factors |= smooths({name: factor for name, factor in factors.items() if name in needed})
    for term in parsed.terms:  # each doubles the columns, and the time that coding them takes
        if sum(bool(factors[n].levels or parsed.factors[n].wrapper == "s") for n in term) > 12:
            raise SizeError(
                f"{':'.join(term)} has too many factors for the limit of {MAX_COLUMNS:,} columns."
            )
    terms = _with_margins([term for term in parsed.terms if term not in fixed], factors)
    # A predictor holds a random effect of many levels as a sparse block, after its other columns.
    sparse = {t for t in terms if live(()) and any(factors[name].many_levels for name in t)}
    _check_size([t for t in terms if live(t) and t not in sparse], factors, MAX_COLUMNS)
    _check_size(list(sparse), factors, _MAX_SPARSE_COLUMNS)

    layout = Layout(factors)
    stubs = {n: dataclasses.replace(given[n], factor=factors[n]) for term in terms for n in term}
    columns = [INTERCEPT] if () in terms and live(()) else []
    codings = code_terms(terms, stubs) if any(terms) else {}
    for term, subterms in sorted(codings.items(), key=lambda pair: pair[0] in sparse):
        for subterm in subterms if term and live(term) else ():
            coded, labels = _coded_factors(term, subterm, terms, factors, sample)
            columns += layout.columns(":".join(term), coded, labels)
    drafts = parsed.factors.values()
    if not any(d.expression.uses_response and d.options.source != "_arguments()" for d in drafts):
        columns = layout.trimmed(columns, sample.nobs)  # unless the user has stated s(y)'s size
    offsets = []
    for (name,) in filter(live, fixed):
        sides = {d.expression.name: Factor(d.expression) for d in parsed.factors[name].inputs}
        if sides:  # a product keeps the kernel's speed
            factors |= sides
            needed = needed - {name} | set(sides)
        own = list(sides) or [name]
        offsets += layout.columns(name, [CodedFactor(n, 1) for n in own], [[n] for n in own])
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
    kinds |= {name: kind for name, kind in sample.kinds.items() if gaps.flag(name) in kinds}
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


@dataclass(frozen=True, eq=False)
class _Stub:
    """A factor as Patsy needs to see it in order to code terms: its type and size alone.

    The contrast is over the ``declared`` levels, if there are more of those than the factor has.
    ``names`` are shown in place of the levels.
    """

    factor: Factor
    contrast: Any
    declared: Sequence[Any] | None = None
    names: Sequence[Any] | None = None

    origin = None

    def name(self) -> str:
        return self.factor.name

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.factor.levels is None:
            return np.zeros((1, self.factor.width))
        levels = self.names or self.declared or self.factor.levels
        return patsy.builtins.C(levels[:1], self.contrast, levels)


def code_terms(
    terms: list[Term], stubs: Mapping[str, _Stub]
) -> dict[Term, list[patsy.SubtermInfo]]:
    listed = [patsy.Term([stubs[name] for name in term]) for term in terms]
    try:
        info = patsy.design_matrix_builders([listed], lambda: iter([{}]), patsy.EvalEnvironment([]))
    except (patsy.PatsyError, IndexError, TypeError, ValueError) as error:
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
            reduced = matrix.shape[1] == len(matrix) - 1
            if stub.declared:
                matrix = matrix[[stub.declared.index(level) for level in factor.levels]]
            if penalized and reduced:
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
