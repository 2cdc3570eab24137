"""Formula text to terms and expressions. Patsy reads the algebra; names are resolved here."""

from __future__ import annotations

import ast
import builtins
import copy
import functools
import inspect
import itertools
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from scipy import special

from cdewlr._data.alignment import Beside
from cdewlr._data.intake import missing_column
from cdewlr._formula import bars
from cdewlr._formula.algebra import describe, syntax_tree, warn_of_bare_powers
from cdewlr._formula.expression import Expression, Module, called
from cdewlr._formula.integers import keep_integers
from cdewlr._formula.spellings import refuse_mgcv_spellings
from cdewlr._formula.stateful import LEARNERS
from cdewlr.exceptions import DataError, FormulaError

_WRAPPERS = ("C", "s", "offset", "trees")
_ALWAYS_OURS = ("C", "I", "Q")
_PROVIDED: dict[str, Any] = {
    "np": np,
    "gammaln": special.gammaln,
    **{n: getattr(patsy.builtins, n) for n in ("Treatment", "Poly", "Sum", "Helmert", "Diff")},
    "ContrastMatrix": patsy.ContrastMatrix,
}
_BUILTIN_VALUES = ("int", "float", "str", "bool")
_ARITHMETIC = (
    ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.Name, ast.Load,
    ast.operator, ast.unaryop, ast.cmpop,
)  # fmt: skip


@dataclass(frozen=True)
class Step:
    """A stateful call that has yet to learn: its data, and its other arguments."""

    learner: Any
    data: Expression
    options: Expression


@dataclass(frozen=True)
class Draft:
    """A factor before it has seen the data. ``wrapper`` is "C", "s", "offset", "trees" or "".

    For ``s()`` and ``trees()``, ``inputs`` holds the drafts of the variables. For an offset that is
    a function of the covariates times one of the response, it holds those two.
    """

    expression: Expression
    steps: tuple[Step, ...]
    wrapper: str
    options: Expression
    inputs: tuple[Draft, ...] = ()
    trimmed: bool = False  # whether a smooth levels off short of its variable's outliers


@dataclass(frozen=True)
class Bar:
    """lme4's ``(left | groups)``, for one combination of factors as the ``groups``."""

    name: str
    left: Parsed
    groups: dict[str, Draft]
    correlated: bool


@dataclass(frozen=True)
class Parsed:
    """``outside`` holds the arrays, one value a row, that came from the caller's variables."""

    response: Draft | None
    terms: list[tuple[str, ...]]
    factors: dict[str, Draft]
    outside: dict[str, Beside]
    bars: tuple[Bar, ...] = ()

    @property
    def drafts(self) -> list[Draft]:
        """Those of every factor, the bars' included."""
        inside = (d for bar in self.bars for d in (*bar.left.drafts, *bar.groups.values()))
        return [*self.factors.values(), *inside]

    @property
    def is_kernel(self) -> bool:
        """Whether the right side uses the response."""
        return any(draft.expression.uses_response for draft in self.factors.values())

    @property
    def trees(self) -> dict[str, Draft]:
        return {name: draft for name, draft in self.factors.items() if draft.wrapper == "trees"}

    def replacing(self, old: Collection[str], new: Mapping[str, Draft]) -> Parsed:
        """The formula without the ``old`` factors, and with a term for each ``new`` one."""
        terms = [term for term in self.terms if not set(term) & set(old)]
        factors = {name: draft for name, draft in self.factors.items() if name not in old}
        terms += [(name,) for name in new]
        return replace(self, terms=terms, factors={**factors, **new})


def _call(name: str, *args: ast.expr, keywords: Sequence[ast.keyword] = ()) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


def _syntax(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        cure = 'Write a name with spaces or punctuation as Q("its name").'
        if "(.)" in code:
            cure = 'The dot cannot be an argument: write "." alone, or name the columns.'
        raise FormulaError(f"Cannot read {code!r} in the formula. {cure}") from error


def _columns(tree: ast.AST) -> tuple[str, ...]:
    calls = (node for node in ast.walk(tree) if called(node) in ("_col", "_raw"))
    return tuple(dict.fromkeys(node.args[0].value for node in calls))  # type: ignore[attr-defined]


def _is_variable(node: ast.expr) -> bool:
    """Whether an argument of ``s()`` has a value for each row, and is not a size from the data."""
    method = getattr(node.func, "attr", "") if isinstance(node, ast.Call) else ""
    size = called(node) in ("len", "int", "min", "max", "round") or method == "nunique"
    names = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
    return not size and bool(names & {"_col", "_raw", "_y"})


class _Resolver(ast.NodeTransformer):
    """Turn names into column look-ups, and note what else the code needs.

    A name that is called is a function and any other is first of all a column, so a column or
    a variable called ``C`` or ``I`` does no harm.
    """

    def __init__(
        self, columns: Sequence[Hashable], scope: Mapping[str, Any], rows: int | None
    ) -> None:
        self.columns, self.scope, self.rows = list(columns), scope, rows
        # Python folds look-alike characters in names, such as µ and μ.
        self.known = {unicodedata.normalize("NFKC", c): c for c in columns if isinstance(c, str)}
        self.names: dict[str, Any] = {}
        self.outside: dict[str, Beside] = {}
        self.bound: set[str] = set()
        self.in_keyword = False

    def resolve(self, code: str) -> ast.expr:
        tree = _syntax(code)
        refuse_mgcv_spellings(code, tree, self._ours, self.scope)
        nodes = list(ast.walk(tree))
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.bound |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}
        return self.visit(tree)

    def _ours(self, name: str) -> bool:
        if name not in (*_ALWAYS_OURS, *_WRAPPERS, *LEARNERS):
            return False
        value = self.scope.get(name)
        module = getattr(value, "__module__", None) or ""
        theirs = inspect.isfunction(value) and not module.startswith("patsy")
        return name in _ALWAYS_OURS or not theirs

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = called(node)
        if getattr(node.func, "attr", "") in ("map", "apply"):  # these take a function such as len
            given = {arg.id for arg in node.args if isinstance(arg, ast.Name)}
            free = (n for n in given if n not in self.known and n not in self.scope)
            self.bound |= {n for n in free if hasattr(builtins, n)}
        if not name or name in self.bound:
            return self.generic_visit(node)  # type: ignore[return-value]
        if name == "missing" and ast.unparse(node) in self.known:
            return self._column(ast.unparse(node))
        if name == "Q":
            if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
                raise FormulaError('Q takes one quoted column name, as in Q("its name").')
            return self._column(node.args[0].value)
        if self._ours(name) and not node.args:  # Patsy's functions name their variable, too
            node.args = [k.value for k in node.keywords if k.arg in ("x", "data")]
            node.keywords = [k for k in node.keywords if k.arg not in ("x", "data")]
        args = [self.visit(arg) for arg in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        if self._ours(name):
            if not args or (name == "I" and len(args) + len(keywords) > 1):
                raise FormulaError(f"{ast.unparse(node.func)}(...) needs one variable first.")
            return args[0] if name == "I" else _call(f"_{name}_", *args, keywords=keywords)
        found = [v for v in (self.scope.get(name), _PROVIDED.get(name)) if callable(v)]
        if found:
            self.names[name] = found[0]
        elif not hasattr(builtins, name):
            hint = f"Write np.{name}." if hasattr(np, name) else "Define it before the model."
            raise FormulaError(f"The formula calls {name}(), which is not defined. {hint}")
        return _call(name, *args, keywords=keywords)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name, first = ast.unparse(node), ast.unparse(node.value)
        real = first in self.known and hasattr(pd.Series, node.attr)
        if name in self.known and not (real or hasattr(self.scope.get(first), node.attr)):
            raise DataError(f'In a formula, a name with a dot must be quoted. Write Q("{name}").')
        return self.generic_visit(node)

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        before, self.in_keyword = self.in_keyword, True
        self.generic_visit(node)
        self.in_keyword = before
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            power = f"I({ast.unparse(node.left)}**{node.right.value!r})"
            raise FormulaError(f"In a formula ^ is not a power. Write {power}.")
        return self.generic_visit(node)

    def _column(self, name: Any) -> ast.expr:
        if name not in self.columns and name not in self.outside:
            raise missing_column(name, self.columns)
        return _call("_col", ast.Constant(name))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        name = node.id
        if name in self.bound:
            return node
        if name in self.known:
            return self._column(name if name in self.columns else self.known[name])
        if name in self.scope:
            value = self.scope[name]
            listed = isinstance(value, np.ndarray | pd.Series | pd.Categorical | list)
            if listed and not self.in_keyword and np.shape(value) == (self.rows,):
                self.outside[name] = value
                return self._column(name)
            self.names[name] = value
        elif name in _PROVIDED:
            self.names[name] = _PROVIDED[name]
        elif name not in _BUILTIN_VALUES:
            raise missing_column(name, self.columns)
        return node

    def _simple(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return np.isscalar(self.names.get(node.id, 0))
        if not isinstance(node, ast.Call):
            children = ast.iter_child_nodes(node)
            return isinstance(node, _ARITHMETIC) and all(map(self._simple, children))
        function: Any = self.names.get(called(node))
        if isinstance(node.func, ast.Attribute) and isinstance(node.func.value, ast.Name):
            function = getattr(self.names.get(node.func.value.id), node.func.attr, None)
        safe = isinstance(function, np.ufunc) or called(node) in ("_col", "_raw")
        return safe and not node.keywords and all(map(self._simple, node.args))

    def expression(self, name: str, tree: ast.expr) -> Expression:
        used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        names = {
            key: Module(value.__name__) if inspect.ismodule(value) else snapshot(value)
            for key, value in self.names.items()
            if key in used
        }
        source = ast.unparse(tree)
        return Expression(name, source, _columns(tree), "_y" in used, self._simple(tree), names)

    def draft(self, name: str, tree: ast.expr) -> Draft:
        if isinstance(tree, ast.Call) and called(tree) == "_s_":
            return self._smooth(name, tree)
        if isinstance(tree, ast.Call) and called(tree) == "_trees_":
            return self._trees(name, tree)
        wrapper, options = "", _call("_arguments")
        if isinstance(tree, ast.Call) and called(tree) in (f"_{w}_" for w in _WRAPPERS):
            wrapper = called(tree).strip("_")
            options = _call("_arguments", *tree.args[1:], keywords=tree.keywords)
            tree = tree.args[0]
        keep_integers(tree, labels=wrapper == "C")
        steps: list[Step] = []
        tree = _Rewrite(functools.partial(self._stateful, name, steps)).visit(tree)
        sides: tuple[Draft, ...] = ()
        if wrapper == "offset" and not steps and isinstance(getattr(tree, "op", 0), ast.Mult):
            assert isinstance(tree, ast.BinOp)
            sides = self.draft(f"{name}[0]", tree.left), self.draft(f"{name}[1]", tree.right)
            kinds = {(bool(d.expression.columns), d.expression.uses_response) for d in sides}
            sides = sides if kinds == {(True, False), (False, True)} else ()
        own = self.expression(name, tree), tuple(steps), wrapper, self.expression(name, options)
        return Draft(*own, sides)

    def _smooth(self, name: str, call: ast.Call) -> Draft:
        """``s(a, b, 5)``: the leading arguments that use the data are its variables."""
        count = 1 + len(list(itertools.takewhile(_is_variable, call.args[1:])))
        inputs = tuple(self.draft(name, tree) for tree in call.args[:count])
        if any(each.wrapper in ("s", "offset", "trees") for each in inputs):
            raise FormulaError(f"In {name}, s(), trees() and offset() must be the outermost call.")
        options = _call("_arguments", *call.args[count:], keywords=call.keywords)
        expression = inputs[0].expression
        if count > 1:
            columns = tuple(dict.fromkeys(c for each in inputs for c in each.expression.columns))
            response = any(each.expression.uses_response for each in inputs)
            expression = Expression(name, "None", columns, response)
        return Draft(expression, (), "s", self.expression(name, options), inputs)

    def _trees(self, name: str, call: ast.Call) -> Draft:
        bare = [a.args[0] if called(a) == "_C_" else a for a in call.args]  # type: ignore[attr-defined]
        if call.keywords or any(called(node) != "_col" for node in bare):
            raise FormulaError(
                f"In {name}, trees() takes only covariates' names, with C(name) for numbers that "
                "are labels. Compute anything else as a column."
            )
        inputs = tuple(self.draft(name, tree) for tree in call.args)
        columns = tuple(dict.fromkeys(each.expression.columns[0] for each in inputs))
        options = self.expression(name, _call("_arguments"))
        return Draft(Expression(name, "None", columns), (), "trees", options, inputs)

    def _stateful(self, name: str, steps: list[Step], node: ast.AST) -> ast.AST:
        if not isinstance(node, ast.Call):
            return node
        function = called(node)
        if function in (f"_{w}_" for w in _WRAPPERS):
            raise FormulaError(f"In {name}, {function.strip('_')}() must be the outermost call.")
        foreign = getattr(self.names.get(function), "__patsy_stateful_transform__", None)
        if foreign is None and function not in (f"_{key}_" for key in LEARNERS):
            return node
        count = len(node.args) if foreign or function == "_te_" else 1
        data = _call("_arguments", *node.args[:count], keywords=node.keywords if foreign else ())
        options = _call("_arguments", *node.args[count:], keywords=() if foreign else node.keywords)
        learner = foreign or function.strip("_")
        steps.append(Step(learner, self.expression(name, data), self.expression(name, options)))
        state = ast.parse(f"_state[{len(steps) - 1}]", mode="eval").body
        return ast.Call(state, data.args, data.keywords)


def snapshot(value: Any) -> Any:
    """Changing a list or array after the fit must not change its predictions."""
    changeable = list | dict | set | np.ndarray | pd.Series | pd.DataFrame
    return copy.deepcopy(value) if isinstance(value, changeable) else value


class _Rewrite(ast.NodeTransformer):
    """Apply a function to every node, innermost first."""

    def __init__(self, function: Callable[[ast.AST], ast.AST]) -> None:
        self.function = function

    def visit(self, node: ast.AST) -> Any:
        return self.function(self.generic_visit(node))


def parse(
    formula: str,
    columns: Sequence[Hashable],
    scope: Mapping[str, Any],
    rows: int | None,
    is_boolean: bars.IsBoolean = lambda name: False,
) -> Parsed:
    """Read a formula. One with nothing on its left has no response."""

    def read(terms: str) -> Parsed:
        found = parse(f"{''.join(left)} ~ {terms}", columns, scope, rows, is_boolean)
        if found.is_kernel or found.bars:
            raise FormulaError("A random effect cannot hold the response, or another bar.")
        resolver.outside |= found.outside
        return found

    def true_or_false(name: str) -> bool:
        if name in columns:
            return is_boolean(name)
        return np.asarray(scope.get(name)).dtype == bool

    description = describe(tree := syntax_tree(formula, true_or_false))
    warn_of_bare_powers(tree)
    left = [factor.code for term in description.lhs_termlist for factor in term.factors]
    if len(left) > 1:
        raise FormulaError(f"The formula can have one response only, not {' and '.join(left)}.")
    resolver = _Resolver(columns, scope, rows)
    target = resolver.resolve(left[0]) if left else None
    pattern = None if target is None else ast.dump(target)
    own = set() if target is None else set(_columns(target))

    def mark(node: ast.AST) -> ast.AST:
        return ast.Name("_y", ast.Load()) if ast.dump(node) == pattern else node

    terms = [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]
    barred = [term for term in terms if any(map(bars.sides, term))]
    terms, factors = [term for term in terms if term not in barred], {}
    for code in dict.fromkeys(code for term in terms for code in term):
        factors[code] = draft = resolver.draft(code, _Rewrite(mark).visit(resolver.resolve(code)))
        if not (draft.expression.columns or draft.expression.uses_response):
            if code.isidentifier():
                raise missing_column(code, columns)
            raise FormulaError(f"{code} uses no column of the data. Add its values as a column.")
    if own and own <= {c for draft in factors.values() for c in draft.expression.columns}:
        raise FormulaError(
            f"The response is {left[0]}, but the right side also uses {', '.join(sorted(own))} "
            f"outside that expression. Write every term with {left[0]}, or use transform=."
        )
    response = None if target is None else resolver.draft(left[0], target)
    if response is not None and (response.wrapper or not own):
        raise FormulaError(f"The response must be a numeric column or expression, not {left[0]}.")
    if barred and (max(map(len, barred)) > 1 or Parsed(response, terms, factors, {}).is_kernel):
        raise FormulaError(
            "A term such as (1 | g) is added to a regression formula, and multiplies nothing. For "
            f"a random slope write (x | g), and in a kernel s(C(g)):{''.join(left) or 'y'}."
        )
    found = tuple(bar for (code,) in barred for bar in _bars(code, read))
    return Parsed(response, terms, factors, resolver.outside, found)


def _bars(code: str, read: Callable[[str], Parsed]) -> Iterator[Bar]:
    """One for each term on the bar's right: ``a/b`` has a and a:b."""
    left, right, correlated = bars.sides(code) or ("", "", True)
    for term in filter(None, read(right).terms):
        codes = [name if name.startswith("C(") else f"C({name})" for name in term]
        drafts = read(":".join(codes)).factors.items()
        groups = {f"s({name})": _renamed(draft, f"s({name})") for name, draft in drafts}
        name = f"({left} {'|' if correlated else '||'} {':'.join(term)})"
        yield Bar(name, read(left), groups, correlated)


def _renamed(draft: Draft, name: str) -> Draft:
    return replace(draft, expression=replace(draft.expression, name=name))


def calls_trees(formula: str, scope: Mapping[str, Any]) -> bool:
    """Whether the formula has our ``trees()``, outside any quoted text."""
    unquoted = re.sub(r"'[^']*'|\"[^\"]*\"", "", formula)
    called = re.search(r"(?<![\w.])trees\s*\(", unquoted)
    return bool(called) and _Resolver([], scope, None)._ours("trees")


def column_draft(name: str) -> Draft:
    """The draft that stands for one column."""
    resolver = _Resolver([name], {}, None)
    return resolver.draft(str(name), _call("_col", ast.Constant(name)))


def names_in(code: str) -> set[Any]:
    """The names in some code that could be columns, found without any data."""
    tree = _syntax(code) if bars.sides(code) is None else ast.Constant(None)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    functions = {id(call.func) for call in calls}
    names = {n.id for n in ast.walk(tree) if isinstance(n, ast.Name) and id(n) not in functions}
    quoted = [arg for call in calls if called(call) == "Q" for arg in call.args]
    return names | {arg.value for arg in quoted if isinstance(arg, ast.Constant)}


def response_name(formula: str) -> str:
    """The one column on a formula's left."""
    left = describe(syntax_tree(formula)).lhs_termlist
    code = " + ".join(factor.code for term in left for factor in term.factors) or "None"
    modules = {n.value for n in ast.walk(_syntax(code)) if isinstance(n, ast.Attribute)}
    names = names_in(code) - {node.id for node in modules if isinstance(node, ast.Name)}
    if len(names) != 1:
        raise FormulaError(f"The left side of {formula!r} must name exactly one column.")
    return names.pop()


def caller_scope(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The variables that a formula may use: those ``depth`` calls above this one's caller."""
    if hasattr(eval_env, "get"):  # a dict, or a scope already captured
        return eval_env
    if isinstance(eval_env, int) and eval_env == -1:
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace
