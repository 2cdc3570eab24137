"""An equal mixture of some continuous laws for the same rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._distribution.integration import LawByQuantiles
from cdewlr._distribution.law import Expectation, FittedLaw
from cdewlr._typing import Array


@dataclass
class FiniteMixture(LawByQuantiles):
    members: Sequence[FittedLaw]

    def __post_init__(self) -> None:
        first, self.count = self.members[0], len(self.members)
        self.support, self.notes, self.size = first.support, first.notes, first.size

    def __len__(self) -> int:
        return len(self.members[0])

    def _mean(self, method: str, *arguments: object) -> Array:
        return np.asarray(sum(getattr(m, method)(*arguments) for m in self.members)) / self.count

    def _log_mean(self, method: str, *arguments: object) -> Array:
        logs = [getattr(member, method)(*arguments) for member in self.members]
        return special.logsumexp(logs, axis=0) - np.log(self.count)

    def log_density(self, y: Array, quiet: bool = False) -> Array:
        return self._log_mean("log_density", y, quiet)

    def score(self, y: Array) -> Array:
        whole = self.log_density(y, quiet=True) + np.log(self.count)
        shares = (np.nan_to_num(np.exp(m.log_density(y, True) - whole)) for m in self.members)
        pairs = zip(shares, self.members, strict=True)
        return np.asarray(sum(share[:, None] * member.score(y) for share, member in pairs))

    def tail(self, y: Array, side: int) -> Array:
        return self._mean("tail", y, side)

    def tail_gradient(self, y: Array, tail: Array, side: int) -> Array:
        return self._mean("tail_gradient", y, tail, side)

    def log_mass(self, lower: Array, upper: Array, row: Array) -> Array:
        return self._log_mean("log_mass", lower, upper, row)

    def quantile(self, q: Array, side: int = 0, relative: bool = True) -> Array:
        each = np.sort([member.quantile(q, side, relative) for member in self.members], axis=0)
        found = self.solve_quantile(q, side, each[0], each[-1], each[self.count // 2])
        return np.where(each[0] == each[-1], each[0], found)

    def expectation(self, of: Expectation) -> Array:
        return self._mean("expectation", of)

    def expectation_gradient(self, of: Expectation) -> Array:
        return self._mean("expectation_gradient", of)

    def diverges(self, power: int) -> Array:
        return self._mean("diverges", power) > 0
