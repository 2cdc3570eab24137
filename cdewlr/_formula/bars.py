"""Find lme4's bars in a formula's text, as in ``(1 + x | g)``, before Patsy reads it."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator

from cdewlr.exceptions import FormulaError

IsBoolean = Callable[[str], bool]  # of a column's or a variable's name

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\|\s*\||[][(){}|]""")
_TESTS = re.compile(r"is\w+|notna|notnull|between|contains|(start|end)swith|eq|ne|[lg][te]|match")
_OPERATORS = "~+-*/:("


def _bars(text: str) -> Iterator[tuple[re.Match[str], int, int]]:
    """Each bar that is in no function's call, and the ends of the text that holds it."""
    opened: list[tuple[int, bool, list[re.Match[str]]]] = [(-1, False, [])]
    for token in _TOKEN.finditer(text):
        if token[0] in "([{":
            before = text[: token.start()].rstrip()[-1:]
            python = opened[-1][1] or token[0] != "(" or before not in _OPERATORS
            opened.append((token.start(), python, []))
        elif token[0] in ")]}" and len(opened) > 1:
            start, _, found = opened.pop()
            yield from ((bar, start + 1, token.start()) for bar in found[:1])
        elif token[0][0] == "|" and not opened[-1][1]:
            opened[-1][2].append(token)
    yield from ((bar, 0, len(text)) for bar in opened[0][2])


def _is_true_or_false(node: ast.expr, is_boolean: IsBoolean) -> bool:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return is_boolean(name)
        case ast.Call(ast.Name("I"), [inner]) | ast.UnaryOp(ast.Invert(), inner):
            return _is_true_or_false(inner, is_boolean)
        case ast.Call(ast.Attribute(attr=name)):
            return bool(_TESTS.fullmatch(name))
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
            return all(_is_true_or_false(side, is_boolean) for side in (left, right))
    return isinstance(node, ast.Compare)


def _operand(text: str, last: bool) -> ast.expr | None:
    """The Python code at one end of some terms."""
    cuts = [k for k, character in enumerate(text) if character in "~+-*/:"]
    for code in (
        [*(text[k + 1 :] for k in cuts[::-1]), text] if last else [*(text[:k] for k in cuts), text]
    ):
        try:
            return ast.parse(code.strip(), mode="eval").body
        except SyntaxError:
            continue
    return None


def bracketed(formula: str, is_boolean: IsBoolean | None = None) -> str:
    """The formula with square brackets round each random effect, which make it one factor.

    A bar between two Boolean values is Python's "or". Every character keeps its place.
    """
    for bar, start, end in list(_bars(formula)):
        sides = (
            _operand(formula[start : bar.start()], True),
            _operand(formula[bar.end() : end], False),
        )
        if (
            is_boolean
            and bar[0] == "|"
            and all(s and _is_true_or_false(s, is_boolean) for s in sides)
        ):
            continue
        if start:
            formula = f"{formula[: start - 1]}[{formula[start:end]}]{formula[end + 1 :]}"
        elif is_boolean:
            raise FormulaError(
                "A random effect needs its own parentheses, as in y ~ x + (1 | g). For the bitwise "
                "or of two numbers, write I(a | b)."
            )
    return formula


def sides(code: str) -> tuple[str, str, bool] | None:
    """A bracketed factor's terms, its groups, and whether its effects are correlated."""
    inner = code[1:-1] if code.startswith("[") and code.endswith("]") else ""
    found = [bar for bar, start, _ in _bars(inner) if not start]
    if not found:
        return None
    left, right = inner[: found[0].start()].strip(), inner[found[0].end() :].strip()
    if len(found) > 1 or not (left and right):
        raise FormulaError(f"({inner}) needs terms, one bar and then groups, as in (1 + x | g).")
    return left, right, found[0][0] == "|"
