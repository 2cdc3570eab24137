"""From parsed terms and training rows to a ``Design``. Patsy decides how factors are coded."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import patsy
from scipy import linalg

from cdewlr._checks import check_count, listing, warn
from cdewlr._data.rows import Rows
from cdewlr._data.sample import Sample
from cdewlr._formula import factors as factor_module
from cdewlr._formula.design import CodedFactor, Column, Design, Product, width
from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import MAX_COLUMNS, Factor, Response
from cdewlr._formula.parser import Parsed
from cdewlr._response.transforms import Transform
from cdewlr._smooths import choice
from cdewlr._smooths.basis import COMPONENT_NAMES, LINEAR, QUADRATIC, Spread, Warp
from cdewlr._smooths.splines import covariate_spline, response_spline
from cdewlr._typing import Array
from cdewlr.exceptions import CDEError, FormulaError, FormulaWarning, SizeError

Term = tuple[str, ...]


def check_terms(parsed: Parsed, response: str) -> None:
    """Refuse a formula with no term in the response; warn of covariates that cancel."""
    drafts = parsed.factors
    offsets = [name for name, draft in drafts.items() if draft.wrapper == "offset"]
    for term in parsed.terms:
        if len(term) > 1 and set(term) & set(offsets):
            raise FormulaError(f"In {':'.join(term)}, put the whole product inside offset().")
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
    def stand_in(rows: Rows) -> Array:
        return rows.y if transform is None else transform._forward(rows.y)

    built = {name: factor_module.build(d, sample, stand_in) for name, d in parsed.factors.items()}
    factors = {name: factor for name, (factor, _) in built.items()}

    def live(term: Term) -> bool:
        if parsed.response is None:  # a point process, in which only the intercept cancels
            return bool(term)
        return any(factors[name].expression.uses_response for name in term)

    fixed = [t for t in parsed.terms if t and parsed.factors[t[0]].wrapper == "offset"]
    needed = {name for term in parsed.terms if live(term) for name in term}
    factors |= _add_smooths(
        {n: f for n, f in factors.items() if n in needed}, parsed, sample, stand_in
    )
    terms = _with_margins([term for term in parsed.terms if term not in fixed], factors)
    _check_size([term for term in terms if live(term)], factors)

    layout = _Layout(factors)
    stubs = {name: _Stub(factors[name], built[name][1]) for term in terms for name in term}
    columns = []
    for term, subterms in code_terms(terms, stubs).items():
        for subterm in subterms if live(term) else ():
            coded, labels = _coded_factors(term, subterm, terms, factors, sample)
            columns += layout.columns(":".join(term), coded, labels)
    offsets = [layout.columns(t[0], [CodedFactor(t[0], 1)], [[t[0]]])[0] for t in fixed if live(t)]
    if not columns:
        raise FormulaError("The kernel has no columns: each factor in it has only one level.")
    factors = {name: factor for name, factor in factors.items() if name in needed}
    kinds = {c: sample.kinds[c] for factor in factors.values() for c in factor.expression.columns}
    a, b, m = (tuple(parts) for parts in layout.parts)
    return Design(
        formula,
        response,
        transform,
        jacobian,
        kinds,
        factors,
        a,
        b,
        m,
        tuple(columns),
        tuple(offsets),
    )


def _basis_size(k: int | None = None) -> int | None:
    if k is not None:
        check_count("k", k, 4)
        if k > 200:
            raise CDEError("k is limited to 200")
    return k


def _add_smooths(
    factors: Mapping[str, Factor], parsed: Parsed, sample: Sample, response: Response
) -> dict[str, Factor]:
    """Give each ``s()`` its basis, on the warp that suits it."""
    sizes, values, spreads = {}, {}, {}
    for name, factor in factors.items():
        if parsed.factors[name].wrapper != "s":
            continue
        expression = factor.expression
        if expression.uses_response and expression.columns:
            raise FormulaError(f"{name} mixes the response with covariates. Use s(y):s(x).")
        args, kwargs = factor_module.read_options(parsed.factors[name].options, sample, response)
        try:
            sizes[name] = _basis_size(*args, **kwargs)
        except (TypeError, CDEError) as error:
            advice = "s takes one variable and k=; for two, write s(x1):s(x2)"
            raise FormulaError(
                f"In {name}: {error if isinstance(error, CDEError) else advice}"
            ) from error
        values[name] = _values(expression, response)
        spreads[name] = Spread.of(sample.variable(values[name]))

    if not sizes:
        return {}
    unseen = (
        sample.partitions.total(_unseen_sides) > 0 if sample.roles.windows else np.zeros(2, bool)
    )

    def smoothed(name: str, warp: Warp, role: str) -> Factor:
        given = (name, spreads[name], sizes[name], warp)
        if role == "covariate":
            smooth = covariate_spline(*given)
        else:
            smooth = response_spline(*given, unseen, shared=role == "shared")
        return Factor(factors[name].expression, len(smooth.components), smooth=smooth)

    in_response = [name for name, factor in factors.items() if factor.expression.uses_response]
    roles = {name: "shared" if name in in_response else "covariate" for name in sizes}
    done = {name: smoothed(name, Warp(), role) for name, role in roles.items()}
    name = in_response[0] if len(in_response) == 1 else ""
    if name not in sizes or factors[name].expression.source != "_y":
        return done
    if unseen.any():  # the recorded values would mislead the choice of a warp
        return done | {name: smoothed(name, Warp(), "response")}
    others = [factor for other, factor in {**factors, **done}.items() if other != name]
    warp = choice.response_warp(sample, spreads[name], values[name], _additive(others))
    done[name] = smoothed(name, warp, "response")
    target = choice.scaled_response(warp, spreads[name], values[name])
    for other in sizes.keys() - {name}:
        warp = choice.covariate_warp(sample, spreads[other], values[other], target)
        if warp != Warp():
            done[other] = smoothed(other, warp, "covariate")
    return done


def _unseen_sides(rows: Rows) -> Array:
    """How many rows are censored openly, or truncated, below and above."""
    censored = 0 if rows.censored is None else np.isinf(rows.censored).sum(axis=1)
    truncated = 0 if rows.truncated is None else np.isfinite(rows.truncated).sum(axis=1)
    return np.zeros(2) + censored + truncated


def _values(expression: Expression, response: Response | None = None) -> choice.Values:
    return lambda rows: expression.numbers(rows.frame, response and response(rows)).ravel()


def _additive(factors: Sequence[Factor]) -> choice.Values:
    """Every covariate's main effect, for the regression that chooses the response's warp."""

    def columns(rows: Rows) -> Array:
        found = [np.empty((0, len(rows)))]
        for factor in factors:
            value = factor(rows.frame)
            found.append(value if factor.levels is None else np.eye(len(factor.levels))[1:, value])
        return np.vstack(found)

    return columns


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


def _check_size(terms: list[Term], factors: Mapping[str, Factor]) -> None:
    def columns(term: Term) -> float:
        chosen = [factors[name] for name in term]
        return math.prod(f.width if f.levels is None else len(f.levels) - 1 for f in chosen)

    if (total := sum(map(columns, terms))) > MAX_COLUMNS:
        raise SizeError(
            f"The kernel would have {total:,.0f} columns or more, past the limit of "
            f"{MAX_COLUMNS:,}. Its widest term is {':'.join(max(terms, key=columns))}: use fewer "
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
    There, reduced contrasts are orthonormal and numeric covariates are centred.
    """
    penalized = any(factors[name].smooth for name in term)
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
        if penalized and plain and set(term) - {name} in map(set, terms):
            shift = float(sample.variable(_values(factor.expression)).mean())
        coded.append(CodedFactor(name, factor.width, None, shift))
        labels.append(
            [name] if factor.width == 1 else [f"{name}[{i}]" for i in range(factor.width)]
        )
    return coded, labels


class _Layout:
    """Collects the distinct covariate, response and mixed products that the columns use."""

    def __init__(self, factors: Mapping[str, Factor]) -> None:
        self.factors = factors
        self.parts: tuple[list[Product], ...] = ([()], [], [()])
        self.starts: tuple[dict[Hashable, int], ...] = ({(): 0}, {}, {(): 0})

    def _side(self, each: CodedFactor) -> int:
        """0 for covariates alone, 1 for the response alone, and 2 for both."""
        expression = self.factors[each.factor].expression
        return 0 if not expression.uses_response else 2 if expression.columns else 1

    def _start(self, side: int, product: Product) -> int:
        key = tuple(
            (p.factor, p.shift, None if p.contrast is None else p.contrast.tobytes())
            for p in product
        )
        if key not in self.starts[side]:
            self.starts[side][key] = sum(map(width, self.parts[side]))
            self.parts[side].append(product)
        return self.starts[side][key]

    def columns(self, term: str, coded: list[CodedFactor], labels: list[list[str]]) -> list[Column]:
        """Every product of one column from each of a term's coded factors."""
        count = width(tuple(coded))
        if not count:
            return []
        # digits[i, k] is the column of factor i that product k uses. As in Patsy, the leftmost
        # factor varies fastest.
        digits = np.array(np.unravel_index(np.arange(count), [p.width for p in coded], order="F"))
        a, b, m = (self._numbers(side, coded, digits) for side in range(3))
        smooth, priority = any(self.factors[p.factor].smooth for p in coded), self._priority(coded)
        found = []
        for k, chosen in enumerate(digits.T):
            name = ":".join(label[digit] for label, digit in zip(labels, chosen, strict=True))
            penalty = self._penalty(term, coded, chosen)
            found.append(Column(name, term, a[k], b[k], m[k], smooth, penalty, priority))
        return found

    def _numbers(self, side: int, coded: list[CodedFactor], digits: Array) -> list[int]:
        """For each product, which of this side's columns it uses."""
        own = [i for i, each in enumerate(coded) if self._side(each) == side]
        strides = np.cumprod([1, *(coded[i].width for i in own)])[:-1]
        return (self._start(side, tuple(coded[i] for i in own)) + strides @ digits[own]).tolist()

    def _priority(self, coded: list[CodedFactor]) -> int:
        """Of aliased columns, the response's smooth stays first, and a covariate's smooth last."""
        sides = [self._side(each) for each in coded if self.factors[each.factor].smooth]
        return 1 if not sides else 0 if any(sides) else 2

    def _penalty(self, term: str, coded: list[CodedFactor], chosen: Array) -> str:
        """The name of a product's smoothing parameter. A normal regression's columns have none."""
        bases = [self.factors[each.factor].smooth for each in coded]
        used = [basis.components[k] for basis, k in zip(bases, chosen, strict=True) if basis]
        if set(used) <= {LINEAR} or (len(coded) == 1 and used == [QUADRATIC]):
            return ""
        return f"{term}[{', '.join(COMPONENT_NAMES[component] for component in used)}]"
