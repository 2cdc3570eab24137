"""What every penalised basis offers, and what bases are learned from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cdewlr._runtime.variables import Variable
from cdewlr._typing import Array

LINEAR, QUADRATIC, WIGGLY, FINE, RANDOM = range(5)
COMPONENT_NAMES = ("linear", "quadratic", "wiggly", "fine", "random")
LEVELS = np.linspace(0, 1, 21)


class SmoothBasis(ABC):
    """Columns scaled so that a component's penalty is the sum of its squared coefficients.

    ``components`` says which component each column belongs to. A basis holds every number that
    its values depend on, so that a saved fit does not change when a default does.
    """

    components: Array

    @abstractmethod
    def __call__(self, v: Array) -> Array:
        """The columns (width, n) at the values ``v``: (n,), or for a joint basis (inputs, n)."""

    @property
    def breaks(self) -> Array:
        """The values at which the columns are not smooth."""
        return np.empty(0)

    def usable(self, alone: bool) -> Array:
        """Which columns a term has, if it is this smooth ``alone`` or else a product."""
        return np.ones(len(self.components), dtype=bool)

    def log_base(self, v: Array, logged: bool) -> Array:
        """What a basis in the response adds to the log density, with no coefficient.

        ``logged`` says that ``v`` is the logarithm of the response.
        """
        return np.zeros(np.shape(v))


@dataclass(frozen=True)
class Warp:
    """asinh((v - center) / scale): like a logarithm far from ``center``, linear near it."""

    center: float = 0.0
    scale: float = np.inf

    def __call__(self, v: Array) -> Array:
        return v if np.isinf(self.scale) else np.arcsinh((v - self.center) / self.scale)

    def inverse(self, w: Array) -> Array:
        return w if np.isinf(self.scale) else self.center + self.scale * np.sinh(w)

    def log_slope(self, v: Array) -> Array:
        if np.isinf(self.scale):
            return np.zeros(np.shape(v))
        return -np.log(np.hypot(v - self.center, self.scale))


@dataclass(frozen=True)
class Spread:
    """Where a variable's values lie.

    ``quantiles`` are at ``LEVELS``. ``count`` is the number of distinct values, if they are
    few, and ``step`` their rounding step, if they are often tied.
    """

    quantiles: Array
    count: float
    step: float

    @classmethod
    def of(cls, variable: Variable, quantiles: Array | None = None) -> Spread:
        quantiles = variable.quantiles(LEVELS) if quantiles is None else quantiles
        values = variable.distinct(500)
        if values is None:
            return cls(quantiles, np.inf, 0.0)
        tied = 1 < len(values) < 0.7 * variable.count
        # Sparse data skip steps, so the rounding step is among the smaller gaps.
        return cls(quantiles, len(values), float(np.quantile(np.diff(values), 0.25)) if tied else 0)

    @property
    def atoms(self) -> Array:
        """Values that a twentieth of the rows or more share."""
        return np.unique(self.quantiles[1:][np.diff(self.quantiles) == 0])

    @property
    def atom_width(self) -> float:
        """The rounding step, or else a fraction of the gap between neighbouring quantiles."""
        return max(self.step, float(np.median(np.diff(np.unique(self.quantiles)))) / 2)
