"""Find the dot in ``y ~ .``, and write columns in its place."""

from __future__ import annotations

import keyword
import unicodedata
from collections.abc import Hashable, Iterator, Sequence

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from cdewlr._formula.algebra import describe


def _dots(node: ParseNode) -> Iterator[int]:
    if node.type == "PYTHON_EXPR" and node.origin.relevant_code().strip() == ".":
        yield node.origin.start
    for child in node.args:
        yield from _dots(child)


def _places(formula: object) -> list[int]:
    try:
        tree = parse_formula(formula) if isinstance(formula, str) else None
    except patsy.PatsyError:
        return []  # the parser proper will say what is wrong
    return list(_dots(tree.args[1])) if tree and len(tree.args) == 2 else []


def has_dot(formula: object) -> bool:
    return bool(_places(formula))


def stands_alone(formula: str) -> bool:
    """Whether the dot is a term of its own, and is not multiplied by anything."""
    terms = describe(formula).rhs_termlist
    return all(len(t.factors) == 1 for t in terms if any(f.code == "." for f in t.factors))


def written_out(formula: str, terms: Sequence[str]) -> str:
    """The formula with the sum of these terms for each dot."""
    total = " + ".join(terms) or "1"
    for place in sorted(_places(formula), reverse=True):
        before, after = formula[:place], formula[place + 1 :]
        bare = before.rstrip().endswith(("~", "+")) and after.lstrip()[:1] in ("", "+", "-")
        formula = before + (total if bare or len(terms) < 2 else f"({total})") + after
    return formula


def code_for(name: Hashable) -> str:
    """How a formula writes this column."""
    plain = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
    plain = (
        plain and name == unicodedata.normalize("NFKC", str(name)) and not str(name).startswith("_")
    )
    return str(name) if plain else f"Q({name!r})"
