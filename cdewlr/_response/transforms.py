"""Response transforms.

A transform changes the kernel, not the variable of integration: the kernel is evaluated at
T(y), and log T'(y) joins the offset. Every result is then on the original scale already.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from cdewlr._checks import check_between
from cdewlr._typing import Array


@dataclass(frozen=True)
class Logistic:
    """The response transform ``1 / (1 + exp(-(y - center) / scale))``.

    ``transform="logistic"`` is this with the response's mean and standard deviation.

    Parameters
    ----------
    center, scale : float
        On the response's original scale; ``scale`` is positive.
    """

    center: float = 0.0
    scale: float = 1.0

    _least = -np.inf  # the lower end of the transform's domain

    def __post_init__(self) -> None:
        check_between("Logistic's center", self.center, -np.inf, np.inf)
        check_between("Logistic's scale", self.scale, 0, np.inf)

    def __str__(self) -> str:
        return f"logistic({self.center:.4g}, {self.scale:.4g})"

    def _forward(self, y: Array) -> Array:
        return special.expit((y - self.center) / self.scale)

    def _inverse(self, u: Array) -> Array:
        # expit is 0 or 1 to rounding beyond 40, so the ends of [0, 1] get finite images.
        return self.center + self.scale * np.clip(special.logit(u), -40, 40)

    def _log_slope(self, y: Array) -> Array:
        z = np.abs(y - self.center) / self.scale
        return -z - 2 * np.log1p(np.exp(-z)) - np.log(self.scale)


@dataclass(frozen=True)
class Log:
    """The response transform ``log(y)``."""

    _least = 0.0

    def __str__(self) -> str:
        return "log"

    def _forward(self, y: Array) -> Array:
        return np.log(y)

    def _inverse(self, u: Array) -> Array:
        return np.exp(u)

    def _log_slope(self, y: Array) -> Array:
        return -np.log(y)


Transform = Logistic | Log
TransformArgument = str | Logistic | None
