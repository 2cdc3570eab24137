"""Patsy's reading of a formula's algebra, after a check that it will not take for ever."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from cdewlr._checks import warn
from cdewlr._formula.bars import IsBoolean, bracketed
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


def expand(node: ParseNode) -> Terms:
    """A node's terms, each as the code of its factors. The intercept is not among them."""
    if node.type == "PYTHON_EXPR":
        return {frozenset([node.origin.relevant_code()])}
    if len(node.args) < 2:
        return expand(node.args[0]) if node.args and node.type != "-" else set()
    left, right = map(expand, node.args)
    if node.type == "**":
        power, found = node.args[1].origin.relevant_code(), left
        for _ in range(min(int(power), len(left)) - 1 if power.isdigit() else 0):
            found = _products(found, left)
        return found
    if node.type in (":", "*"):
        return _products(left, right) | (left | right if node.type == "*" else set())
    return left - right if node.type == "-" else left | right


def _joined(operator: str, left: ParseNode, right: ParseNode) -> ParseNode:
    return ParseNode(operator, None, [left, right], patsy.Origin.combine([left, right]))


def _sum(nodes: Sequence[ParseNode]) -> ParseNode:
    half = len(nodes) // 2
    return _joined("+", _sum(nodes[:half]), _sum(nodes[half:])) if half else nodes[0]


def _balanced(node: ParseNode) -> ParseNode:
    """Patsy nests a sum as deep as it is long, and then recurses. This one nests by halves."""
    steps = []
    while node.type in ("+", "-") and len(node.args) == 2:
        steps.append((node.type, _balanced(node.args[1])))
        node = node.args[0]
    node = ParseNode(node.type, node.token, list(map(_balanced, node.args)), node.origin)
    # Terms can be regrouped, but not whatever may add or remove the intercept.
    for (operator, terms), run in itertools.groupby(
        reversed(steps), lambda step: (step[0], step[1].type in ("PYTHON_EXPR", ":", "*"))
    ):
        operands = [operand for _, operand in run]
        for operand in [_sum(operands)] if terms else operands:
            node = _joined(operator, node, operand)
    return node


def syntax_tree(formula: str, is_boolean: IsBoolean | None = None) -> ParseNode:
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be a string, not a {type(formula).__name__}.")
    try:
        return _balanced(parse_formula(bracketed(formula, is_boolean)))
    except patsy.PatsyError as error:
        raise FormulaError(f"Cannot read the formula: {error}") from error


def describe(tree: ParseNode) -> patsy.ModelDesc:
    expand(tree)
    try:
        return patsy.ModelDesc.from_formula(tree)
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
