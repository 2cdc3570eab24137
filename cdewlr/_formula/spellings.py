"""Answer mgcv's ways of writing a smooth with ours."""

from __future__ import annotations

import ast
from collections.abc import Callable, Container

from cdewlr._formula.expression import called
from cdewlr.exceptions import FormulaError

_TAKES = "s() takes its variables, k= and period="


def _advice(call: ast.Call, keyword: ast.keyword) -> str:
    variables, value = ", ".join(map(ast.unparse, call.args)), ast.unparse(keyword.value)
    if keyword.arg == "by":
        return f"Write s({variables}):{value} for a curve that changes with {value}."
    if keyword.arg == "df":
        return (
            f"Write s({variables}, k={value}) for the basis size; the fit chooses the smoothness."
        )
    if keyword.arg == "sp":
        return "Fix smoothing parameters with fit(smoothing=...)."
    if keyword.arg == "fx":
        return "For a spline with no penalty, write bs(x, df=...)."
    kind = value.strip("'") if keyword.arg == "bs" else ""
    if kind in ("cc", "cp"):
        return f"For a cyclic smooth, write s({variables}, period=...)."
    if kind in ("re", "fs", "sz"):
        return (
            "Write s(g) for a random intercept and x:s(g) for a random slope, with s(C(g)) if g "
            "holds numbers."
        )
    return f"Write s({variables}): {_TAKES}."


def refuse_mgcv_spellings(
    code: str, tree: ast.expr, ours: Callable[[str], bool], defined: Container[str]
) -> None:
    """``ours`` says whether a function's name has its usual meaning, and not the caller's."""
    for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
        name = called(call)
        for keyword in call.keywords if name == "s" and ours(name) else ():
            if keyword.arg not in ("k", "period"):
                raise FormulaError(
                    f"In {code}, s() has no {keyword.arg}=. {_advice(call, keyword)}"
                )
        of_smooths = ours("s") and any(called(arg) == "s" for arg in call.args)
        mgcv_keywords = any(keyword.arg in ("k", "bs", "by") for keyword in call.keywords)
        tensor = name == "te" and ours(name) and (of_smooths or mgcv_keywords)
        if tensor or (name in ("ti", "t2") and name not in defined):
            inner = [
                arg.args[0]
                if isinstance(arg, ast.Call) and called(arg) == "s" and arg.args
                else arg
                for arg in call.args
            ]
            variables = list(map(ast.unparse, inner))
            product = ":".join(f"s({variable})" for variable in variables)
            raise FormulaError(
                f"In {code}: write s({', '.join(variables)}) for one joint smooth, or {product} "
                "for a tensor product."
            )
