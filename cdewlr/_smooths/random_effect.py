"""The basis behind ``s(g)`` of a factor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cdewlr._smooths.basis import RANDOM, SmoothBasis
from cdewlr._typing import Array


@dataclass(frozen=True)
class RandomEffect(SmoothBasis):
    """An indicator for each level. Their ridge λ is a normal prior, of variance 1 / λ."""

    levels: tuple[str | int | float, ...]

    @property
    def components(self) -> Array:  # type: ignore[override]
        return np.full(len(self.levels), RANDOM)

    def __call__(self, v: Array) -> Array:
        """``v`` numbers the levels. A new one is -1, and has no indicator."""
        return (np.arange(len(self.levels))[:, None] == v).astype(float)
