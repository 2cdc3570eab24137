"""A formula's columns, each a product a(x) · b(y) · m(x, y), and the kernel that they make."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cdewlr._formula.expression import Expression
from cdewlr._formula.factors import Factor
from cdewlr._likelihood.kernels import IMPOSSIBLE, Covariates, DenseKernel, Kernel, ProductKernel
from cdewlr._response.atoms import as_seen
from cdewlr._response.transforms import Log, Transform, forward
from cdewlr._smooths.basis import COMPONENT_NAMES, LINEAR, RANDOM
from cdewlr._typing import Array


@dataclass(frozen=True)
class CodedFactor:
    """A factor as one term codes it: through a contrast matrix, or less a ``shift``.

    That is one number, or (width, 1). ``limits`` (2, width) are values at which its columns
    level off.
    """

    factor: str
    width: int
    contrast: Array | None = None
    shift: float | Array = 0.0
    limits: Array | None = None


Product = tuple[CodedFactor, ...]


@dataclass(frozen=True)
class Column:
    """``a``, ``b`` and ``m`` number the column's three parts.

    Columns of a smooth term with the same ``penalty`` share a smoothing parameter; an empty
    one means no penalty. Of two aliased columns, the one with the lower ``priority`` stays.
    ``components`` gives a penalised column's kind, such as ``WIGGLY``, for each smooth in it.
    """

    name: str
    term: str
    a: int
    b: int
    m: int
    smooth: bool = False
    penalty: str = ""
    priority: int = 1
    components: tuple[int, ...] = ()

    def penalized(self, *components: int) -> Column:
        """The column under the smoothing parameter that these components name, if there are any."""
        names = ", ".join(COMPONENT_NAMES[component] for component in components)
        penalty = names and f"{self.term}[{names}]"
        return dataclasses.replace(self, penalty=penalty, components=tuple(map(int, components)))

    def renamed(self, label: Callable[[str], str]) -> Column:
        name, term, penalty = (
            text and label(text) for text in (self.name, self.term, self.penalty)
        )
        return dataclasses.replace(self, name=name, term=term, penalty=penalty)

    @property
    def random(self) -> bool:
        """Whether it is part of a random effect."""
        return RANDOM in self.components

    @property
    def line(self) -> bool:
        """Whether it is an ordinary column, though perhaps a shrunk one."""
        return not self.penalty or self.components == (LINEAR,)


@dataclass(frozen=True)
class RandomTerm:
    """The random effect ``factor`` times the product ``others``.

    ``columns`` numbers the design's columns, by those of ``others``, by the response's functions
    that they multiply (one, in a predictor), and by level.
    """

    factor: str
    others: Product
    columns: Array


@dataclass(frozen=True)
class GroupTerm:
    """Correlated normal effects for each group, which are integrated out and have no columns.

    The groups are the levels of a random factor; or, with several ``factors``, the combinations
    that were seen, whose numbers are ``cells``. ``by`` names them. The effects multiply the
    ``columns`` of ``parts``, which ``scale`` makes orthonormal.
    """

    name: str
    by: str
    factors: tuple[str, ...]
    parts: tuple[Product, ...]
    columns: tuple[Column, ...]
    scale: Array
    cells: Array | None = None

    @property
    def labels(self) -> list[str]:
        """The name of each effect. One that was written with s() keeps its term's."""
        if "|" not in self.name and len(self.columns) == 1:
            return [self.name]
        return [f"({c.name if c.a else 1} | {self.by})" for c in self.columns]

    def count(self, design: Design) -> int:
        return design.factors[self.factors[0]].width if self.cells is None else len(self.cells)

    def cell_numbers(self, design: Design, frame: pd.DataFrame) -> Array:
        own = [design.factors[name] for name in self.factors]
        codes = np.array([factor.groups(frame) for factor in own])
        found = np.ravel_multi_index(tuple(codes), [factor.width for factor in own], "clip")
        return np.where((codes < 0).any(axis=0), -1, found)

    def groups(self, design: Design, frame: pd.DataFrame) -> Array:
        """Each row's group, or -1 for one that the fit did not see."""
        found = self.cell_numbers(design, frame)
        if self.cells is None:
            return found
        place = np.minimum(np.searchsorted(self.cells, found), len(self.cells) - 1)
        return np.where(self.cells[place] == found, place, -1)

    def levels(self, design: Design) -> Sequence[Any]:
        each: list[Any] = [design.factors[name].smooth for name in self.factors]
        if self.cells is None:
            return each[0].levels
        codes = np.unravel_index(self.cells, [len(own.levels) for own in each])
        labels = ([str(own.levels[k]) for k in used] for own, used in zip(each, codes, strict=True))
        return list(map(":".join, zip(*labels, strict=True)))

    def values(self, design: Design, frame: pd.DataFrame) -> Array:
        """What each effect multiplies: (effects, rows)."""
        return self.scale @ design.products(self.parts, frame)[[c.a for c in self.columns]]


@dataclass(frozen=True)
class Design:
    """``kinds`` maps each covariate that the kernel needs to what its column held.

    At the ``atoms``, a smooth or a term that is not finite counts as 0, and a test for equality
    sees the response before any transform. On a ``discrete`` support an offset of minus infinity
    makes a value impossible, and so is any that is not among ``only``.
    """

    formula: str
    response: Expression
    transform: Transform | None
    jacobian: bool
    kinds: Mapping[str, str]
    factors: Mapping[str, Factor]
    a_parts: tuple[Product, ...]
    b_parts: tuple[Product, ...]
    m_parts: tuple[Product, ...]
    columns: tuple[Column, ...]
    offsets: tuple[Column, ...]
    atoms: tuple[float, ...] = ()
    discrete: bool = False
    only: tuple[float, ...] = ()
    groups: tuple[GroupTerm, ...] = ()

    predictor_names = ()  # as a regression has them

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def designs(self) -> tuple[Design, ...]:
        return (self,)

    @property
    def row_width(self) -> int:
        return len(self.columns)

    @property
    def placed(self) -> list[tuple[Design, int]]:
        """The designs that may have random effects, and where each one's coefficients start."""
        return [(self, 0)]

    @property
    def factored(self) -> bool:
        return len(self.m_parts) == 1

    @property
    def _response_factors(self) -> list[Factor]:
        return [f for f in self.factors.values() if f.expression.uses_response]

    @property
    def open_tails(self) -> bool:
        return any(factor.smooth for factor in self._response_factors)

    @property
    def categorical(self) -> set[str]:
        """Covariates that enter as labels, and so have contrasts rather than slopes."""
        coded = [expression for f in self.factors.values() for expression in f.labelled]
        whole = {name for e in coded for name in e.columns if e.source == f"_raw({name!r})"}
        return {name for name, kind in self.kinds.items() if kind != "numbers" or name in whole}

    @functools.cached_property
    def random_terms(self) -> list[RandomTerm]:
        """Each product of covariates that has a random effect in it."""
        users: dict[int, list[int]] = {}
        for k, column in enumerate(self.columns):
            users.setdefault(column.a, []).append(k)
        found, start = [], 0
        for part in self.a_parts:
            sizes = [coded.width if self.factors[coded.factor].random else 0 for coded in part]
            if any(sizes) and start in users:
                place = int(np.argmax(sizes))
                a = start + np.arange(width(part)).reshape([c.width for c in part], order="F")
                a = np.moveaxis(a, place, -1).reshape(-1, sizes[place], order="F")
                columns = np.array([[users[k] for k in row] for row in a.tolist()]).swapaxes(1, 2)
                others = part[:place] + part[place + 1 :]
                found.append(RandomTerm(part[place].factor, others, columns))
            start += width(part)
        return found

    def products(
        self, parts: Sequence[Product], frame: pd.DataFrame, known: dict[int, Array] | None = None
    ) -> Array:
        """The columns of some products of covariates."""
        return self._evaluate(parts, frame, None, len(frame), known)

    def knows(self, frame: pd.DataFrame) -> Array:
        """Which rows have no level that is new to a factor, random effects aside."""
        known = np.ones(len(frame), dtype=bool)
        for factor in self.factors.values():
            if factor.levels is not None and not factor.expression.uses_response:
                known &= factor.codes(factor.levels, factor.expression(frame), allow_new=True) >= 0
        return known

    def without_levels(self) -> Design:
        """The design for rows that are in none of its random effects' groups, and need not
        say so.
        """
        factors = {
            name: dataclasses.replace(f, expression=Expression(f.name, "None")) if f.random else f
            for name, f in self.factors.items()
        }
        kinds = {c: self.kinds[c] for factor in factors.values() for c in factor.expression.columns}
        return dataclasses.replace(self, factors=factors, kinds=kinds)

    def keeping(self, which: Array) -> Design:
        kept = tuple(column for column, keep in zip(self.columns, which, strict=True) if keep)
        return dataclasses.replace(self, columns=kept)

    def _evaluate(
        self,
        parts: Sequence[Product],
        frame: pd.DataFrame | None,
        y: Array | None,
        n: int,
        known: dict[int, Array] | None = None,
    ) -> Array:
        """The parts' columns. ``known`` keeps each factor's value on these rows, by its id."""
        known = {} if known is None else known
        out = np.empty((sum(width(part) for part in parts), n))
        at = 0
        for part in parts if n else ():
            product = None
            for coded in part:
                factor = self.factors[coded.factor]
                if id(factor) not in known:
                    known[id(factor)] = factor(frame, y)
                value = known[id(factor)]
                if coded.limits is not None:
                    value = np.clip(value, *coded.limits[:, :, None])
                if coded.contrast is not None:
                    value = coded.contrast.T[:, value]
                value = value - coded.shift if np.any(coded.shift) else value
                if product is not None:
                    value = (value[:, None] * product).reshape(len(value) * len(product), n)
                product = value
            out[at : at + width(part)] = 1 if product is None else product
            at += width(part)
        return out

    def covariates(self, frame: pd.DataFrame, known: dict[int, Array] | None = None) -> Covariates:
        mixed = [self.factors[coded.factor] for part in self.m_parts for coded in part]
        needed = list(dict.fromkeys(c for factor in mixed for c in factor.expression.columns))
        a = self.products(self.a_parts, frame, known)
        return Covariates(a, frame[needed] if needed else None)

    def covariate_columns(self, frame: pd.DataFrame) -> Array:
        """For a formula with no response: its columns, then the summed offset."""
        a = self.covariates(frame).a
        offset = a[[column.a for column in self.offsets]].sum(axis=0)
        return np.vstack([a[[column.a for column in self.columns]], offset])

    def _transformed(self, y: Array) -> Array:
        y = np.where(np.isin(y, self.only), y, self.only[0]) if self.only else y
        return forward(self.transform, y)

    def _of_response(self, parts: Sequence[Product], frame: pd.DataFrame | None, y: Array) -> Array:
        u, known = self._transformed(y), {}
        for factor in (self.factors[c.factor] for part in parts for c in part if self.atoms):
            equality = factor.expression.tests_equality
            value = factor(frame, as_seen(self.transform, self.atoms, y) if equality else u)
            if factor.levels is None:
                blank = np.isin(y, self.atoms) & (factor.smooth is not None or ~np.isfinite(value))
                value = np.where(blank, 0, value)
            known[id(factor)] = value
        return self._evaluate(parts, frame, u, len(y), known)

    def basis(self, y: Array) -> Array:
        """b(y). The last row is the base measure: a Jacobian, and the smooths' tails."""
        u = self._transformed(y)
        b = self._of_response((*self.b_parts, ()), None, y)
        b[-1] = self.transform._log_slope(y) if self.transform and self.jacobian else 0
        for factor in self._response_factors:
            if factor.smooth is not None:
                v = factor.expression.numbers(None, u)
                b[-1] += factor.smooth.log_base(v, isinstance(self.transform, Log))
        if self.atoms:
            b[-1, np.isin(y, self.atoms)] = 0
        if self.discrete:
            own = [column.b for column in self.offsets if not column.a and not column.m]
            impossible = (b[own] == -np.inf).any(axis=0)
            impossible |= ~np.isin(y, self.only) if self.only else False
            b[:, impossible] = 0
            b[-1, impossible] = IMPOSSIBLE
        return b

    def indices(self) -> tuple[Array, Array, Array]:
        """Each column's a, b and m; then the offsets', the base measure last."""
        base = (0, sum(width(part) for part in self.b_parts), 0)
        a, b, m = np.array([*((c.a, c.b, c.m) for c in self.columns + self.offsets), base]).T
        return a, b, m

    def dense(self, covariates: Covariates, y: Array) -> Array:
        """Every column, then the summed offset, at y (k, n)."""
        ia, ib, im = self.indices()
        shared = y.strides[1] == 0
        b = self.basis(np.ascontiguousarray(y[:, 0]) if shared else y.ravel())
        out = b.reshape(len(b), len(y), -1)[ib] * covariates.a[ia, None]
        if not self.factored:
            frame = repeat(covariates.extra, len(y))
            m = self._of_response(self.m_parts, frame, y.ravel())
            out *= m.reshape(-1, *y.shape)[im]
        size = len(self.columns)
        out[size] = out[size:].sum(axis=0)
        if self.discrete and (impossible := out[size] < IMPOSSIBLE / 10).any():
            out[:size, impossible], out[size, impossible] = 0, IMPOSSIBLE
        return out[: size + 1]

    def kernel(self, center: float) -> Kernel:
        if not self.factored:
            return DenseKernel(self.dense, len(self.columns))
        ia, ib, _ = self.indices()
        with np.errstate(all="ignore"):
            at_center = np.nan_to_num(self.basis(np.array([center]))[:, 0], posinf=0, neginf=0)
        at_center[at_center < IMPOSSIBLE / 10] = 0
        return ProductKernel(self.basis, ia, ib, len(self.columns), at_center)

    def breaks(self) -> Array:
        """The knots of splines in the response itself, where panels should meet."""
        found = [np.empty(0)]
        for factor in self._response_factors:
            expression = factor.expression
            if factor.smooth is not None and expression.source == "_y":
                found.append(factor.smooth.breaks)
            for number in re.findall(r"_state\[(\d+)\]\(_y\)", expression.source):
                found.append(getattr(expression.states[int(number)], "knots", found[0]))
        knots = np.unique(np.concatenate(found))
        knots = knots if self.transform is None else self.transform._inverse(knots)
        return np.unique(knots[np.isfinite(knots)])

    def undefined_at(self, y: Array) -> list[str]:
        """The response's factors that are not finite somewhere in ``y``."""
        factors = [f for f in self._response_factors if not f.expression.columns]
        return [f.name for f in factors if not np.isfinite(f(None, self._transformed(y))).all()]


def width(part: Product) -> int:
    return int(np.prod([coded.width for coded in part]))


def repeat(frame: pd.DataFrame, times: int) -> pd.DataFrame:
    return frame.take(np.tile(np.arange(len(frame)), times)).reset_index(drop=True)
