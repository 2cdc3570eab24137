"""Find the dot in ``y ~ .``, and write columns in its place."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from patsy import Origin
from patsy.infix_parser import ParseNode

from cdewlr._formula.algebra import describe, expand, syntax_tree
from cdewlr._formula.parser import names_in
from cdewlr.exceptions import FormulaError

_TREES_OF_DOT = re.compile(r"(?<![\w.])trees(?=\s*\([\s(]*\.(?!\d))")


class _Dot(NamedTuple):
    """A dot's place in the text, whether it is only added, and what is subtracted after it."""

    place: Origin
    alone: bool
    less: tuple[ParseNode, ...]


def _find(node: ParseNode, alone: bool = True, less: tuple[ParseNode, ...] = ()) -> Iterator[_Dot]:
    if node.type == "PYTHON_EXPR" and node.token.extra == ".":
        yield _Dot(node.token.origin, alone, less)
    for k, child in enumerate(node.args):
        more = node.args[k + 1 :] if node.type == "-" else ()
        yield from _find(child, alone and node.type in ("+", "-"), (*less, *more))


def _dots(formula: str) -> list[_Dot]:
    """A dot in ``trees(.)`` is found as if the brackets stood alone."""
    if isinstance(formula, str):
        formula = _TREES_OF_DOT.sub(lambda match: " " * len(match[0]), formula)
    sides = syntax_tree(formula).args
    return list(_find(sides[1])) if len(sides) == 2 else []


def _calls_of_trees(node: ParseNode) -> Iterator[Origin]:
    if node.type == "PYTHON_EXPR" and _TREES_OF_DOT.match(node.token.origin.relevant_code()):
        yield node.token.origin
    for child in node.args:
        yield from _calls_of_trees(child)


def of_trees(formula: str) -> str | None:
    """A formula whose one dot stands for the columns of ``trees(.)``; None if there is none."""
    if not (calls := list(_calls_of_trees(syntax_tree(formula)))):
        return None
    inner = calls[0].relevant_code().removeprefix("trees")
    if len(calls) > 1 or not re.fullmatch(r"[\s(]*\.\s*(-.*)?\)", inner, re.DOTALL):
        raise FormulaError("Write one trees(.), or trees(. - a - b), or name all its covariates.")
    places = (dot.place for dot in _dots(formula))
    others = {p: "(1 - 1)" for p in places if not calls[0].start <= p.start < calls[0].end}
    return _edited(formula, {**others, calls[0]: inner})


def with_trees_of(formula: str, columns: Sequence[str]) -> str:
    """The formula with these columns for the dot in ``trees(.)``."""
    call = f"trees({', '.join(map(code_for, columns))})"
    return _edited(formula, dict.fromkeys(_calls_of_trees(syntax_tree(formula)), call))


def _subtracted(dot: _Dot) -> list[frozenset[str]]:
    return [term for node in dot.less for term in expand(node) if "." not in term]


def _left_out(dot: _Dot) -> set[Hashable]:
    """A subtracted factor takes its column out of the dot, however it is wrapped or quoted."""
    return {name for term in _subtracted(dot) if len(term) == 1 for name in names_in(*term)}


def _folded(name: Hashable) -> Hashable:
    """A name as Python reads it in code, where look-alikes such as µ and μ are one."""
    return unicodedata.normalize("NFKC", name) if isinstance(name, str) else name


def has_dot(formula: str) -> bool:
    return bool(_dots(formula))


def stands_alone(formula: str) -> bool:
    """Whether the dot is a term of its own, and is not multiplied by anything."""
    return all(dot.alone for dot in _dots(formula))


def subtracted(formula: str) -> list[list[str]]:
    """The terms that are subtracted after a dot, each as the code of its factors."""
    return sorted(map(sorted, {term for dot in _dots(formula) for term in _subtracted(dot)}))


def remaining(formula: str, columns: Sequence[str]) -> list[str]:
    """The columns, less those that are subtracted from every dot."""
    terms = describe(syntax_tree(of_trees(formula) or formula)).rhs_termlist
    if not any(factor.code == "." for term in terms for factor in term.factors):
        return []
    gone = set.intersection(*map(_left_out, _dots(formula)))
    return [name for name in columns if name not in gone and _folded(name) not in gone]


def simplified(formula: str) -> str:
    """``y ~ .``, if the formula does no more than take columns out of that."""
    terms = [term.name() for term in describe(syntax_tree(formula)).rhs_termlist]
    plain = stands_alone(formula) and terms == ["Intercept", "."]
    return f"{formula.partition('~')[0]}~ ." if plain else formula


def _edited(formula: str, edits: Mapping[Origin, str]) -> str:
    for place in sorted(edits, key=lambda place: -place.start):
        formula = formula[: place.start] + edits[place] + formula[place.end :]
    return formula


def without(formula: str, columns: Sequence[str]) -> str:
    """The formula with these columns subtracted from each dot, and from nothing else."""
    less = " - ".join([".", *map(code_for, columns)])
    return _edited(formula, {dot.place: f"({less})" for dot in _dots(formula) if columns})


def _multiplied(node: ParseNode, inside: bool = False) -> Iterator[Origin]:
    if inside and node.type == "PYTHON_EXPR" and node.token.extra != ".":
        yield node.token.origin
    for child in node.args:
        yield from _multiplied(child, inside or node.type == ":")


def written_out(formula: str, terms: Sequence[str]) -> str:
    """The formula with the sum of these terms, one a column, for each dot."""
    edits = {}
    for dot in _dots(formula):
        gone = _left_out(dot)
        own = [term for term in terms if not (gone and names_in(term) <= gone)]
        if not (own or dot.alone):
            raise FormulaError(f'In {formula}, no column is left for "." to stand for.')
        bare = dot.alone and formula[: dot.place.start].rstrip().endswith(("~", "+", "("))
        text = " + ".join(own) or ("1" if bare else "(1 - 1)")  # "- 1" would drop the intercept
        edits[dot.place] = text if bare or len(own) < 2 else f"({text})"
        # In .**2 - a:b, the product to subtract is that of the dot's terms, such as s(a):s(b).
        for place in (place for node in dot.less for place in _multiplied(node) if not dot.alone):
            code = place.relevant_code()
            same = [term for term in own if term != code and names_in(term) == names_in(code)]
            edits[place] = f"({code} + {same[0]})" if same else code
    return _edited(formula, edits)


def code_for(name: Hashable) -> str:
    """How a formula writes this column."""
    if (found := re.fullmatch(r"missing\((\w+)\)", str(name))) and code_for(found[1]) == found[1]:
        return found[0]
    plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    plain = plain and name == _folded(name) and not str(name).startswith("_")
    return str(name) if plain else f"Q({name!r})"
