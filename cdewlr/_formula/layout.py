"""Number the columns of a formula's terms, and leave out those that a smooth could not use."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from cdewlr._formula.design import CodedFactor, Column, Product, width
from cdewlr._formula.factors import Factor
from cdewlr._smooths.basis import LINEAR, QUADRATIC, WIGGLY
from cdewlr._typing import Array

# A kernel keeps about this many columns times the root of the rows, and at least the next number.
_COLUMNS_BY_ROOT, _FEWEST_COLUMNS = 7.0, 200
_ALWAYS_KEPT = 4  # columns no rougher than this stay, however many there are


class Layout:
    """Collects the distinct covariate, response and mixed products that the columns use."""

    def __init__(self, factors: Mapping[str, Factor]) -> None:
        self.factors = factors
        self.roughness: dict[str, int] = {}
        self.parts: tuple[list[Product], ...] = ([()], [], [()])
        self.starts: tuple[dict[Hashable, int], ...] = ({(): 0}, {}, {(): 0})

    def _side(self, each: CodedFactor) -> int:
        """0 for covariates alone, 1 for the response alone, and 2 for both."""
        expression = self.factors[each.factor].expression
        return 0 if not expression.uses_response else 2 if expression.columns else 1

    def _start(self, side: int, product: Product) -> int:
        key = tuple(
            (p.factor, np.asarray(p.shift).tobytes(), np.asarray(p.contrast, float).tobytes())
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
        usable, roughness = self._usable(coded, digits), self._roughness(coded, digits)
        found = []
        for k in np.flatnonzero(usable):
            chosen = digits[:, k]
            name = ":".join(label[digit] for label, digit in zip(labels, chosen, strict=True))
            column = Column(name, term, a[k], b[k], m[k], smooth, priority=priority)
            found.append(column.penalized(*self._components(coded, chosen)))
            self.roughness[name] = roughness[k]
        return found

    def _usable(self, coded: list[CodedFactor], digits: Array) -> Array:
        usable = np.ones(digits.shape[1], dtype=bool)
        for each, digit in zip(coded, digits, strict=True):
            if basis := self.factors[each.factor].smooth:
                usable &= basis.usable(len(coded) == 1)[digit]
        return usable

    def _roughness(self, coded: list[CodedFactor], digits: Array) -> Array:
        """For a product with a wiggly column of the response, the product of its curves' ranks."""
        ranks = np.ones((2, digits.shape[1]), dtype=int)
        ranks[1] = 0
        for each, digit in zip(coded, digits, strict=True):
            factor = self.factors[each.factor]
            if factor.smooth is not None and not factor.random:
                rank = np.cumsum(factor.smooth.components >= WIGGLY)[digit]
                if self._side(each):
                    ranks[1] = rank
                else:
                    ranks[0] *= 1 + rank
        return ranks[0] * ranks[1] * (len(coded) > 1)

    def trimmed(self, columns: Sequence[Column], nobs: float) -> list[Column]:
        """The columns less the roughest products, if there are more than the rows could inform.

        Their penalty would hold those at nearly zero, and every step would pay for them.
        """
        roughness = np.array([self.roughness.get(column.name, 0) for column in columns])
        most = int(max(_COLUMNS_BY_ROOT * np.sqrt(nobs), _FEWEST_COLUMNS))
        limit = np.inf if len(columns) <= most else max(np.sort(roughness)[most] - 1, _ALWAYS_KEPT)
        return [column for column, own in zip(columns, roughness, strict=True) if own <= limit]

    def _numbers(self, side: int, coded: list[CodedFactor], digits: Array) -> list[int]:
        """For each product, which of this side's columns it uses."""
        own = [i for i, each in enumerate(coded) if self._side(each) == side]
        strides = np.cumprod([1, *(coded[i].width for i in own)])[:-1]
        return (self._start(side, tuple(coded[i] for i in own)) + strides @ digits[own]).tolist()

    def _priority(self, coded: list[CodedFactor]) -> int:
        """Of aliased columns, the response's smooth stays first, and a covariate's smooth last."""
        sides = [self._side(each) for each in coded if self.factors[each.factor].smooth]
        return 1 if not sides else 0 if any(sides) else 2

    def _components(self, coded: list[CodedFactor], chosen: Array) -> list[int]:
        """Those under which a product is penalised. A normal regression's columns have none."""
        bases = [self.factors[each.factor].smooth for each in coded]
        used = [basis.components[k] for basis, k in zip(bases, chosen, strict=True) if basis]
        return [] if set(used) <= {LINEAR} or (len(coded) == 1 and used == [QUADRATIC]) else used
