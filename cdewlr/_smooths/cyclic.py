"""The basis behind ``s(x, period=)``."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._runtime.variables import Variable
from cdewlr._smooths.basis import WIGGLY, SmoothBasis
from cdewlr._typing import Array

_SIZE = 13  # the constant and six harmonics: enough for a monthly pattern in a year


@dataclass(frozen=True)
class CyclicBasis(SmoothBasis):
    """Cosines and sines, less their ``mean`` in the data. It does not matter where a cycle starts.

    Harmonic j is divided by j², so the squared coefficients add up to the squared curvature.
    """

    period: float
    mean: Array

    @classmethod
    def learn(cls, variable: Variable, period: float, k: int | None) -> CyclicBasis:
        raw = cls(period, np.zeros((k or _SIZE) // 2 * 2))
        return cls(period, variable.total(lambda v: raw(v).T) / variable.count)

    @property
    def components(self) -> Array:  # type: ignore[override]
        return np.full(len(self.mean), WIGGLY)

    def __call__(self, v: Array) -> Array:
        harmonic = np.arange(1, len(self.mean) // 2 + 1)[:, None]
        angle = harmonic * (2 * np.pi / self.period * np.mod(v.ravel(), self.period))
        waves = np.stack([np.cos(angle), np.sin(angle)], axis=1) / harmonic[:, None] ** 2
        return waves.reshape(len(self.mean), -1) - self.mean[:, None]
