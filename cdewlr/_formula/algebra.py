"""Patsy's reading of a formula's algebra, after a check that it will not take for ever."""

from __future__ import annotations

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from cdewlr._checks import warn
from cdewlr.exceptions import FormulaError, FormulaWarning, SizeError

_MOST_TERMS = 6_000  # even if half of them cancel, these are past the limit on columns
Terms = set[frozenset[str]]


def _products(left: Terms, right: Terms) -> Terms:
    found: Terms = set()
    for term in left:
        found |= {term | other for other in right}
        if len(found) > _MOST_TERMS:
            raise SizeError(
                f"The formula expands to more than {_MOST_TERMS:,} terms, far past the limit on "
                "columns. Use a lower power, or let y ~ . find the interactions."
            )
    return found


def _expand(node: ParseNode) -> Terms:
    if node.type == "PYTHON_EXPR":
        return {frozenset([node.origin.relevant_code()])}
    if len(node.args) < 2:
        return _expand(node.args[0]) if node.args and node.type != "-" else set()
    left, right = map(_expand, node.args)
    if node.type == "**":
        power, found = node.args[1].origin.relevant_code(), left
        for _ in range(min(int(power), len(left)) - 1 if power.isdigit() else 0):
            found = _products(found, left)
        return found
    if node.type in (":", "*"):
        return _products(left, right) | (left | right if node.type == "*" else set())
    return left - right if node.type == "-" else left | right


def describe(formula: str) -> patsy.ModelDesc:
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string, not a {type(formula).__name__}.")
    try:
        if "*" in formula or ":" in formula:
            _expand(parse_formula(formula))
        return patsy.ModelDesc.from_formula(formula)
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot read the formula: {error}") from error


def warn_of_bare_powers(node: ParseNode) -> None:
    if node.type == "**" and node.args[0].type == "PYTHON_EXPR":
        base, power = (arg.origin.relevant_code() for arg in node.args)
        warn(
            f"In a formula {base}**{power} means just {base}. For the power, write "
            f"I({base}**{power}).",
            FormulaWarning,
        )
    for child in node.args:
        warn_of_bare_powers(child)
