"""Decide which of an expression's integer columns must stay integers.

Patsy leaves them all alone, and then a power overflows in silence. So plain arithmetic gets them
as floats, which give the same values wherever Patsy's are right, and everything else as they are.
"""

from __future__ import annotations

import ast

import numpy as np

from cdewlr._formula.expression import called

_FLOATS, _UNLESS_RAISED, _INTEGERS = range(3)
_BITS = ast.BitAnd | ast.BitOr | ast.BitXor | ast.LShift | ast.RShift | ast.Invert
# NumPy's functions that keep or need a dtype
_INDEXING = ("take", "choose", "asarray", "array", "vectorize")


def _need(node: ast.AST, outer: int) -> int:
    """What this node needs of its operands, if it is itself needed in the ``outer`` way."""
    operator = getattr(node, "op", None)
    if isinstance(operator, _BITS) or isinstance(node, ast.Subscript):
        return _INTEGERS
    if isinstance(operator, ast.Div) or (isinstance(operator, ast.Pow) and outer != _INTEGERS):
        return _FLOATS
    if isinstance(operator, ast.Mod | ast.FloorDiv):
        return max(outer, _UNLESS_RAISED)
    if isinstance(node, ast.Compare):
        return _FLOATS if any(isinstance(n, ast.BinOp) for n in ast.walk(node)) else _UNLESS_RAISED
    if not isinstance(node, ast.Call):
        return outer
    name = ast.unparse(node.func)
    if name.startswith("_") and name.endswith("_"):  # a stateful transform
        return _FLOATS
    module, _, name = name.partition(".")
    if module not in ("np", "numpy") or name in _INDEXING or "." in name:
        return max(outer, _UNLESS_RAISED)
    function = getattr(np, name, None)
    if isinstance(function, np.ufunc) and not any("d" in types for types in function.types):
        return _INTEGERS
    return _FLOATS if "power" in name and outer != _INTEGERS else outer


def keep_integers(node: ast.AST, labels: bool = False) -> None:
    """Turn ``_col`` into ``_raw`` where integers are needed: everywhere, if they are ``labels``."""

    def visit(node: ast.AST, need: int) -> None:
        if isinstance(node, ast.Call) and called(node) == "_col":
            node.func = ast.Name("_raw" if need else "_col", ast.Load())
            return
        for child in ast.iter_child_nodes(node):
            visit(child, _INTEGERS if labels else _need(node, need))

    visit(node, _INTEGERS if labels else _FLOATS)
