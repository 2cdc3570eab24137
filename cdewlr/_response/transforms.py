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

    _domain = (-np.inf, np.inf)
    _exponential = (False, False)  # whether y grows exponentially with T(y), below and above

    def __post_init__(self) -> None:
        check_between("Logistic's center", self.center, -np.inf, np.inf)
        check_between("Logistic's scale", self.scale, 0, np.inf)

    def __str__(self) -> str:
        return f"logistic({self.center:.4g}, {self.scale:.4g})"

    def _of(self, name: str) -> str:
        return f"expit({_standardized(name, self.center, self.scale)})"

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

    _domain = (0.0, np.inf)
    _exponential = (False, True)

    def __str__(self) -> str:
        return "log"

    def _of(self, name: str) -> str:
        return f"log({name})"

    def _forward(self, y: Array) -> Array:
        return np.log(y)

    def _inverse(self, u: Array) -> Array:
        return np.exp(u)

    def _log_slope(self, y: Array) -> Array:
        return -np.log(y)


@dataclass(frozen=True)
class Logit:
    """``log((y - lower) / (upper - y))``, less the factor of a bound that is infinite."""

    lower: float = 0.0
    upper: float = 1.0

    @property
    def _domain(self) -> tuple[float, float]:
        return self.lower, self.upper

    @property
    def _exponential(self) -> tuple[bool, bool]:
        return self.lower == -np.inf, self.upper == np.inf

    def __str__(self) -> str:
        return "logit"

    def _of(self, name: str) -> str:
        if self._domain == (0, 1):
            return f"logit({name})"
        sides = f"log({name} - {self.lower:.6g})", f" - log({self.upper:.6g} - {name})"
        return "".join(np.compress(np.isfinite(self._domain), sides)).strip()

    def _log_distances(self, y: Array) -> list[Array]:
        return [
            np.log(np.abs(y - b)) if np.isfinite(b) else np.zeros(np.shape(y)) for b in self._domain
        ]

    def _forward(self, y: Array) -> Array:
        return np.subtract(*self._log_distances(y))

    def _inverse(self, u: Array) -> Array:
        if any(self._exponential):
            return self.upper - np.exp(-u) if self._exponential[0] else self.lower + np.exp(u)
        return self.lower + (self.upper - self.lower) * special.expit(u)

    def _log_slope(self, y: Array) -> Array:
        width = 1 if any(self._exponential) else self.upper - self.lower
        return np.log(width) - np.add(*self._log_distances(y))


@dataclass(frozen=True)
class Asinh:
    """``asinh((y - center) / scale)``: a logarithm far from ``center``, and defined everywhere."""

    center: float
    scale: float

    _domain = (-np.inf, np.inf)
    _exponential = (True, True)

    def __str__(self) -> str:
        return f"asinh({self.center:.4g}, {self.scale:.4g})"

    def _of(self, name: str) -> str:
        return f"asinh({_standardized(name, self.center, self.scale)})"

    def _forward(self, y: Array) -> Array:
        return np.arcsinh((y - self.center) / self.scale)

    def _inverse(self, u: Array) -> Array:
        return self.center + self.scale * np.sinh(u)

    def _log_slope(self, y: Array) -> Array:
        return -np.log(np.hypot(y - self.center, self.scale))


@dataclass(frozen=True)
class ShiftedLog:
    """``size * log(1 + y / size)``, for counts whose variance is about mean + mean² / size.

    Its covariance with such a count is the count's mean. So a kernel that is linear in it moves
    the log of the mean, as a negative binomial regression does.
    """

    size: float

    _domain = (0.0, np.inf)
    _exponential = (False, True)

    def __str__(self) -> str:
        return f"shifted log({self.size:g})"

    def _of(self, name: str) -> str:
        return f"{self.size:g} * log(1 + {name} / {self.size:g})"

    def _forward(self, y: Array) -> Array:
        return self.size * np.log1p(y / self.size)

    def _inverse(self, u: Array) -> Array:
        return self.size * np.expm1(u / self.size)

    def _log_slope(self, y: Array) -> Array:
        return -np.log1p(y / self.size)


@dataclass(frozen=True)
class Scores:
    """Each of the ``ratings`` counts as its place among them, and ``then`` is transformed."""

    ratings: tuple[float, ...]
    then: "Transform | None"

    def _forward(self, y: Array) -> Array:
        return forward(self.then, np.interp(y, np.sort(self.ratings), np.argsort(self.ratings)))


def _standardized(name: str, center: float, scale: float) -> str:
    shifted = f"({name} {'-' if center > 0 else '+'} {abs(center):.6g})" if center else name
    return f"{shifted} / {scale:.6g}"


Transform = Logistic | Log | Logit | Asinh | ShiftedLog
TransformArgument = str | Logistic | ShiftedLog | None


def domain_of(transform: Transform | None) -> tuple[float, float]:
    return (-np.inf, np.inf) if transform is None else transform._domain


def forward(transform: Transform | None, y: Array) -> Array:
    return y if transform is None else transform._forward(y)


def inverse(transform: Transform | None, u: Array) -> Array:
    return u if transform is None else transform._inverse(u)


def log_slope(transform: Transform | None, y: Array) -> Array:
    return np.zeros(np.shape(y)) if transform is None else transform._log_slope(y)
